"""Finds what would make the exact product wrong, and refuses it."""
