"""Records which statement has declared each task and each periodic task."""

from __future__ import annotations

import sys
from functools import partial, wraps

from rewire._integrations.libraries import loaded
from rewire.extension import Registry, raw_attributes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Mapping, Sequence
    from types import FunctionType
    from typing import Any, TypeVar

    from rewire.extension import Edit, Host

    Item = TypeVar("Item")

OPTION = "_rewire_declaration"
"""Goes to Celery among a task's options, and so ends up on the class that it makes of them."""
_TABLE = "_rewire_declared"
_DEEPEST_WRAPPING = 16
_DECORATORS_OWN = ("shared", "filter", "lazy")
_IN_USE = frozenset(("_tasks", "tasks", "use_fast_trace_task", "_local", "_pool", "amqp"))


class Declaration:
    """Holds one use of `app.task` or, with no app, of `shared_task`."""

    def __init__(self, app: Any, function: Any, options: dict[str, Any]) -> None:
        self.app = app
        self.function = function
        self.options = options
        self.handle: Any = None
        """What the decorator has returned: a task, or a proxy for one."""
        self.is_withdrawn = False

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    @property
    def place(self) -> tuple[object, object]:
        return self.function.__module__, getattr(self.function, "__qualname__", None)

    def name_in(self, app: Any) -> str:
        """Return the name that an app gives the task, or with None, the usual one."""
        name = self.options.get("name")
        if app is None:
            return name or f"{self.function.__module__}.{self.function.__name__}"
        return str(name or app.gen_task_name(self.function.__name__, self.function.__module__))

    def belongs_to(self, app: Any) -> bool:
        return self.app is None or vars(self.app) is vars(app)

    def functions(self) -> Iterator[Any]:
        """Yield what was decorated, and each function that this wraps."""
        function = self.function
        for _ in range(_DEEPEST_WRAPPING):
            yield function
            if (function := raw_attributes(function).get("__wrapped__")) is None:
                return

    def make_task(self, app: Any) -> Any:
        """Have Celery make and register the task, unless the app has one of that name."""
        options = {key: value for key, value in self.options.items() if key not in _DECORATORS_OWN}
        return app._task_from_fun(self.function, **options, **{OPTION: self})


class PeriodicTask:
    """Holds one call of `add_periodic_task`."""

    def __init__(self, key: str, entry: dict[str, Any], caller: tuple[str, str]) -> None:
        self.key = key
        self.entry = entry
        self.caller = caller
        """The file and the name of the function that made the call."""


class RegisteredTask:
    """Holds one call of `register_task`, which is how a task that is a class is declared."""

    def __init__(self, task: Any) -> None:
        self.task = task


class _SharedTasks:
    """Stands in for an app as the owner of what `shared_task` declares."""


def _add(owner: Any, item: Declaration | PeriodicTask | RegisteredTask) -> None:
    vars(owner).setdefault(_TABLE, []).append(item)


class _Tables(Registry):
    """Keeps the list of what is declared on an owner, and tells `Declarations` what has changed."""

    is_renewable = False  # the statements that configure the app would not run again

    def __init__(self, before_tables: Callable[[Edit], None] | None = None) -> None:
        self.installed: dict[int, list[Any]] = {}
        """The lists that this batch is about to install, by the id of the owner's `__dict__`."""
        self.successors: dict[Any, Any] = {}
        self.made_for_successors: dict[Any, dict[str, Any]] = {}
        self._before_tables = before_tables

    def tables(self, owner: Any) -> Mapping[tuple[Any, ...], Sequence[Any]]:
        return {(_TABLE,): vars(owner).get(_TABLE, [])}

    def fill(self, draft: Any, items: Sequence[tuple[Any, Any]]) -> None:
        vars(draft)[_TABLE] = [item for _, item in items]

    def install(self, edit: Edit, owner: Any, draft: Any) -> None:
        self.installed[id(vars(owner))] = vars(draft)[_TABLE]
        edit.store(owner, _TABLE, vars(draft)[_TABLE])

    def prepare(self, edit: Edit) -> None:
        if self._before_tables:
            self._before_tables(edit)

    def inherit(self, old: Any, new: Any) -> None:
        """Give a rebuilt app the connections and the table of tasks that a worker is using."""
        self.successors[old] = new
        if old.finalized:
            new.finalize()
            self.made_for_successors[new] = dict(new._tasks)
            for name in _IN_USE & vars(old).keys():
                vars(new)[name] = vars(old)[name]
        vars(new).setdefault(_TABLE, [])  # the old app's calls that still stand are made on it
        super().inherit(old, new)


