"""A comparison's folder, and the check that it belongs to this comparison."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from hf_sgdhess import migrations
from hf_sgdhess.errors import UsageError
from hf_sgdhess.tasks.run_folder import RunFolder
from hf_sgdhess.trainer.registry import OPTION_NAMES
from hf_sgdhess.utils.files import matching

_DIGESTS = {"fingerprints": "another checkpoint or adapter", "data": "other data"}
_REPORT = ("results.json", "results.md", "loss_by_step.png", "loss_by_time.png", "rate_sensitivity.png")
_RUNS = f"runs/{'[0-9a-f]' * 16}.json"


@contextmanager
def comparison_folder(path: Path, settings: dict[str, Any], overwrite: bool = False) -> Iterator[RunFolder]:
    """Create or reopen the folder. Arms, seeds and tries may be added, but another comparison needs `overwrite`."""
    with RunFolder(path, "settings.json", partial(migrations.comparison_record, files=[_RUNS, *_REPORT])) as folder:
        folder.require_own(_REPORT)
        # The flag has done its work if an unfinished comparison with these settings was started with it.
        stored, is_unfinished = folder.record.get("settings"), folder.record.get("stage") == "running"
        if stored is not None and matching(path, [_RUNS]):
            difference = _difference(stored, settings)
            if difference and not overwrite:
                fix = "Choose another output_dir, or give the command --overwrite_output_dir."
                raise UsageError(f"{path} holds {difference}. {fix}")
            if overwrite and (difference or not (is_unfinished and folder.record.get("overwrite_output_dir"))):
                folder.remove([_RUNS, *_REPORT])
            else:
                # Runs on data that was not recorded stay in the folder, and are not used.
                behaviour = stored.get("behaviour") if "data" in stored else "recorded data"
                settings = {"behaviour": behaviour} | settings
                settings = settings | {key: stored.get(key, {}) | settings[key] for key in _DIGESTS}
        folder.update(settings=settings, stage="running", overwrite_output_dir=overwrite)
        yield folder


def _difference(stored: dict[str, Any], settings: dict[str, Any]) -> str | None:
    if _identity(stored) != _identity(settings):
        return "another comparison"
    for key, what in _DIGESTS.items():
        known = stored.get(key, {})
        if changed := [name for name, digest in settings[key].items() if known.get(name, digest) != digest]:
            return f"a comparison on {what} ({', '.join(changed)})"
    return None


def _identity(settings: dict[str, Any]) -> dict[str, Any]:
    """Return what must agree to continue."""
    # A run's own key holds the options of its optimizer. Test scores may be asked for later.
    may_differ = (*OPTION_NAMES, "learning_rate", "adam_beta1", "adam_beta2", "do_predict", "hub_token")
    flags = {key: value for key, value in settings["flags"].items() if key not in may_differ}
    return json.loads(json.dumps({**settings, "flags": flags, "behaviour": None, **dict.fromkeys(_DIGESTS)}))
