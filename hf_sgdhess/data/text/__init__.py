"""Sentence pairs. Each format is a small reader that yields them."""