class Declarations:
    """Patches the decorators, and knows which declarations stand."""

    def __init__(self, host: Host, before_tables: Callable[[Edit], None]) -> None:
        from celery.app.base import Celery

        self._host = host
        self._app_class = Celery
        self._of_apps, self._of_shared = _Tables(before_tables), _Tables()
        self._is_in_batch = False
        self.before: list[Declaration] = []
        """Those that stood as the batch began."""
        self.reshaped: set[FunctionType] = set()
        """The functions of which the batch changes something that Celery copies into a task."""
        add_periodic_task = Celery.add_periodic_task
        host.record(Celery, self._of_apps, ["add_periodic_task"])
        host.record(_SharedTasks, self._of_shared)
        self._shared = _SharedTasks()
        # As a recorded method, its calls are followed inside a function that has run.
        host.patch(Celery, "add_periodic_task", add_periodic_task)
        host.wrap(Celery, "add_periodic_task", self._add_periodic_task)
        host.wrap(Celery, "task", self._task)
        host.wrap(Celery, "register_task", self._register_task)
        host.wrap(Celery, "_task_from_fun", self._task_from_fun)
        original = loaded("celery.app", "shared_task")

        @wraps(original)
        def shared_task(*args: Any, **options: Any) -> Any:
            return self._decorator(original, None, args, options)

        for name in "celery.app", "celery":  # the package keeps a name once it has fetched it
            host.patch(sys.modules[name], "shared_task", shared_task)
        host.vouch_for("celery.app", "celery.local", __name__)

    # What stands

    def apps(self) -> list[Any]:
        """Return the apps, without those that this batch replaces."""
        apps = self._host.owners(self._app_class)
        return [app for app in apps if app not in self.successors]

    @property
    def successors(self) -> dict[Any, Any]:
        """The app that this batch has built in the place of another, by that one."""
        return self._of_apps.successors

    def tasks_made_for(self, app: Any) -> dict[str, Any]:
        """Return the tasks that a rebuilt app had made, before it got its predecessor's table."""
        return self._of_apps.made_for_successors.get(app, {})

    def on(self, owner: Any, kind: type[Item]) -> list[Item]:
        """Return what is declared on an owner, as it will be once the batch has landed."""
        items = vars(owner).get(_TABLE, ())
        for tables in self._of_apps, self._of_shared:
            items = tables.installed.get(id(vars(owner)), items)
        return [item for item in items if type(item) is kind]

    def earlier_on(self, app: Any, kind: type[Item]) -> list[Item]:
        """Return what was declared on an app, or on the one that it replaces, before the batch."""
        old = next((old for old, new in self.successors.items() if new is app), app)
        return [item for item in vars(old).get(_TABLE, ()) if type(item) is kind]

    def standing(self) -> list[Declaration]:
        """Return the declarations of tasks, as they will be once the batch has landed."""
        owners = (*self.apps(), self._shared)
        return [each for owner in owners for each in self.on(owner, Declaration)]

    def _first_of(self, name: str, app: Any) -> Declaration | None:
        """Return the declaration that makes an app's task: of namesakes, the first."""
        own = (each for each in self.standing() if each.belongs_to(app))
        return next((each for each in own if each.name_in(app) == name), None)

    def scheduling_functions(self) -> set[tuple[str, str]]:
        return {each.caller for app in self.apps() for each in self.earlier_on(app, PeriodicTask)}

    # A batch

    def begin(self, edit: Edit) -> None:
        self.end()
        self._is_in_batch = True
        self.before = self.standing()
        self.reshaped = {
            function
            for aspect in ("signature", "name", "docstring", "async")
            for function in edit.changed_in(aspect)
        }
        decorated = {id(each) for declaration in self.before for each in declaration.functions()}
        for function in self.reshaped:
            if id(function) in decorated:
                edit.redecorate(function)

    def end(self) -> None:
        self._is_in_batch, self.before, self.reshaped = False, [], set()
        for tables in self._of_apps, self._of_shared:
            tables.installed, tables.successors, tables.made_for_successors = {}, {}, {}

    # The patches

    def _task(self, original: Any, app: Any, /, *args: Any, **options: Any) -> Any:
        return self._decorator(partial(original, app), app, args, options)

    def _decorator(
        self, original: Any, app: Any, args: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        if OPTION in options or args[1:] or (args and not callable(args[0])):
            return original(*args, **options)  # recorded already, or for Celery to reject

        def declare(function: Any) -> Any:
            declaration = Declaration(app, function, options)
            declaration.handle = self._handle_of_namesake(declaration)
            if declaration.handle is None:
                declaration.handle = original(**options, **{OPTION: declaration})(function)
                self._host.undo_if_rejected(self._withdraw, declaration)
            self._host.register(self._shared if app is None else app, _add, declaration)
            return declaration.handle

        return declare(args[0]) if args else declare

    def _handle_of_namesake(self, new: Declaration) -> Any:
        """In a batch, return what stands for the task of that name: it is updated in place."""
        if not (self._is_in_batch and self._host.is_reloading):
            return None
        for old in self.before:
            app = new.app or old.app
            if old.belongs_to(app) and old.name_in(app) == new.name_in(app):
                return old.handle
        return None

    def _withdraw(self, declaration: Declaration) -> None:
        declaration.is_withdrawn = True
        for app in self._host.owners(self._app_class):
            for name, task in list(app._tasks.items()):
                if declaration_of(task) is declaration:
                    del app._tasks[name]

    def _task_from_fun(self, original: Any, app: Any, function: Any, /, **options: Any) -> Any:
        """Make a task. Celery may have put that off until after its declaration was edited."""
        declaration = options.get(OPTION)
        if declaration is None:
            return original(app, function, **options)
        name = declaration.name_in(app)
        if name in app._tasks and self._is_in_batch and self._host.is_reloading:
            return app._tasks[name]  # Celery would take its old and new form for duplicates
        if not declaration.is_withdrawn:
            return original(app, function, **options)
        if successor := self._first_of(name, app):
            return successor.make_task(app)
        is_taken = name in app._tasks
        task = original(app, function, **options)
        if not is_taken:
            del app._tasks[name]
        return task

    def _register_task(self, original: Any, app: Any, /, *args: Any, **options: Any) -> Any:
        if self._host.is_reloading:
            self._host.undo_if_rejected(_restore, app.tasks, dict(app.tasks))
        task = original(app, *args, **options)
        self._host.register(app, _add, RegisteredTask(task))
        return task

    def _add_periodic_task(self, original: Any, app: Any, /, *args: Any, **kwargs: Any) -> Any:
        key, entry = app._sig_to_periodic_task_entry(*args, **kwargs)
        if not (self._is_in_batch and self._host.is_reloading):  # else it waits for the switch
            key = original(app, *args, **kwargs)
        code = sys._getframe(2).f_code
        self._host.register(app, _add, PeriodicTask(key, entry, (code.co_filename, code.co_name)))
        return key


def _restore(tasks: dict[str, Any], before: dict[str, Any]) -> None:
    for name, task in list(tasks.items()):
        if declaration_of(task) is None and name not in before:
            del tasks[name]
        elif declaration_of(task) is None:
            tasks[name] = before[name]


def declaration_of(task: Any) -> Declaration | None:
    found = vars(type(task)).get(OPTION)
    return found if type(found) is Declaration else None
