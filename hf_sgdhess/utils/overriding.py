"""Helpers for overriding the attributes and methods of other libraries."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any


@contextmanager
def overridden(target: Any, name: str, value: Any) -> Iterator[None]:
    """Set an attribute of one object for the length of a block."""
    had_own, previous = name in vars(target), vars(target).get(name)
    setattr(target, name, value)
    try:
        yield
    finally:
        if had_own:
            setattr(target, name, previous)
        else:
            delattr(target, name)


class ClassOrInstanceMethod:
    """A method that may be called on the class too, and is then given the class. Parents define it both ways."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, instance: object, owner: type) -> Callable[..., Any]:
        return partial(self._method, owner if instance is None else instance)
