"""Process-wide settings that several threads may need at the same time."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager


class SharedSetting:
    """A `with` block that is in force from the first thread that enters it until the last one leaves.

    If each pass restored what it found, two that overlap would leave the setting changed for good.

    Args:
        apply: Returns a context manager that makes the change and undoes it.
    """

    def __init__(self, apply: Callable[[], AbstractContextManager[object]]) -> None:
        self._apply, self._undo, self._users = apply, ExitStack(), 0
        self.lock = threading.RLock()  # while a thread holds it, no other changes the setting

    def __enter__(self) -> None:
        with self.lock:
            if not self._users:
                self._undo.enter_context(self._apply())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self._users -= 1
            if not self._users:
                self._undo.close()

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Undo the change for a short block. The caller must be inside the setting."""
        with self.lock:
            self._undo.close()
            try:
                yield
            finally:
                self._undo.enter_context(self._apply())
