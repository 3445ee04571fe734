"""Runs a top-level statement in the thread that imported its module, if it needs that thread.

Others stay in the reload's own thread, since they would hold up the program for no gain.
"""

import _thread
import ast
import gc
import sys
from _thread import get_ident
from collections.abc import Callable, Iterator
from functools import partial

from rewire._diff.names import uses_of
from rewire._loading.registry import LoadedModule
from rewire._model import raw
from rewire._runtime import lookup, thread_calls
from rewire._runtime.reach import Reach

Work = Callable[[], None]

# What works in one thread only, or makes something that does. A class stands for its instances too.
_IN_THE_STANDARD_LIBRARY = {
    "sqlite3": ("connect", "Connection", "Cursor"),
    "signal": ("signal", "set_wakeup_fd"),
    "asyncio": ("get_running_loop", "get_event_loop", "create_task", "ensure_future", "gather"),
    "asyncio.events": ("AbstractEventLoop",),
    "tkinter": ("Misc", "Variable", "Image"),
}

_Global = tuple[object, dict[str, object]]  # a value, and the namespace that had it
_held: dict[Callable[..., object], dict[int, _Global]] = {}


def runner_for(module: LoadedModule, body: list[ast.stmt]) -> Callable[[Work], None] | None:
    """Return a function that does work in the thread that statements need, if they need one."""
    if module.thread == get_ident() or module.thread not in sys._current_frames():
        return None
    names = lookup.lookup_in(module.namespace)
    objects = list(Reach(uses_of(*body), names, into_definitions=False).objects.values())
    claims = [post for owns, post in thread_calls.thread_bound if any(map(owns, objects))]

    def run(work: Work) -> None:
        try:
            if not thread_calls.call_in(module.thread, work, next(iter(claims), None)):
                work()
        finally:
            hold_objects_of(module)

    return run if claims or _any_is_bound(objects) else None


def hold_objects_of(module: LoadedModule) -> None:
    """Keep the globals that plugins claim alive until `release_objects`.

    An edit or a rollback may drop one, and Qt crashes if that happens in the reload's thread.
    """
    for owns, post in thread_calls.thread_bound:
        for value in filter(owns, list(module.namespace.values())):
            _held.setdefault(post, {})[id(value)] = value, module.namespace


def release_objects() -> None:
    """Have each event loop let go of the objects that were held for it."""
    while _held:
        post, objects = _held.popitem()
        post(partial(_let_go, post, objects))


def _let_go(post: Callable[..., object], objects: dict[int, _Global]) -> None:
    """Free what a save has dropped. What something else still holds waits for the next save."""
    dropped = [key for key in objects if key not in map(id, list(objects[key][1].values()))]
    if dropped:
        gc.collect()  # the reload's own cycles may hold them
    for key in dropped:
        if sys.getrefcount(objects[key][0]) > 2:  # the tuple and the argument
            _held.setdefault(post, {})[key] = objects[key]
    objects.clear()


def _any_is_bound(objects: list[object]) -> bool:
    bound = set(map(id, _thread_bound_things()))
    for value in objects:
        kinds = raw.mro(value if raw.is_a(value, type) else type(value))
        if id(value) in bound or not bound.isdisjoint(map(id, kinds)):
            return True
    return False


def _thread_bound_things() -> Iterator[object]:
    yield _thread._local
    for module, names in _IN_THE_STANDARD_LIBRARY.items():
        attributes = raw.own_dict(sys.modules.get(module))
        yield from (attributes[name] for name in names if name in attributes)
