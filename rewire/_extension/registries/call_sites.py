"""Finds where in the watched sources a call comes from: the statements that led to it."""

from __future__ import annotations

import sys
from itertools import count
from weakref import WeakKeyDictionary, WeakSet, WeakValueDictionary, ref

from rewire._bytecode import shapes
from rewire._loading import registry

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CellType, CodeType, FrameType

    from rewire._loading.registry import LoadedModule

next_serial = count().__next__


class Run:
    """Stands for one run of a module's body, or one call of a function."""

    def __init__(self, module: LoadedModule, caller: Site | None, descriptor: str | None) -> None:
        self.module = ref(module)
        self.caller = caller
        self.descriptor = descriptor  # of the function
        # Kept only if the call registers something: an edit's statements will need its variables.
        self.frame: FrameType | None = None
        self.cells: dict[str, CellType] | None = None
        self.serial = next_serial()
        self.sites: WeakSet[Site] = WeakSet()
        self.is_edited = False  # from then on its statements did not run in the order of its lines


class Site:
    """Stands for a statement in a run. Its line is kept up to date through edits."""

    def __init__(self, run: Run, line: int, fragment: CodeType | None = None) -> None:
        self.run = run
        self.line = line
        self.fragment = fragment  # the code, if a reload runs it
        self.serial = next_serial()
        run.sites.add(self)

    def chain(self) -> list[Site]:
        """Return this site and its callers, up to a top-level statement but not its importer."""
        caller = self.run.caller if self.run.descriptor else None
        return [self, *(caller.chain() if caller else ())]

    def position(self) -> tuple[int, ...]:
        """Return a key that sorts as a fresh start would run the statements."""
        run = self.run
        outer = run.caller.position() if run.caller else ()
        return (*outer, run.serial, self.line if run.is_edited else 0)


class CallSites:
    """Reads the site of a call off the stack, and knows the runs that have sites."""

    def __init__(self) -> None:
        self.stand_ins: dict[int, Run] = {}  # by the id of code that runs a part of a call
        self._modules: WeakValueDictionary[int, LoadedModule] = WeakValueDictionary()
        self._bodies: WeakKeyDictionary[LoadedModule, Run] = WeakKeyDictionary()
        self._calls: WeakValueDictionary[object, Run] = WeakValueDictionary()
        for module in registry.modules():
            self._modules[id(module.namespace)] = module
        registry.on_load.append(self._loaded)
        self._site_from(sys._getframe())  # the imports that are under way

    def close(self) -> None:
        registry.on_load.remove(self._loaded)

    def runs(self) -> list[Run]:
        return [*self._bodies.values(), *self._calls.values()]

    def here(self) -> Site | None:
        """Return the watched statement that has led to this call."""
        return self._site_from(sys._getframe(1), keep=True)

    def of_statement(self, module: LoadedModule, line: int) -> Site:
        """Return a site for a top-level statement that has run unseen."""
        return Site(self._bodies.setdefault(module, Run(module, None, None)), line)

    def _loaded(self, module: LoadedModule) -> None:
        self._modules[id(module.namespace)] = module
        self._site_from(sys._getframe())

    def _site_from(
        self, frame: FrameType | None, inner: CodeType | None = None, *, keep: bool = False
    ) -> Site | None:
        # What lies beyond the machinery of a reload is whoever asked for it.
        while frame and not str(frame.f_globals.get("__name__")).startswith("rewire._apply."):
            module = self._modules.get(id(frame.f_globals))
            if module and (run := self._run_of(module, frame, inner, keep)):
                code = frame.f_code
                return Site(run, frame.f_lineno or 0, None if shapes.label(code) else code)
            frame = frame.f_back
        return None

    def _run_of(
        self, module: LoadedModule, frame: FrameType, inner: CodeType | None, keep: bool
    ) -> Run | None:
        code = frame.f_code
        if code.co_name == "<module>" and code.co_filename == module.filename:
            if module not in self._bodies:
                self._bodies[module] = Run(module, self._site_from(frame.f_back), None)
            return self._bodies[module]
        label = shapes.label(code)
        if label is None:
            return self.stand_ins.get(id(code))
        if inner and inner is not code and inner.co_qualname == code.co_qualname:
            return None  # an old version, which has only forwarded the call
        caller = self._site_from(frame.f_back, code, keep=keep)
        # The id of a frame that was not kept may have gone to another.
        key = id(frame), label, caller and (caller.run.serial, caller.line)
        run = self._calls.get(key)
        if run is None:
            run = self._calls[key] = Run(module, caller, label[1])
        if keep:
            run.frame = frame
        return run
