"""Data sets and models on the Hugging Face hub."""
