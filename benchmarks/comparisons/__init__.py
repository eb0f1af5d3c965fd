"""The comparisons of optimizers in docs/results.md."""
