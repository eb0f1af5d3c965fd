"""The `Trainer` subclasses, their arguments, and the checks around a training step."""
