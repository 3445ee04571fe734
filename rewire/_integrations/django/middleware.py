"""Names the edits of middleware classes that Django looks at only as it builds its chain."""

from __future__ import annotations

import sys

from rewire.extension import Plugin, subclasses

TYPE_CHECKING = False
if TYPE_CHECKING:
    from rewire.extension import Edit

_READ_ONCE = frozenset(
    {"process_view", "process_exception", "process_template_response"}
    | {"sync_capable", "async_capable"}
)


class Middleware(Plugin):
    """Names a hook that a class of the setting MIDDLEWARE gains or loses."""

    def finish(self, edit: Edit) -> None:
        for module in edit.modules:
            for cls, body in module.class_bodies:
                for each in body:
                    if each.status in ("added", "removed") and each.binds & _READ_ONCE:
                        if any(map(_is_in_use, (cls, *subclasses(cls)))):
                            each.note("Django looks for this in middleware only as it starts")


def _is_in_use(cls: type) -> bool:
    from django.conf import settings

    if not settings.configured:
        return False
    paths = (path.rpartition(".") for path in settings.MIDDLEWARE)
    return any(getattr(sys.modules.get(module), name, None) is cls for module, _, name in paths)
