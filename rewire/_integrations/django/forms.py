"""Rebuilds the tables into which a form's metaclass moves the fields of the class body."""

from __future__ import annotations

from rewire.extension import MISSING, Plugin, subclasses

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any

    from rewire.extension import Edit, Host, Statement


_DERIVED = ("declared_fields", "base_fields", "_meta")


class Forms(Plugin):
    """Derives the fields of edited forms and of their subclasses again."""

    def activate(self, host: Host) -> None:
        from django import forms

        self._base, self._field = forms.BaseForm, forms.Field

    def finish(self, edit: Edit) -> None:
        bodies: dict[type, Sequence[Statement]] = {
            cls: () for cls in edit.classes if issubclass(cls, self._base)
        }
        place = None
        for module in edit.modules:
            for cls, body in module.class_bodies:
                if issubclass(cls, self._base):
                    bodies[cls] = body
                    place = next(each for each in body if each.status != "unchanged")
        family = {each: None for cls in bodies for each in (cls, *subclasses(cls))}
        forms = [cls for cls in family if "declared_fields" in vars(cls)]
        own = {cls: self._own_fields(cls, bodies.get(cls, ())) for cls in forms}
        for cls in sorted(forms, key=lambda each: len(each.__mro__)):
            with edit.blame(place):
                self._derive(edit, cls, own[cls])

    def _own_fields(self, cls: Any, body: Sequence[Statement]) -> dict[str, Any]:
        inherited = [getattr(base, "declared_fields", {}) for base in cls.__mro__[1:]]
        fields = {
            name: field
            for name, field in cls.declared_fields.items()
            if not any(field is each.get(name) for each in inherited)
        }
        fields |= {n: v for n, v in vars(cls).items() if v is None or isinstance(v, self._field)}
        names = [name for each in body if each.status != "removed" for name in sorted(each.binds)]
        return {name: fields[name] for name in names if name in fields} if body else fields

    def _derive(self, edit: Edit, cls: Any, fields: dict[str, Any]) -> None:
        """Let the metaclass work the tables out, on a class that is then thrown away."""
        attributes = {**fields, "__module__": cls.__module__}
        attributes |= {"Meta": cls.Meta} if "Meta" in vars(cls) else {}
        model = type(cls)(cls.__name__, cls.__bases__, attributes)
        edit.update_class(
            cls, {name: vars(model)[name] for name in _DERIVED if name in vars(model)}
        )
        del model.declared_fields  # it lingers among the subclasses until it is collected
        moved = [name for name in fields if isinstance(vars(cls).get(name), self._field)]
        edit.update_class(cls, dict.fromkeys(moved, MISSING))
        edit.settle(cls)
