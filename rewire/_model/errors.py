"""The exceptions that rewire raises."""


class NoSuchMethodError(AttributeError):
    """A function or method was called through an old reference after an edit deleted it."""

    __module__ = "rewire"


class Refusal(Exception):
    """An edit cannot be applied in place. Raising it during a reload rolls the batch back."""

    def __init__(self, reason: str, advice: str = "restart the program to apply it") -> None:
        super().__init__(reason)
        self.reason = reason
        self.advice = advice


def describe(error: BaseException) -> str:
    """Return an error's type and message, even if its `__str__` raises."""
    try:
        return f"{type(error).__name__}: {error}".removesuffix(": ")
    except Exception:
        return type(error).__name__
