"""Small helpers that know nothing of optimizers: flags, JSON files, Markdown."""
