"""Times the commands beside plain transformers programs."""
