"""The errors that a user can act on. The command line prints them without a traceback."""


class UsageError(ValueError):
    """Bad input or an unsupported setting. The message names the cause and the fix."""


class DivergenceError(RuntimeError):
    """Training stopped because its updates are no longer finite."""
