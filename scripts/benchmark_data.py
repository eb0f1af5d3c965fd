"""Measures the cost of preparing and loading data. See docs/performance.md."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))  # benchmarks/ is not installed with the package

from benchmarks.data_loading import main

if __name__ == "__main__":
    main()
