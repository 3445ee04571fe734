"""Updates what the nodes of an app have copied from their classes."""

from __future__ import annotations

import sys

from rewire.extension import is_plain_data

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire._integrations.textual.composition import Compositions
    from rewire.extension import Edit

# Class attributes, and the attributes that start as their copies.
_COPIES = {
    "TITLE": "title",
    "SUB_TITLE": "sub_title",
    "BORDER_TITLE": "border_title",
    "BORDER_SUBTITLE": "border_subtitle",
}
_TABLES = {"SCREENS": "_installed_screens", "MODES": "_modes"}
_STYLES = ("CSS", "CSS_PATH", "SCOPED_CSS", "DEFAULT_CLASSES")


def nodes_of(app: Any) -> list[Any]:
    """List an app and all its mounted screens and widgets. Any thread may call this."""
    return [app, *list(app._registry)]


class Snapshot:
    """Holds what the classes of an app's nodes said before a batch."""

    def __init__(self, app: Any) -> None:
        self.app = app
        self.classes = _declared_in(app)

    def follow_classes(self) -> None:
        """Give each node the new value of whatever it still has as its class gave it."""
        now = _declared_in(self.app)
        for node in nodes_of(self.app):
            if (old := self.classes.get(type(node))) and old != now[type(node)]:
                _follow(node, old, now[type(node)])
        self.app.refresh_bindings()


def _declared_in(app: Any) -> dict[type, dict[str, Any]]:
    examples = {type(node): node for node in nodes_of(app)}
    return {cls: _declared_by(node) for cls, node in examples.items()}


def _declared_by(node: Any) -> dict[str, Any]:
    cls = type(node)
    found = {name: getattr(cls, name, None) for name in (*_COPIES, *_STYLES, *_TABLES)}
    found = {n: v.copy() if type(v) in (dict, list) else v for n, v in found.items()}  # type: ignore[union-attr]
    bindings = cls._merge_bindings().key_to_bindings
    return found | {"BINDINGS": bindings, "DEFAULT_CSS": node._get_default_css()}


def _follow(node: Any, old: dict[str, Any], new: dict[str, Any]) -> None:
    _follow_table(node._bindings.key_to_bindings, old["BINDINGS"], new["BINDINGS"])
    for name, attribute in _TABLES.items():
        if old[name] is not None:
            _follow_table(getattr(node, attribute), old[name], new[name])
    for name, attribute in _COPIES.items():
        if old[name] != new[name] and is_plain_data(value := getattr(node, attribute)):
            unset = type(node).__name__ if node is node.app and name == "TITLE" else ""
            if (value or unset) == (old[name] or unset):
                setattr(node, attribute, new[name] or (unset if node is node.app else None))
    before, after = (set((each["DEFAULT_CLASSES"] or "").split()) for each in (old, new))
    if before != after and node.has_class(*before):
        node.remove_class(*before - after).add_class(*after - before)


def _follow_table(live: dict[str, Any], old: dict[str, Any], new: dict[str, Any]) -> None:
    if old != new:
        own = {key: value for key, value in live.items() if value != old.get(key)}
        kept = {key: value for key, value in new.items() if key in live or key not in old}
        live.clear()
        live.update(kept | own)


def name_what_has_run(edit: Edit, compositions: Compositions) -> None:
    """Name the edits of what sets a node up once, unless its parent's `compose` makes it anew."""
    base = sys.modules["textual.dom"].DOMNode
    reason = "the widgets that are mounted were set up by its old code, and stay as they are"
    advice = "have the app make them anew, or restart it"
    mounted = [node for app in compositions.apps() for node in nodes_of(app)]
    for change in edit.constructors(base, initializers=["compose"]):
        change.settle([name for name in (*change.added, *change.edited) if change.callees(name)])
    for change in edit.constructors(base):
        built = next((name for name in change.edited if change.callees(name)), None)
        nodes = [node for node in mounted if isinstance(node, change.cls)]
        if (built or change.other_line) and not all(map(compositions.has_composed, nodes)):
            change.note(built, reason, advice, code="textual-mounted")
    for function in (*edit.changed, *edit.added):
        if function.__name__ == "on_mount":
            classes = {cls for node in mounted for cls in type(node).__mro__}
            if any(vars(cls).get("on_mount") is function for cls in classes):
                edit.note(function, reason, advice, code="textual-mounted")
