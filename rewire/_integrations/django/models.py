"""Django models: methods and constants reload, and what the database must agree with is refused."""

from __future__ import annotations

import sys

from rewire._integrations.builtin import Builtin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire._integrations.interface import Edit


class Models(Builtin):
    def attach(self, library: Any) -> None:
        self._model = library.Model

    def class_kinds(self) -> list[Any]:
        from rewire._integrations.orm import DjangoModel

        return [DjangoModel(self._model)]

    def begin(self, edit: Edit) -> None:
        from django.apps import apps

        from rewire._integrations.statements import differences, modules_of

        known = {label: dict(models) for label, models in apps.all_models.items()}
        edit.on_rollback(_forget_new_models, apps, known, set(sys.modules))
        for module in modules_of(edit):
            for cls, body, _ in module.edited_classes():
                for step in differences(body) if issubclass(cls, self._model) else ():
                    if "Meta" in step.binds:  # the metaclass has taken it out of the class
                        module.point_at(step)
                        edit.refuse(
                            f"the `Meta` of the model `{cls.__name__}` changed, "
                            "and Django reads that only as it makes the class",
                            "make and run any migration, then restart the program",
                        )


def _forget_new_models(apps: Any, known: dict[str, dict[str, Any]], imported: set[str]) -> None:
    """Or the next try would register them a second time."""
    for label, models in apps.all_models.items():
        for name in models.keys() - known.get(label, {}).keys():
            module = models[name].__module__
            if module in imported or module not in sys.modules:  # a new module stays imported
                del models[name]
                apps.clear_cache()
