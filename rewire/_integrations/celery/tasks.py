"""Brings each app's table of tasks in line with the declarations that stand."""

from __future__ import annotations

from collections.abc import Callable
from types import FunctionType, MethodType
from typing import TYPE_CHECKING, Any

from rewire._integrations.celery.declarations import (
    Declaration,
    Declarations,
    PeriodicTask,
    RegisteredTask,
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
        self.has_changed_any = standing != set(self._declarations.before)
        self._settle_readers_of_rebuilt_apps()
        for app in self._declarations.apps():
            self._refuse_edits_of_older_tasks(app)
            self._update_tasks(app)
            self._update_registered_tasks(app)
            self._update_schedule(app)

    def _refuse_edits_of_older_tasks(self, app: Any) -> None:
        """Only its body can follow, if a task was declared before rewire had adopted its module."""
        before = set(self._declarations.before)
        declared = {each.name_in(app) for each in self._standing if each not in before}
        edited = self._reshaped.union(map(id, self._edit.removed))
        for name, task in list(app._tasks.items()):
            function = vars(type(task)).get("__wrapped__")
            if function is not None and declaration_of(task) is None:
                if name in declared or id(getattr(function, "__func__", function)) in edited:
                    self._edit.refuse(f"the task `{name}` was declared before rewire had started")

    def _update_tasks(self, app: Any) -> None:
        edit, before, standing = self._edit, set(self._declarations.before), set(self._standing)
        first: dict[str, Declaration] = {}
        for declaration in self._standing:
            if declaration.belongs_to(app):
                name = declaration.name_in(app)
                if first.setdefault(name, declaration) is not declaration:
                    self._name_duplicate(declaration, name)
        if made := self._declarations.tasks_made_for(app):
            edit.on_commit(app._tasks.update, made)
            self.has_changed_any = True
        tasks = {**app._tasks, **made}
        for name, task in tasks.items():
            old = declaration_of(task)
            if old is None:
                continue
            if old in standing:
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

    def _name_duplicate(self, declaration: Declaration, name: str) -> None:
        function = [*declaration.functions()][-1]
        if declaration not in self._declarations.before and type(function) is FunctionType:
            reason = f"another task is named `{name}` too, and Celery runs only that one"
            advice = "give it a name of its own"
            self._edit.note(function, reason, advice, code="celery-duplicate", restart_helps=False)

    def _update_registered_tasks(self, app: Any) -> None:
        old = {id(each.task) for each in self._declarations.earlier_on(app, RegisteredTask)}
        new = {id(each.task) for each in self._declarations.on(app, RegisteredTask)}
        self.has_changed_any |= old != new
        for name, task in list(app._tasks.items()):
            if id(task) in old - new:
                self._edit.on_commit(app._tasks.pop, name, None)
                self._edit.settle(type(task))
            elif declaration_of(task) is None and self._has_an_edited_class(task):
                self._edit.on_commit(_register_again, app, name, task)

    def _settle_readers_of_rebuilt_apps(self) -> None:
        """What was built on the old app is not stale, since the two are one from the switch on."""
        successors = self._declarations.successors
        if not successors:
            return
        for module in self._edit.modules:
            rebound = module.rebound
            apps = {name for name, (old, _) in rebound.items() if any(old is s for s in successors)}
            for statement in module.statements:
                news = {name.partition(".")[0] for name in statement.reads} & rebound.keys()
                if news and news <= apps and statement.status == "unchanged":
                    self._edit.settle(statement)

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
        old = self._declarations.earlier_on(app, PeriodicTask)
        new = self._declarations.on(app, PeriodicTask)
        renamed = self._renamed_tasks(app) if new else {}
        outdated = [each for each in new if each in old and each.entry["task"] in renamed]
        for each in outdated:  # the function that asked the task for its name does not run again
            self._edit.store(each, "entry", {**each.entry, "task": renamed[each.entry["task"]]})
        if outdated or new != old or (new and app in self._declarations.successors.values()):
            self._edit.on_commit(_schedule, app, old, new)

    def _renamed_tasks(self, app: Any) -> dict[str, str]:
        """Return the new name of each task whose function is declared under another."""
        old, new = (
            {each.place: each.name_in(app) for each in declarations if each.belongs_to(app)}
            for declarations in (self._declarations.before, self._standing)
        )
        gone = set(old.values()) - set(new.values())
        return {name: new[place] for place, name in old.items() if name in gone and place in new}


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
    app._tasks.register(task)
    task.bind(app)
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
