"""Makes a command start and end sooner, by keeping Python's garbage collector away from the libraries' objects."""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def slow_imports() -> Iterator[None]:
    """Importing torch and transformers makes a million lasting objects, which each collection would walk through."""
    if "transformers" in sys.modules or not gc.isenabled():  # a program that calls a command keeps its own settings
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)
