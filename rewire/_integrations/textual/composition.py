"""Runs an edited `compose` again, and keeps the widgets that it describes as before.

Any other widget is made anew, and takes the focus and the plain reactive values, such as the text
of an `Input`, from the one that it replaces. If `compose` raises, the widgets stay.
"""

from __future__ import annotations

import sys
from difflib import SequenceMatcher
from weakref import WeakKeyDictionary, WeakSet

from rewire._integrations.textual.blueprints import Blueprint
from rewire.extension import Calls

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Edit, Host


class Compositions:
    """Records for each node what its `compose` called, and the blueprints of what it gave."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._made: WeakKeyDictionary[Any, tuple[Calls, list[Blueprint]]] = WeakKeyDictionary()
        self._failed: WeakSet[Any] = WeakSet()  # any save may be the fix
        self._compose = sys.modules["textual.app"].compose
        for module in ("textual.app", "textual.widget"):
            host.wrap(sys.modules[module], "compose", self._record)

    def _record(self, original: Any, node: Any) -> Any:
        if type(node).__module__.startswith("textual."):
            return original(node)
        calls = Calls()
        with calls.recording(vars(node)):
            widgets = original(node)
        self._made[node] = calls, [Blueprint(each) for each in widgets]
        self._failed.discard(node)
        return widgets

    def apps(self) -> list[Any]:
        return [n for n in list(self._made) if isinstance(n, sys.modules["textual.app"].App)]

    def has_composed(self, widget: Any) -> bool:
        """Tell whether some `compose` has made a widget, and would make it anew for an edit."""
        plans = [plan for _, plans in list(self._made.values()) for plan in plans]
        return any(each.widget() is widget for plan in plans for each in plan.walk())

    def outdated(self, edit: Edit, app: Any) -> list[Any]:
        """List the nodes whose `compose` ran something that the batch changes, outermost first."""
        edited = {*edit.added, *edit.changed}
        return [
            node
            for node, (calls, _) in list(self._made.items())
            if (node is app or node in app._registry)
            and (node in self._failed or type(node).compose in edited or edit.outdates(calls))
        ]

    async def renew(self, node: Any) -> None:
        app = node.app
        parent = app._compose_screen if node is app else node
        if not (parent and parent.is_attached) or parent._pruning:
            return
        old, attributes = self._made[node][1], dict(vars(node))
        try:
            with node._context():
                widgets = self._record(self._compose, node)
        except Exception as error:
            vars(node).update(attributes)
            self._failed.add(node)
            name = f"{type(node).__name__}.compose"
            self._host.log(f"{name} raised {error!r}, so its widgets stay as they are", "error")
            return
        renewal = _Renewal()
        renewal.pair(parent, old, self._made[node][1])
        for name, value in list(vars(node).items()):
            if value is not attributes.get(name):
                vars(node)[name] = renewal.live_form_of(value)
        with app.batch_update():
            await renewal.carry_out()
        del widgets  # until here nothing else has held them
        if names := _set_up_on_mount(node, renewal.new):
            text = f"`{type(node).__name__}.on_mount` has not set up the new {names}"
            self._host.log(f"{text}; have the app do that, or restart it", "warning")


class _Renewal:
    """Works out which widgets stay, go and come, and makes it so."""

    def __init__(self) -> None:
        self.new: list[Any] = []
        self._kept: dict[int, Any] = {}  # by the id of the new widget that is not needed
        self._gone: list[Any] = []
        self._orders: list[tuple[Any, list[Any]]] = []
        self._successors: list[tuple[Any, Any]] = []

    def pair(self, parent: Any, old: list[Blueprint], new: list[Blueprint]) -> None:
        matcher = SequenceMatcher(None, [e.form for e in old], [e.form for e in new], False)
        equal: dict[Blueprint, Blueprint] = {}
        for a, b, size in matcher.get_matching_blocks():
            equal.update(zip(new[b : b + size], old[a : a + size], strict=True))
        left, children = [each for each in old if each not in equal.values()], []
        for plan in new:
            moved = (each for each in left if each.form == plan.form or each.is_of(plan.widget()))
            if plan not in equal and (twin := next(moved, None)):
                equal[plan] = left.pop(left.index(twin))
        for plan in new:
            widget = plan.widget()
            if twin := equal.get(plan):
                live = self._keep(twin, plan)
                if live is not None and live.parent is parent:  # else the app has removed it
                    children.append(live)
            else:
                children.append(widget)
                self.new += [each.widget() for each in plan.walk()]
                self._carry_state(left, plan)
        self._gone += [each.widget() for each in left]
        self._orders.append((parent, children))

    def _keep(self, old: Blueprint, new: Blueprint) -> Any:
        """Let a live widget stand for a new one that is like it, and go on to their children."""
        live, unneeded = old.widget(), new.widget()
        self._kept[id(unneeded)], new.widget = live, old.widget
        if live is unneeded:  # it was made elsewhere, and `compose` only hands it on
            new.form, new.children, new.held = old.form, old.children, old.held
        elif live is not None and live.is_attached:
            self.pair(live, old.children, new.children)
            for pair in zip(old.held, new.held, strict=True):
                self._keep(*pair)
        return live

    def _carry_state(self, gone: list[Blueprint], plan: Blueprint) -> None:
        """Find the widget that each new one replaces: the only one of its class and id."""
        before = [each for top in gone for each in top.walk()]
        for new in plan.walk():
            alike = [each for each in before if each.identity == new.identity]
            if len(alike) == 1 and (live := alike[0].widget()) is not None:
                alike[0].carry_state(live, new)
                self._successors.append((live, new.widget()))

    def live_form_of(self, value: Any) -> Any:
        """Return what `compose` has stored in an attribute, with the widgets that stay."""
        if type(value) in (list, tuple):
            return type(value)(map(self.live_form_of, value))
        if type(value) is dict:
            return {key: self.live_form_of(each) for key, each in value.items()}
        return self._kept.get(id(value), value)

    async def carry_out(self) -> None:
        focused = [new for old, new in self._successors if old.has_focus]
        for widget in self._gone:
            if widget is not None and widget.is_attached:
                await widget.remove()
        for parent, children in self._orders:
            for index, child in enumerate(children):
                staying = (each for each in children[index:] if each.parent is parent)
                previous = children[index - 1] if index else None
                if child.parent is not parent:
                    before = None if previous else next(staying, None)
                    await parent.mount(child, before=before, after=previous)
                elif previous and parent.children.index(child) < parent.children.index(previous):
                    parent.move_child(child, after=previous)
        for widget in focused:
            widget.focus()


def _set_up_on_mount(node: Any, widgets: list[Any]) -> str:
    """Name the new widgets that `on_mount` asks for, by their class or by their id."""
    code = getattr(getattr(type(node), "on_mount", None), "__code__", None)
    words = {*code.co_names, *(c for c in code.co_consts if type(c) is str)} if code else set()
    held = {id(value) for name, value in vars(node).items() if name in words}
    asked = (w for w in widgets if id(w) in held or {type(w).__name__, f"#{w.id}", w.id} & words)
    return ", ".join(dict.fromkeys(type(widget).__name__ for widget in asked))
