"""A form's metaclass moves the fields out of the class body and into tables."""

from __future__ import annotations

from rewire._integrations.builtin import Builtin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire._diff.steps import BodyPlan
    from rewire._integrations.interface import Edit

_DERIVED = ("declared_fields", "base_fields", "_meta")


class Forms(Builtin):
    def attach(self, library: Any) -> None:
        self._base, self._field = library.BaseForm, library.Field

    def finish(self, edit: Edit) -> None:
        from rewire._integrations.statements import blaming, differences, modules_of, subclasses
        from rewire._model.events import Statement

        bodies: dict[type, BodyPlan | None] = {
            cls: None for cls in edit.classes if issubclass(cls, self._base)
        }
        place = None
        for module in modules_of(edit):
            for cls, body, node in module.edited_classes():
                if issubclass(cls, self._base) and differences(body):
                    bodies[cls] = body
                    place = Statement(module.module.filename, node.lineno, f"class {node.name}")
        family = {each: None for cls in bodies for each in (cls, *subclasses(cls))}
        forms = [cls for cls in family if "declared_fields" in vars(cls)]
        own = {cls: self._own_fields(cls, bodies.get(cls)) for cls in forms}
        for cls in sorted(forms, key=lambda each: len(each.__mro__)):
            with blaming(edit, place or Statement(cls.__module__, 0, f"class {cls.__name__}")):
                self._derive(edit, cls, own[cls])

    def _own_fields(self, cls: Any, body: BodyPlan | None) -> dict[str, Any]:
        inherited = [getattr(base, "declared_fields", {}) for base in cls.__mro__[1:]]
        fields = {
            name: field
            for name, field in cls.declared_fields.items()
            if not any(field is each.get(name) for each in inherited)
        }
        fields |= {n: v for n, v in vars(cls).items() if v is None or isinstance(v, self._field)}
        return (
            {name: fields[name] for name in body.new_binders if name in fields} if body else fields
        )

    def _derive(self, edit: Edit, cls: Any, fields: dict[str, Any]) -> None:
        """Let the metaclass work the tables out, on a class that is then thrown away."""
        attributes = {**fields, "__module__": cls.__module__}
        attributes |= {"Meta": cls.Meta} if "Meta" in vars(cls) else {}
        model = type(cls)(cls.__name__, cls.__bases__, attributes)
        transaction = edit._transaction
        for name in _DERIVED:
            if name in vars(model):
                transaction.journal.protect_class_attribute(cls, name)
                type.__setattr__(cls, name, vars(model)[name])
        del model.declared_fields  # it lingers among the subclasses until it is collected
        for name in fields:
            if isinstance(field := vars(cls).get(name), self._field):
                delattr(cls, name)
                edit.on_rollback(setattr, cls, name, field)
        edit.settle(cls)
