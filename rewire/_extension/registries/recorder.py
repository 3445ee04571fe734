"""Records the calls that register things on an owner, so that an edit can redo them."""

from __future__ import annotations

import sys
from _thread import get_ident
from functools import wraps
from weakref import WeakSet

from rewire._extension.plugin import Plugin
from rewire._extension.registries.call_sites import CallSites, next_serial
from rewire._extension.registries.registrations import (
    ATTRIBUTE,
    Registration,
    Registrations,
    registrations_of,
)
from rewire._loading.registry import modules
from rewire._model.deputies import acting_ident

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import Any

    from rewire._extension.edit import Edit
    from rewire._extension.host import Host
    from rewire._extension.registries.registry import Registry
    from rewire._model.events import Reload


class Recorder(Plugin):
    """Records registering calls. Those on a live owner wait during a batch, for its draft."""

    def __init__(self) -> None:
        self.call_sites = CallSites()
        self.registries: dict[type, Registry] = {}
        self.all: WeakSet[Registrations] = WeakSet()
        self.waiting: dict[Registrations, list[Registration]] = {}
        self.held: dict[str, list[tuple[Registrations, Registration]]] = {}
        """The calls that a module made when a batch that was then rejected imported it."""
        self.batch_start = 0  # a serial number
        self.intercept: Callable[[Any, Registration], None] | None = None
        """Set while past calls are recovered. It gets each call of the batch's thread."""
        self._recovered: WeakSet[object] = WeakSet()  # the adopted modules that were looked at
        self._method_names: dict[type, set[str]] = {}
        self._reloading_thread: int | None = None

    def record(
        self,
        host: Host,
        cls: type,
        registry: Registry,
        methods: Iterable[str],
        decorators: Iterable[str],
    ) -> None:
        """Patch a class's constructor and its registering methods, on behalf of a plugin."""
        returns_argument = dict.fromkeys(methods, False) | dict.fromkeys(decorators, True)
        self.registries[cls] = registry
        self._method_names[cls] = {name for name in returns_argument if hasattr(cls, name)}
        host.wrap(cls, "__init__", self._construct)
        for name in self._method_names[cls]:
            host.patch(cls, name, self._recording(getattr(cls, name), returns_argument[name]))

    def is_registering_method(self, owner: object, name: str) -> bool:
        """Tell whether a method is recorded, on an owner or on a part that it delegates to."""
        known = registrations_of(owner)
        holders = [owner, *known.registry.parts(owner)] if known else []
        classes = (cls for holder in holders for cls in type(holder).__mro__)
        return any(name in self._method_names.get(cls, ()) for cls in classes)

    def call(
        self,
        owner: Any,
        method: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        returns_argument: bool = False,
    ) -> Any:
        """Make a registering call and record it, or put it off until the batch's end."""
        if self.intercept and self._reloading_thread == acting_ident():
            self.intercept(owner, Registration(None, method, args, kwargs))
        known = self.registrations_of(owner)
        if known.is_busy:
            return method(owner, *args, **kwargs)
        call = Registration(self.call_sites.here(), method, args, kwargs)
        if self._reloading_thread == acting_ident() and known.serial < self.batch_start:
            self.waiting.setdefault(known, []).append(call)
            return call.arguments[0] if returns_argument else None
        result = known.perform(call, owner)
        known.calls.append(call)
        return result

    def _recording(self, method: Any, returns_argument: bool) -> Callable[..., Any]:
        @wraps(method)
        def recording(owner: Any, /, *args: Any, **kwargs: Any) -> Any:
            return self.call(owner, method, args, kwargs, returns_argument)

        return recording

    def _construct(self, original: Any, owner: Any, /, *args: Any, **kwargs: Any) -> None:
        known = self.registrations_of(owner)
        known.site, known.serial = self.call_sites.here(), next_serial()
        original(owner, *args, **kwargs)

    def registrations_of(self, owner: Any) -> Registrations:
        """Return an owner's registrations, which begin empty if it has none."""
        known = vars(owner).get(ATTRIBUTE)
        if type(known) is not Registrations or vars(known.owner) is not vars(owner):
            cls = next(cls for cls in type(owner).__mro__ if cls in self.registries)
            known = Registrations(owner, self.registries[cls])
            self.all.add(known)
        return known

    def begin(self, edit: Edit) -> None:
        self._reloading_thread = get_ident()
        if adopted := [m for m in modules() if m.adoption and m not in self._recovered]:
            from rewire._extension.registries import past_calls

            self._recovered.update(adopted)
            past_calls.recover(self, edit, adopted)
        self.batch_start = next_serial()
        edit.on_rollback(self._hold_calls_of_new_modules)

    def _hold_calls_of_new_modules(self) -> None:
        """Keep them for the next try, since such a module stays imported and does not run again."""
        for known, calls in self.waiting.items():
            for call in calls:
                site, names = call.site, []
                while site and site.run.caller and site.run.serial > self.batch_start:
                    if site.run.descriptor is None:
                        module = site.run.module()
                        names.append(module.name if module else "")
                    site = site.run.caller
                if names and names[0] in sys.modules:
                    outermost = [name for name in names if name in sys.modules][-1]
                    self.held.setdefault(outermost, []).append((known, call))
        self._end_batch()

    def finish(self, edit: Edit) -> None:
        from rewire._extension.registries.rebuild import Rebuild

        if self.all:
            Rebuild(self, edit).run()
        edit.on_commit(self._end_batch)

    def hear(self, reload: Reload) -> None:
        self._end_batch()

    def _end_batch(self) -> None:
        self.waiting, self._reloading_thread = {}, None

    def close(self) -> None:
        self.call_sites.close()
