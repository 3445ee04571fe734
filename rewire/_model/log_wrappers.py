"""Holds what plugins have put around the log's writes to standard error."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    LogWrapper = Callable[[Callable[[], None], str, str], object]

log_wrappers: "list[LogWrapper]" = []
"""Each is called with the write, the entry as plain text, and its level."""
