"""Records the calls that register things with a web framework, so that an edit can redo them."""

from __future__ import annotations

import sys
from _thread import get_ident
from functools import wraps
from weakref import WeakSet

from rewire._integrations.builtin import Builtin
from rewire._integrations.web.ledger import ATTRIBUTE, Entry, Ledger
from rewire._integrations.web.origins import Origins, next_serial

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import Any

    from rewire._integrations import Plugins
    from rewire._integrations.interface import Edit
    from rewire._integrations.web.ledger import Kind
    from rewire._model.events import Reload


class Routes(Builtin):
    """During a batch, calls on a live owner wait here. They are made on a draft at its end."""

    def __init__(self, plugins: Plugins) -> None:
        super().__init__(plugins)
        self.origins = Origins()
        self.ledgers: WeakSet[Ledger] = WeakSet()
        self.waiting: dict[Ledger, list[Entry]] = {}
        self.held: dict[str, list[tuple[Ledger, Entry]]] = {}
        """The calls that a module made when a batch that was then rejected imported it."""
        self.batch_start = 0  # a serial number
        self.preparations: list[Callable[[Edit], dict[int, Any]]] = []
        """Each may renew some objects first, and returns them by the ids of the old ones."""
        self._thread: int | None = None

    @property
    def is_reloading(self) -> bool:
        return self._thread == get_ident()

    def ledger(self, owner: Any, kind: Kind) -> Ledger:
        ledger = vars(owner).get(ATTRIBUTE)
        if type(ledger) is not Ledger or vars(ledger.owner) is not vars(owner):
            ledger = Ledger(owner, kind)
            self.ledgers.add(ledger)
        return ledger

    def record_construction(self, cls: type, kind: Kind) -> None:
        def construct(original: Any, owner: Any, /, *args: Any, **kwargs: Any) -> None:
            ledger = self.ledger(owner, kind)
            ledger.site, ledger.serial = self.origins.here(), next_serial()
            original(owner, *args, **kwargs)

        self.wrap(cls, "__init__", construct)

    def record(
        self, cls: type, kind: Kind, names: Iterable[str], *, decorators: bool = False
    ) -> None:
        """The methods return None, or with `decorators` their one argument."""
        for name in names:
            if hasattr(cls, name):
                self.patch(cls, name, self._recording(getattr(cls, name), kind, decorators))

    def _recording(self, method: Any, kind: Kind, is_decorator: bool) -> Callable[..., Any]:
        @wraps(method)
        def recording(owner: Any, /, *args: Any, **kwargs: Any) -> Any:
            ledger = self.ledger(owner, kind)
            if ledger.is_busy:
                return method(owner, *args, **kwargs)
            entry = Entry(self.origins.here(), method, args, kwargs)
            if self.is_reloading and ledger.serial < self.batch_start:
                self.waiting.setdefault(ledger, []).append(entry)
                return entry.arguments[0] if is_decorator else None
            result = ledger.perform(entry, owner)
            ledger.entries.append(entry)
            return result

        return recording

    def begin(self, edit: Edit) -> None:
        self.batch_start, self._thread = next_serial(), get_ident()
        edit.on_rollback(self._hold_calls_of_new_modules)

    def _hold_calls_of_new_modules(self) -> None:
        """Such a module stays imported, and so will not make them again at the next try."""
        for ledger, entries in self.waiting.items():
            for entry in entries:
                site, names = entry.site, []
                while site and site.run.caller and site.run.serial > self.batch_start:
                    if site.run.descriptor is None:
                        module = site.run.module()
                        names.append(module.name if module else "")
                    site = site.run.caller
                if names and names[0] in sys.modules:
                    outermost = [name for name in names if name in sys.modules][-1]
                    self.held.setdefault(outermost, []).append((ledger, entry))
        self.hear()

    def finish(self, edit: Edit) -> None:
        from rewire._integrations.web.rebuild import Rebuild

        if self.ledgers:
            Rebuild(self, edit).run()
        edit.on_commit(self.hear)

    def hear(self, reload: Reload | None = None) -> None:
        self.waiting, self._thread = {}, None

    def close(self) -> None:
        self.origins.close()
        super().close()
