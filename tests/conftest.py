import os
import tempfile

# Set before any Hugging Face import: tests use no network and no cache of the user's.
_HOME = tempfile.TemporaryDirectory(prefix="hf-sgdhess-tests-")
os.environ.update(HF_HOME=_HOME.name, HF_HUB_OFFLINE="1", OMP_NUM_THREADS="1", TOKENIZERS_PARALLELISM="false")
