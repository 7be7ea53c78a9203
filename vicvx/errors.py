"""The exceptions that vicvx raises."""


class InputError(ValueError):
    """An argument is wrong. The message names it and the cause."""


class EmptySetError(InputError):
    """The set has no point."""

    def __init__(self, message: str = "X is empty: no point satisfies all its constraints") -> None:
        super().__init__(message)
