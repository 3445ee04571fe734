"""Brings each app's table of tasks in line with the declarations that stand."""

from __future__ import annotations

from collections.abc import Callable
from types import MethodType
from typing import TYPE_CHECKING, Any

from rewire._integrations.celery.declarations import (
    Declaration,
    Declarations,
    PeriodicTask,
    declaration_of,
)

if TYPE_CHECKING:
    from rewire.extension import Edit

# What Celery keeps on a task that it has derived from the declaration. The rest is state.
_DERIVED = ("run", "_orig_run", "_exec_options", "__qualname__")


class TaskUpdate:
    """Updates, adds and removes the tasks that one batch has declared differently."""

    def __init__(self, edit: Edit, declarations: Declarations) -> None:
        self.has_changed_any = False
        self._edit = edit
        self._declarations = declarations
        self._standing = declarations.standing()
        self._classes = set(map(id, edit.classes))
        self._reshaped = set(map(id, declarations.reshaped))

    def run(self) -> None:
        standing = set(self._standing)
        for declaration in self._declarations.before:
            if declaration not in standing:
                self._edit.store(declaration, "is_withdrawn", True)
        for app in self._declarations.apps():
            self._update_tasks(app)
            self._update_schedule(app)

    def _update_tasks(self, app: Any) -> None:
        edit, before, standing = self._edit, set(self._declarations.before), set(self._standing)
        first: dict[str, Declaration] = {}
        for declaration in self._standing:
            if declaration.belongs_to(app):
                first.setdefault(declaration.name_in(app), declaration)
        if made := self._declarations.tasks_made_for(app):
            edit.on_commit(app._tasks.update, made)
            self.has_changed_any = True
        tasks = {**app._tasks, **made}
        for name, task in tasks.items():
            old = declaration_of(task)
            if old is None:
                if self._has_an_edited_class(task):
                    edit.on_commit(_register_again, app, name, task)
            elif old in standing:
                if old in before and (self._has_an_edited_class(task) or self._is_reshaped(old)):
                    self._rebuild(app, task, old)
            elif name in first:
                self._rebuild(app, task, first[name])
            elif successor := self._lent_by_another_app(name, app):
                self._rebuild(app, task, successor)
            else:
                edit.on_commit(app._tasks.pop, name, None)
                self.has_changed_any = True
        for name, declaration in first.items():
            if app.finalized and name not in tasks and declaration not in before:
                edit.on_commit(declaration.make_task, app)
                self.has_changed_any = True

    def _lent_by_another_app(self, name: str, app: Any) -> Declaration | None:
        """Celery gives the tasks of one app to each other app that is finalised after them."""
        lent = (each for each in self._standing if each.options.get("shared", True))
        return next((each for each in lent if each.name_in(app) == name), None)

    def _has_an_edited_class(self, task: Any) -> bool:
        return not self._classes.isdisjoint(map(id, type(task).__mro__))

    def _is_reshaped(self, declaration: Declaration) -> bool:
        return not self._reshaped.isdisjoint(map(id, declaration.functions()))

    def _rebuild(self, app: Any, task: Any, declaration: Declaration) -> None:
        with self._edit.blame():
            rebuild(app, task, declaration, self._edit.store)
        self.has_changed_any = True

    def _update_schedule(self, app: Any) -> None:
        old, new = (
            [each for each in items if type(each) is PeriodicTask]
            for items in (
                self._declarations.on(app, before_the_batch=True),
                self._declarations.on(app),
            )
        )
        if new or old:
            self._edit.on_commit(_schedule, app, old, new)


def rebuild(
    app: Any, task: Any, declaration: Declaration, store: Callable[[Any, str, Any], None]
) -> None:
    """Make a task anew from a declaration, and store the result in the object that others hold."""
    registered = app._tasks
    with app._finalize_mutex:
        app._tasks = type(registered)(registered)
        try:
            app._tasks.pop(task.name, None)
            draft = declaration.make_task(app)
        finally:
            app._tasks = registered
    type(draft).request_stack = task.request_stack  # for the calls that are under way
    attributes = vars(draft)
    for name, value in attributes.items():
        if type(value) is MethodType and value.__self__ is draft:
            attributes[name] = MethodType(value.__func__, task)
    attributes.update({name: v for name, v in vars(task).items() if name not in _DERIVED})
    # The wrapper for `autoretry_for` holds the draft, so the two go on sharing their attributes.
    store(task, "__class__", type(draft))
    store(task, "__dict__", attributes)


def _register_again(app: Any, name: str, task: Any) -> None:
    """Have Celery read the attributes of a task that is written as a class once more."""
    vars(task).pop("_exec_options", None)
    if getattr(type(task), "autoretry_for", None) is not None:
        vars(task).pop("run", None)
        vars(task).pop("_orig_run", None)
    app.register_task(task)
    if task.name != name:
        app._tasks.pop(name, None)


def _schedule(app: Any, old: list[PeriodicTask], new: list[PeriodicTask]) -> None:
    entries = {each.key: each.entry for each in new}
    gone = {each.key for each in old} - entries.keys()
    if app.configured:
        schedule = app.conf.beat_schedule
        for key in gone:
            schedule.pop(key, None)
        schedule.update(entries)
    else:
        app._pending_periodic_tasks.clear()
        app._pending_periodic_tasks.extend([item, {"name": item[0]}] for item in entries.items())
