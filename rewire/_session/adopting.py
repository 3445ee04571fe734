"""Finds the watched files that have run without rewire, has them adopted, and tells the user."""

from __future__ import annotations

import sys
from _frozen_importlib_external import SourceFileLoader
from _thread import RLock
from _weakref import ref

from rewire._integrations import COMPILERS_BY_LOADER
from rewire._loading import links, registry
from rewire._loading.hook import (
    MAX_SOURCE_BYTES,
    modules_loaded_past_the_hook,
    names_of,
    source_file_of,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from types import ModuleType
    from typing import Any

    from rewire._adopt import Candidate, ModuleAdoption, Outcome
    from rewire._loading.hook import Hook
    from rewire._session.reports import Reports

_MOST_NAMES = 8
_RUN_AS_A_SCRIPT = "`runpy.run_path` ran it, which keeps no module and reads it anew at each call"


class Adopting:
    """Keeps the modules that wait to be adopted, and adopts them on request.

    `watch` has a file watched as it is on disk, and `baseline` returns what it held then.
    `give_up` takes a file that cannot be reloaded, and the reason.
    """

    def __init__(
        self,
        hook: Hook,
        reports: Reports,
        *,
        watch: Callable[[str], None],
        baseline: Callable[[str], bytes],
        give_up: Callable[[str, str], None],
    ) -> None:
        self.has_other_compilers = False
        self._hook, self._reports = hook, reports
        self._watch, self._baseline, self._give_up = watch, baseline, give_up
        # By the module's id: the module, its real path, and whether the baseline is what it ran.
        self._waiting: dict[int, tuple[ref[ModuleType], str, bool]] = {}
        self._scripts: dict[str, str] = {}
        self._not_compiling: set[str] = set()
        self._making_plain_functions: list[ModuleAdoption] = []
        self._lock = RLock()

    def expect(self, module: ModuleType | None, file: str, path: str) -> None:
        """Keep the source of a module, or with None of a script, that another loader will run."""
        self._watch(path)
        if module is None:
            self._give_up(path, _RUN_AS_A_SCRIPT)
            self._scripts[file] = path
        else:
            self._waiting[id(module)] = ref(module), path, True

    def look_for_modules(self) -> None:
        """Have the modules wait that should be watched and are not."""
        selector = self._hook.selector
        for module, file in modules_loaded_past_the_hook():
            if id(module) not in self._waiting and selector.decide(file)[0]:
                if not _is_watched(module, path := selector.real_path(file)):
                    self._watch(path)
                    self._waiting[id(module)] = ref(module), path, False

    def adopt_waiting(self, *, announce: bool = False) -> tuple[list[str], list[str]]:
        """Return the names of those that stay plain, and the files that have edits to be applied.

        With `announce`, the log lists the modules, and otherwise only what needs a warning.
        """
        if not (self._waiting or self._scripts):
            return [], []
        with self._lock:
            self._find_running_scripts()
            refusals: dict[str, str] = {}
            outdated = []
            if candidates := self._candidates(refusals):
                from rewire._adopt import adopt

                outcome = adopt(candidates)
                self._report(outcome, refusals, announce)
                self._making_plain_functions += [
                    each for each in outcome.adopted if each.makes_plain_functions
                ]
                outdated = [each.path for each in outcome.adopted if each.is_edited]
        # A script is named only if it is saved, since it cannot help being first.
        names = [name for name in refusals if name not in registry.SCRIPT_NAMES]
        for reason in dict.fromkeys(refusals[name] for name in names if announce):
            listed = _some_of(name for name in names if refusals[name] == reason)
            self._reports.notice("warning", f"edits will not land in {listed}, because {reason}")
        return names, outdated

    def before_batch(self) -> None:
        """Adopt what waits, and what has been defined by plain calls that could not be changed."""
        self.adopt_waiting()
        if self._making_plain_functions:
            from rewire._adopt import catch_up

            catch_up(self._making_plain_functions)

    def _find_running_scripts(self) -> None:
        """Have a script wait while it runs, since `run_path` keeps it in `sys.modules` so long."""
        if not self._scripts:
            return
        for module, file in modules_loaded_past_the_hook():
            if path := self._scripts.pop(file, None):
                self._waiting.setdefault(id(module), (ref(module), path, False))

    def _candidates(self, refusals: dict[str, str]) -> list[Candidate]:
        found = []
        for key, (held, path, is_imported_source) in list(self._waiting.items()):
            module = held()
            namespace = names_of(module)
            if module is not None and "__builtins__" not in namespace:
                continue  # it has not run yet, as one that is loaded lazily
            del self._waiting[key]
            if _is_watched(module, path):
                continue
            source, loader = self._source_of(path), namespace.get("__loader__")
            rewriting, reason = self._rewriting_for(loader), None
            if module is None:
                reason = "another loader ran it, and its module is gone"
            elif rewriting is None:
                reason = f"it is loaded by {type(loader).__name__}, which rewire cannot repeat"
            elif source is None:
                reason = "its file is gone"
            elif len(source) > MAX_SOURCE_BYTES:
                reason = f"it is larger than {MAX_SOURCE_BYTES // 1024**2} MiB"
            else:
                from rewire._adopt import Candidate

                self.has_other_compilers |= rewriting.compiler is not None
                found.append(Candidate(namespace, path, source, rewriting, is_imported_source))
            if reason:
                self._give_up(path, reason)
                refusals |= {_name_in(namespace): reason} if module else {}
        return found

    def _source_of(self, path: str) -> bytes | None:
        try:
            current = self._hook.overlay.read(path)
        except OSError:
            return None
        return current if path in self._not_compiling else self._baseline(path)

    def _rewriting_for(self, loader: Any) -> registry.Rewriting | None:
        """Say how to get a module's code from its source. None if only its loader could."""
        from functools import partial
        from importlib import import_module

        kind = type(loader)
        own = {
            name
            for name in ("exec_module", "get_code", "get_data", "source_to_code")
            if getattr(kind, name, None) is not getattr(SourceFileLoader, name)
        }
        if loader is None or isinstance(loader, type) or not own:  # a class runs no file
            return self._hook.rewriting
        if target := COMPILERS_BY_LOADER.get(f"{kind.__module__}.{kind.__qualname__}"):
            compiler = partial(import_module(target).compile_source, loader)
        elif (
            issubclass(kind, SourceFileLoader) and "source_to_code" in own and "get_data" not in own
        ):
            compiler = loader.source_to_code
        else:
            return None
        # A running call would go on in code that Python's own compiler has made.
        return registry.Rewriting(live_loops=False, compiler=compiler)

    def _report(self, outcome: Outcome, refusals: dict[str, str], announce: bool) -> None:
        from rewire._adopt import NotAdoptable

        for candidate, error in outcome.refused:
            reason = str(error)
            if isinstance(error, SyntaxError):
                reason = f"it does not compile: {error.msg} in line {error.lineno}"
                self._try_again_at_the_next_save(candidate)
            elif not isinstance(error, NotAdoptable):
                reason = "rewire failed to adopt it"
                self._reports.notice("error", reason, candidate.path, error=error)
            self._give_up(candidate.path, reason)
            refusals[_name_in(candidate.namespace)] = reason
        names = [_name_in(each.namespace) for each in outcome.adopted]
        if announce and (modules := [name for name in names if name not in registry.SCRIPT_NAMES]):
            self._reports.notice("info", f"adopted {_some_of(modules)}")
        if announce and outcome.running:
            calls = _some_of(f"`{code.co_qualname}`" for code in outcome.running)
            text = f"these calls were already running, and keep their code until they end: {calls}"
            self._reports.notice("info", text)
        for adoption in outcome.adopted:
            if text := _on_unapplied_edits(adoption):
                line = next((line for _, line in adoption.unapplied), 0)
                self._reports.notice("warning", text, adoption.outline.filename, line)

    def _try_again_at_the_next_save(self, candidate: Candidate) -> None:
        self._not_compiling.add(candidate.path)
        for module, _ in modules_loaded_past_the_hook():
            if names_of(module) is candidate.namespace:
                self._waiting[id(module)] = ref(module), candidate.path, False

    def name_running_workers(self) -> None:
        """Warn of the children that `multiprocessing` has started before there was a session."""
        children = names_of(sys.modules.get("multiprocessing.process")).get("_children")
        # Asking whether they are alive would reap them, which is the program's business.
        if type(children) is set and (pids := sorted(str(each.pid) for each in children.copy())):
            text = f"worker processes that have started already keep their code: {_some_of(pids)}"
            self._reports.notice("warning", text)

    def after_fork(self) -> None:
        self._lock = RLock()


def _is_watched(module: ModuleType | None, path: str) -> bool:
    namespace = names_of(module)
    may_have_moved = links.is_followed(source_file_of(module) or "")
    known = registry.modules() if may_have_moved else registry.modules_at(path)
    return any(each.namespace is namespace for each in known)


def _name_in(namespace: dict[str, Any]) -> str:
    return str(namespace.get("__name__"))


def _on_unapplied_edits(adoption: ModuleAdoption) -> str:
    """Say what still differs from a file that was edited after its import."""
    parts = []
    if differing := [f"`{name}` (line {line})" for name, line in adoption.unapplied if line]:
        parts.append(f"{_some_of(differing)} may not be as the file says")
    if gone := [f"`{name}`" for name, line in adoption.unapplied if not line]:
        parts.append(f"the imported code of {_some_of(gone)} stays")
    elif adoption.has_deletions:
        parts.append("what its deleted statements did stays")
    if adoption.may_hide_edits:
        parts.append("an edit outside the bodies of its functions cannot be seen")
    if not parts:
        return ""
    advice = "edit such a statement again to run it, or restart the program"
    return f"this file was written after its import: {', and '.join(parts)}; {advice}"


def _some_of(names: Iterable[str]) -> str:
    unique = list(dict.fromkeys(names))
    more = len(unique) - _MOST_NAMES
    return ", ".join(unique[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")
