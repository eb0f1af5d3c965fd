"""Tests the exact Hessian-vector product, and resuming, on many operations and models. See docs/support.md."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))  # benchmarks/ is not installed with the package

from benchmarks.hvp_coverage.cli import main

if __name__ == "__main__":
    main()
