"""The failures that a user can mend. The command line prints them without a traceback."""


class StripelessError(Exception):
    """Bad input or settings. The message names the cause."""


class ConvergenceError(StripelessError):
    """The solver stopped before it reached its tolerance."""
