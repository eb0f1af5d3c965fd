"""The errors that a user can act on. The command line prints them without a traceback."""

import difflib
import textwrap
from collections.abc import Iterable


class UsageError(ValueError):
    """Bad input or an unsupported setting. The message names the cause and the fix."""


class DivergenceError(RuntimeError):
    """Training stopped because its updates or weights are no longer finite."""


def abridged(error: Exception) -> str:
    """Return another library's message on one line, to be quoted in one of ours."""
    return textwrap.shorten(str(error), 400, placeholder=" ...")


def refuse_newer_format(what: object, stored: int, newest_known: int) -> None:
    if stored > newest_known:
        raise UsageError(
            f"{what} has format {stored}, and this release reads up to {newest_known}. Upgrade hf-sgdhess."
        )


def did_you_mean(word: str, valid: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(valid), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
