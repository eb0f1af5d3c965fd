"""What to run on a GPU: is it right, what does it cost, and does it win."""
