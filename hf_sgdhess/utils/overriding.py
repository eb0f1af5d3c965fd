"""Sets an attribute of one object for the length of a block."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def overridden(target: Any, name: str, value: Any) -> Iterator[None]:
    had_own, previous = name in vars(target), vars(target).get(name)
    setattr(target, name, value)
    try:
        yield
    finally:
        if had_own:
            setattr(target, name, previous)
        else:
            delattr(target, name)
