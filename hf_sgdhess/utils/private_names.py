"""Keeps a private name that another library has dropped from breaking more than the feature that needs it."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hf_sgdhess.errors import UsageError, abridged

_PACKAGE = Path(__file__).parents[1]


@contextmanager
def needing_private_names(feature: str, way_out: str) -> Iterator[None]:
    """If this package fails to import something or to find a private name in this block, say which feature that stops.

    Args:
        feature: What the block does, as the subject of a sentence.
        way_out: What else the user can do, as in "set hvp=...".
    """
    try:
        yield
    except (AttributeError, ImportError) as error:
        is_private = isinstance(error, ImportError) or re.search(r"['.]_", str(error))  # as in torch._C.Name
        places = [
            Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__) if frame.name != "__getattr__"
        ]
        if not (is_private and places[-1].is_relative_to(_PACKAGE)):  # such as a mistake in the user's model
            raise
        raise _dropped(feature, abridged(error), way_out) from error


def require_private_method(owner: type, name: str, feature: str, way_out: str) -> None:
    """Raise unless the class has a method that we override. Nothing would call our version of a renamed one."""
    if not hasattr(owner, name):
        raise _dropped(feature, f"{owner.__name__} has no {name}", way_out)


def _dropped(feature: str, cause: str, way_out: str) -> UsageError:
    return UsageError(
        f"{feature} needs a name that the installed libraries lack ({cause}). Upgrade hf-sgdhess, or {way_out}."
    )
