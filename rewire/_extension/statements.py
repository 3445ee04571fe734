"""Shows a plugin the modules of a batch, statement by statement."""

from __future__ import annotations

from functools import cached_property
from itertools import takewhile
from typing import Any, Literal

from rewire._diff.steps import BodyPlan, Step
from rewire._extension.edit import Edit
from rewire._extension.module_steps import ModuleSteps, differences, place_of
from rewire._loading.registry import LoadedModule
from rewire._model import events, raw
from rewire._model.notes import RESTART


class ModuleEdit:
    """Describes what a batch does to one watched module, with its `name` and `namespace`."""

    def __init__(self, edit: Edit, module: LoadedModule) -> None:
        self._edit = edit
        self._module = module
        self.name = module.name
        self.namespace = module.namespace

    @cached_property
    def statements(self) -> tuple[Statement, ...]:
        """The top-level statements in their new order, and then the removed ones.

        An `if`, `try` or `with` stands for its header, and is followed by what is in its blocks.
        """
        return _statements(self._steps, self._steps.body)

    @property
    def class_bodies(self) -> list[tuple[type, tuple[Statement, ...]]]:
        """The live classes in whose bodies a statement changes, each with all its statements."""
        classes = self._steps.edited_classes()
        return [(cls, _statements(self._steps, body)) for cls, body in classes if differences(body)]

    @property
    def rebound(self) -> dict[str, tuple[Any, Any]]:
        """The old and the new value of each name that has changed. An absent one is MISSING."""
        if self._module not in self._edit._batch.updates:
            return {}
        return {name: (old, new) for name, old, new in self._steps.rebound()}

    def value(self, name: str) -> Any:
        """Return what a name will hold, or MISSING. A removed one is bound until the switch."""
        if self._edit._transaction.values.is_removed(self.namespace, name):
            return raw.MISSING
        return self.namespace.get(name, raw.MISSING)

    def makers(self, name: str) -> tuple[Statement, ...]:
        """Return the statements that bind or fill a name, other than `def` and `class`."""
        steps = self._steps
        return tuple(Statement(steps, step, True) for step in steps.makers_of(name, steps.body.new))

    def is_outdated(self, name: str) -> bool:
        """Tell whether a list may hold something else than its makers would now put there."""
        return self._steps.is_outdated(name)

    def refill(self, name: str) -> None:
        """Fill a list anew, in place, by running all its makers. They must have no other effect."""
        self._steps.refill_list(name)
        self._edit._refilled_lists.append(self.namespace.get(name))

    @cached_property
    def _steps(self) -> ModuleSteps:
        return ModuleSteps(self._edit._batch.update_of(self._module))


class Statement:
    """Describes one statement of a module or class body."""

    def __init__(self, module: ModuleSteps, step: Step, is_in_new_source: bool) -> None:
        self._module = module
        self._step = step
        self._is_in_new_source = is_in_new_source

    @property
    def status(self) -> Literal["added", "edited", "removed", "unchanged"]:
        """What the save did to it. Layout and the body of a function do not count."""
        if not self._is_in_new_source:
            return "removed"
        if not self._step.twin:
            return "added"
        return "edited" if self._step.changed else "unchanged"

    @property
    def text(self) -> str:
        """Its source."""
        return self._step.text

    @property
    def binds(self) -> frozenset[str]:
        """The names that it binds or deletes."""
        return frozenset(self._step.binds)

    @property
    def fills(self) -> frozenset[str]:
        """The names of the objects that it stores into or calls a method of."""
        return frozenset(self._step.uses.filled_names)

    @property
    def reads(self) -> frozenset[str]:
        """The names that it reads, with their attributes, as in `router.urls`."""
        paths = (takewhile(lambda part: type(part) is str, path) for path in self._step.uses.reads)
        return frozenset(map(".".join, paths))

    @property
    def has_run(self) -> bool:
        """Whether the batch has run it so far."""
        return self._module.has_run(self._step)

    def run_again(self) -> None:
        """In `finish`: run a simple top-level statement. An error in it rejects the batch.

        That settles it. Statements that read what it binds do not run again by themselves. It
        raises ValueError for a compound statement, and one that the module has not reached.
        """
        if not self._module.can_run_again(self._step):
            raise ValueError(f"`{self._place.text}` is not a simple statement that has run before")
        self._module.run_again(self._step)

    def note(
        self,
        reason: str,
        advice: str = RESTART,
        *,
        code: str = "plugin",
        restart_helps: bool = True,
    ) -> None:
        """Say in the log that the statement was not applied, and what to do, as `Edit.note`."""
        self._module.note(self._step, reason, advice, code, restart_helps)

    @property
    def _place(self) -> events.Statement:
        return place_of(self._step)


def _statements(module: ModuleSteps, body: BodyPlan) -> tuple[Statement, ...]:
    removed = (Statement(module, step, False) for step in body.old if not step.twin)
    return (*(Statement(module, step, True) for step in body.new), *removed)
