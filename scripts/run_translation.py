"""Train a translation model under `python` or `accelerate launch`. The same as `hf-sgdhess train-translation`."""

import sys

from hf_sgdhess.cli import main

if __name__ == "__main__":
    sys.exit(main(["train-translation", *sys.argv[1:]]))
