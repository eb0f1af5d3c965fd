"""Train an image classifier under `python` or `accelerate launch`. The same as `hf-sgdhess train-image`."""

import sys

from hf_sgdhess.cli import main

if __name__ == "__main__":
    sys.exit(main(["train-image", *sys.argv[1:]]))
