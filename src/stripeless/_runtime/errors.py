"""Errors that the user can put right. The command line prints them without a traceback."""


class StripelessError(Exception):
    """Raised for bad input or settings, and when the solver does not converge.

    The message names the cause and, where there is one, the remedy.

    Examples
    --------
    >>> import stripeless
    >>> try:
    ...     stripeless.make_map([], nside=32)
    ... except stripeless.StripelessError as error:
    ...     print(error)
    no scans were given
    """


class NotReplacedError(StripelessError):
    """An output would replace a file of another kind. The message ends with how to insist."""

    def __str__(self) -> str:
        return self.naming("force=True")

    def naming(self, option: str) -> str:
        return f"{self.args[0]} {option}"


class ConvergenceError(StripelessError):
    """The solver stopped before it reached its tolerance."""
