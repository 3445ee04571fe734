"""Edit a running Python program, save, and it goes on with the new code and all its state."""

from rewire._errors import NoSuchMethodError

__all__ = ["NoSuchMethodError"]
__version__ = "0.1.0"
