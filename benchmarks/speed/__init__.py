"""The time and memory of a training step. `scripts/benchmark.py` starts it."""
