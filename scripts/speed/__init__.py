"""The code behind benchmark.py."""
