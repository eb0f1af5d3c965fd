"""Measure the time and memory of a training step against SGD's. See docs/performance.md."""

from speed.cli import main

if __name__ == "__main__":
    main()
