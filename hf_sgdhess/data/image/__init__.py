"""Images with one class each. Each layout is a small reader that yields them."""
