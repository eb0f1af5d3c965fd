"""Computes the corrected gradient u = g + H v for a shift v = c·d, and leaves it in `.grad`."""
