"""The optimizers. Each update rule has a file, and `base.py` has what they share."""
