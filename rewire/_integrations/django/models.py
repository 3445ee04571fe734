"""Reloads the methods and constants of models, and refuses what the database must match."""

from __future__ import annotations

import sys

from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import ClassAdapter, Edit, Host


class Models(Plugin):
    """Guards the models' `Meta`, and keeps the app registry clean of rejected batches."""

    def activate(self, host: Host) -> None:
        from django.db.models import Model

        self._model = Model

    def class_adapters(self) -> list[ClassAdapter]:
        from rewire._integrations.django.model_adapter import DjangoModel

        return [DjangoModel(self._model)]

    def begin(self, edit: Edit) -> None:
        from django.apps import apps

        self._known = known = {label: dict(models) for label, models in apps.all_models.items()}
        edit.on_rollback(_forget_new_models, apps, known, set(sys.modules))
        for module in edit.modules:
            for cls, body in module.class_bodies:
                # The metaclass has taken `Meta` out of the class, so no adapter sees it.
                edited = [s for s in body if s.status != "unchanged" and "Meta" in s.binds]
                if edited and issubclass(cls, self._model):
                    edit.refuse(
                        f"the `Meta` of the model `{cls.__name__}` changed, "
                        "and Django reads that only as it makes the class",
                        "make and run any migration, then restart the program",
                        at=edited[0],
                    )

    def finish(self, edit: Edit) -> None:
        from django.apps import apps

        for label, models in list(apps.all_models.items()):
            for name in models.keys() - self._known.get(label, {}).keys():
                edit.doubt(f"the model `{models[name].__name__}` is new")


def _forget_new_models(apps: Any, known: dict[str, dict[str, Any]], imported: set[str]) -> None:
    """Unregister a rejected batch's models, or the next try would register them twice."""
    for label, models in apps.all_models.items():
        for name in models.keys() - known.get(label, {}).keys():
            module = models[name].__module__
            if module in imported or module not in sys.modules:  # a new module stays imported
                del models[name]
                apps.clear_cache()
