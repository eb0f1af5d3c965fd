"""Compares optimizers: a learning-rate search, repeated seeds and a report."""
