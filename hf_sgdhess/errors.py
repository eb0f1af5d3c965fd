"""The errors that a user can act on. The command line prints them without a traceback."""

import difflib
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager


class UsageError(ValueError):
    """Bad input or an unsupported setting. The message names the cause and the fix."""


class DivergenceError(RuntimeError):
    """Training stopped because its updates or weights are no longer finite."""


def abridged(error: object) -> str:
    """Return another library's message on one line, to be quoted in one of ours."""
    return textwrap.shorten(str(error), 400, placeholder=" ...")


@contextmanager
def explained(
    problem: str, fix: str, kinds: type[Exception] | tuple[type[Exception], ...] = Exception
) -> Iterator[None]:
    """Turn another library's error into one message. Libraries wrap errors, so the innermost cause is quoted."""
    try:
        yield
    except Exception as error:
        cause: BaseException = error
        while cause.__cause__ and not isinstance(cause, UsageError):
            cause = cause.__cause__
        if isinstance(cause, UsageError):
            raise cause from None
        if not isinstance(cause, kinds):
            raise
        raise UsageError(f"{problem}: {abridged(cause).rstrip('.') or type(cause).__name__}. {fix}") from error


def listed(names: Sequence[str], most: int = 10) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def refuse_newer_format(what: object, stored: int, newest_known: int) -> None:
    if stored > newest_known:
        raise UsageError(
            f"{what} has format {stored}, and this release reads up to {newest_known}. Upgrade hf-sgdhess."
        )


def no_second_derivative(cause: str, fix: str) -> UsageError:
    return UsageError(f'hvp="exact" needs second derivatives, and {cause} has none. {fix}, or set hvp="extrapolate".')


def did_you_mean(word: str, valid: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(valid), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
