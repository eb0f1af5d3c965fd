"""For launchers: `accelerate launch -m hf_sgdhess COMMAND`."""

import sys

from hf_sgdhess.cli import main

if __name__ == "__main__":
    sys.exit(main())
