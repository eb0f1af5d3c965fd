import os
import tempfile

import pytest

# Set before any Hugging Face import: tests use no network and no cache of the user's.
_HOME = tempfile.TemporaryDirectory(prefix="hf-sgdhess-tests-")
os.environ.update(HF_HOME=_HOME.name, HF_HUB_OFFLINE="1", OMP_NUM_THREADS="1", TOKENIZERS_PARALLELISM="false")


@pytest.fixture(autouse=True, scope="module")
def forgetful_accelerate():
    """It keeps its precision and its last loader for the whole process, and files run in no fixed order."""
    from accelerate.state import AcceleratorState, GradientState

    AcceleratorState._reset_state(True)
    GradientState._reset_state()
