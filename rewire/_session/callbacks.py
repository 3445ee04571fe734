"""Holds the program's callbacks, which it may register before a session starts, or with none."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from rewire._model.events import Reload

after_reload: "list[Callable[[Reload], object]]" = []

after_change: "dict[str, list[Callable[[str], object]]]" = {}
"""By absolute path or glob."""

on_new_pattern: "list[Callable[[str], None]]" = []
