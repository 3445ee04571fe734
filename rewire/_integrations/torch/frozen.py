"""Names the graphs that TorchScript, `torch.export` and `torch.fx` have made of old code."""

from __future__ import annotations

import sys
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType
from weakref import ref

from rewire._integrations.libraries import derives_from, loaded
from rewire.extension import Plugin, raw_attributes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Edit, Host

# The private functions, since the public ones look for names in their callers' frames.
_MAKERS = (
    ("torch.jit._script", "_script_impl", "torch.jit.script"),
    ("torch.jit._trace", "_trace_impl", "torch.jit.trace"),
    ("torch.export._trace", "_export", "torch.export"),
    ("torch.fx._symbolic_trace", "Tracer.trace", "torch.fx"),
)


class FrozenGraphs(Plugin):
    """Tracks each graph with the functions and classes that it was made from."""

    def activate(self, host: Host) -> None:
        self._graphs: list[tuple[ref[Any], str, list[Any]]] = []
        self._depth = 0
        for module, path, maker in _MAKERS:
            host.when_imported(module, partial(self._patch, host, path, maker))

    def _patch(self, host: Host, path: str, maker: str, module: Any) -> None:
        owner, _, name = path.rpartition(".")
        holder = getattr(module, owner) if owner else module
        if hasattr(holder, name):
            host.wrap(holder, name, partial(self._make, maker, bool(owner)))

    def _make(
        self, maker: str, is_method: bool, original: Any, /, *args: Any, **kwargs: Any
    ) -> Any:
        if "_frames_up" in kwargs:
            kwargs["_frames_up"] += 2  # this frame and that of the wrapper
        self._depth += 1
        try:
            graph = original(*args, **kwargs)
        finally:
            self._depth -= 1
        source = next(iter([*args[is_method:], *kwargs.values()]))
        if not self._depth and (sources := _definitions_in(source)):
            with suppress(TypeError):  # it allows no weak references
                self._graphs = [each for each in self._graphs if each[0]() is not None]
                self._graphs.append((ref(graph), maker, sources))
        return graph

    def begin(self, edit: Edit) -> None:
        self._older = self._graphs[:]
        if self._older:
            _forget_scripts()
        for held, _, sources in self._older:
            if held() is not None and edit.affects(sources[0]):
                edit.redecorate(sources[0])

    def finish(self, edit: Edit) -> None:
        from rewire.extension import Calls

        replaced = {id(old) for each in edit.modules for old, _ in each.rebound.values()}
        for held, maker, sources in self._older:
            if (graph := held()) is not None and id(graph) not in replaced:
                if cause := edit.outdates(Calls(*sources)):
                    reason = f"stale: what `{maker}` has made of it goes on with the old `{cause}`"
                    advice = "have the program make it again, or restart the program"
                    edit.note(sources[0], reason, advice, code="torch-frozen-graph")


def _definitions_in(source: Any) -> list[Any]:
    """List the functions and classes behind a function or module, with a function first."""
    if type(source) is MethodType:
        return [source.__func__, *_definitions_in(source.__self__)]
    if derives_from(type(source), sys.modules["torch"].nn.Module):
        classes = list(dict.fromkeys(type(each) for each in source.modules()))
        forwards = [cls.forward for cls in classes]
    elif derives_from(type(source), type):
        classes, forwards = [source], list(raw_attributes(source).values())
    else:
        classes, forwards = [], [source]
    members = (value for cls in classes for value in raw_attributes(cls).values())
    exported = (each for each in members if "_torchscript_modifier" in raw_attributes(each))
    functions = [each for each in (*forwards, *exported) if type(each) is FunctionType]
    functions.sort(key=lambda each: str(each.__module__).startswith("torch."))
    return [*functions, *classes] if functions else []


def _forget_scripts() -> None:
    """Have TorchScript read the source again. It would give the old result for a known function."""
    loaded("torch.jit._state", "_jit_caching_layer").clear()
    loaded("torch.jit._recursive", "concrete_type_store").type_store.clear()
