"""Ways into the tools that start a fine-tuning from a configuration file."""
