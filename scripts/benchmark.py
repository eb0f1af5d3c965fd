"""Measures the time and memory of a training step. See docs/performance.md."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))  # benchmarks/ is not installed with the package

from benchmarks.speed.cli import main

if __name__ == "__main__":
    main()
