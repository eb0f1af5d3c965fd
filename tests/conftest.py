import gc
import os
import tempfile

import pytest

# Set before any Hugging Face import. Only hub.py uses the network, and puts the user's settings back for that.
for _name in ("HF_HOME", "HF_HUB_OFFLINE"):
    os.environ.setdefault(f"USERS_{_name}", os.environ.get(_name, ""))
_HOME = tempfile.TemporaryDirectory(prefix="hf-sgdhess-tests-")
os.environ.update(HF_HOME=_HOME.name, HF_HUB_OFFLINE="1", OMP_NUM_THREADS="1", TOKENIZERS_PARALLELISM="false")


def reset_accelerate():
    """It keeps its precision and its last loader for the whole process."""
    from accelerate.state import AcceleratorState, GradientState

    AcceleratorState._reset_state(True)
    GradientState._reset_state()


@pytest.fixture(autouse=True, scope="module")
def fresh_accelerate_for_each_file():
    """Files run in no fixed order."""
    reset_accelerate()


@pytest.fixture(autouse=True, scope="module")
def imports_kept_from_the_collector():
    """Each train() collects garbage, and would walk through all that the imports made: a third of a short test."""
    gc.freeze()


@pytest.fixture
def fresh_accelerate():
    """For a test that builds its own Accelerator."""
    reset_accelerate()
    yield
    reset_accelerate()
