"""Standard output, whose failed writes end the command with one message, whichever library prints."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import IO, Any

from hf_sgdhess.errors import UsageError
from hf_sgdhess.utils.writing import writing


class _Checked:
    """A stream that reports a failed write. If only its reader has gone, as `head` does, it drops what follows."""

    def __init__(self, stream: IO[Any]) -> None:
        self._stream = stream
        self.has_reader = True

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: Any) -> int:
        self._attempt(lambda: self._stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[[], object]) -> None:
        with writing("standard output", "or send it elsewhere"):
            try:
                action()
            except OSError as error:
                # Python would try to write the rest again as it ends, and report that too.
                with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
                    os.dup2(nowhere.fileno(), self._stream.fileno())
                if not isinstance(error, BrokenPipeError):
                    raise
                self.has_reader = False


@contextmanager
def checked_output() -> Iterator[None]:
    if sys.stdout is None:
        raise UsageError("Standard output is closed. Send it to a file, or to /dev/null.")
    with redirect_stdout(_Checked(sys.stdout)):
        try:
            yield
        finally:
            sys.stdout.flush()


def write_lines(lines: Iterable[str]) -> None:
    """Write in UTF-8, whatever the locale. A path that is not valid Unicode keeps its bytes."""
    stream = _Checked(sys.stdout.buffer)
    for line in lines:
        stream.write(f"{line}\n".encode(errors="surrogateescape"))
        stream.flush()
        if not stream.has_reader:
            return
