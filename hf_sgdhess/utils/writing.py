"""Turns a failed write into one message. Each library has its own error for one, and only a full disk is called one."""

import errno
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hf_sgdhess.errors import UsageError, abridged

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT)
ONLY_FROM_WRITING = (*_NO_SPACE, errno.EFBIG, errno.EROFS)
# safetensors quotes the system's error. torch's zip writer does not even do that.
_LIBRARY_WRITE = re.compile(r"os error \d+|No space left|PytorchStreamWriter|inline_container")
_FULL_BYTES = 1 << 20


@contextmanager
def writing(place: Path | str, way_out: str) -> Iterator[None]:
    """Report a failed write in the block, and let any other error pass, such as a lost connection to another rank.

    Args:
        place: The folder that is written to, or the name of a stream.
        way_out: The end of the advice, after "Free space, " or "Remove the cause, ".
    """
    try:
        yield
    except (UsageError, KeyboardInterrupt):
        raise
    except BaseException as error:  # torch.distributed.checkpoint's error is no Exception
        cause = _failed_write(error)
        if cause is None:
            raise
        text = abridged(cause).rstrip(".")
        advice = "Its disk is full. Free space" if _is_full(cause, place) else "Remove the cause"
        raise UsageError(f"Cannot write to {place}: {text}. {advice}, {way_out}.") from error


def _failed_write(error: BaseException | None) -> BaseException | None:
    """Return the error, or the cause that a library wrapped in it, that comes from a file."""
    if error is None or isinstance(error, ConnectionError | TimeoutError):
        return None
    if isinstance(error, OSError):
        return error
    wrapped = [each for each, _ in getattr(error, "failures", {}).values()] or [error.__cause__]
    return _failed_write(wrapped[0]) or (error if _LIBRARY_WRITE.search(str(error)) else None)


def _is_full(error: BaseException, place: Path | str) -> bool:
    if isinstance(error, OSError) and error.errno is not None:
        return error.errno in _NO_SPACE
    if any(os.strerror(code) in str(error) for code in _NO_SPACE):
        return True
    with suppress(OSError):
        return shutil.disk_usage(place).free < _FULL_BYTES
    return False
