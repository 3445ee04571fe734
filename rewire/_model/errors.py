"""The exceptions that rewire raises."""

GIVEN_UP = "__rewire_given_up__"
"""The attribute of an error that the user has let through, so that nothing stops it again."""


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


def failing_line(error: SyntaxError, source: bytes | None) -> str:
    """Return the line of a syntax error. Python reads it from the disk, even for pushed text."""
    lines = (source or b"").splitlines()
    if error.lineno and 0 < error.lineno <= len(lines):
        try:
            return lines[error.lineno - 1].decode("utf-8-sig")
        except UnicodeDecodeError:  # another encoding, which Python has understood
            pass
    return (error.text or "").rstrip("\r\n").rpartition("\n")[2]
