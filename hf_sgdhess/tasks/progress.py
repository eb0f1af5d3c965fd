"""Which progress bars a command shows."""

import sys

import huggingface_hub.utils
import transformers
from huggingface_hub import constants


def silence_other_bars(wanted: bool = True) -> None:
    """Hide other libraries' progress bars. Those of downloads stay on a terminal, since one can take hours."""
    if "datasets" in sys.modules:  # translate and classify do without its slow import
        sys.modules["datasets"].disable_progress_bars()
    transformers.logging.disable_progress_bar()
    if shows_bars(wanted) and not constants.HF_HUB_DISABLE_PROGRESS_BARS:
        huggingface_hub.utils.enable_progress_bars()


def shows_bars(wanted: bool) -> bool:
    return wanted and sys.stderr.isatty()
