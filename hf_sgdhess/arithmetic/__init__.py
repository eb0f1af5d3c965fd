"""The arithmetic that all optimizers share."""
