"""Adds layers to the live modules of flax's nnx, and their state to its optimizers."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any
from weakref import ref

from rewire._integrations.libraries import derives_from

if TYPE_CHECKING:
    from rewire.extension import ClassAdapter, ConstructorEdit, Edit, Host


class Nnx:
    """Tracks which model each optimizer was made for, which the optimizer itself does not."""

    def __init__(self, host: Host, nnx: Any) -> None:
        self._nnx = nnx
        self.base = nnx.Module
        transforms = vars(sys.modules["flax.nnx.transforms.compilation"])
        names = ("JitWrapped", "SimpleJitWrapped", "SimpleJitPartialWrapped")
        self.jitted = [transforms[name] for name in names if name in transforms]
        self._optimizers: list[tuple[ref[Any], ref[Any]]] = []
        host.wrap(nnx.Optimizer, "__init__", self._construct_optimizer)

    def _construct_optimizer(self, original: Any, made: Any, /, *args: Any, **kwargs: Any) -> None:
        original(made, *args, **kwargs)
        model = args[0] if args else kwargs["model"]
        if derives_from(type(model), self.base):
            self._optimizers = [pair for pair in self._optimizers if pair[0]() is not None]
            self._optimizers.append((ref(made), ref(model)))

    def class_adapters(self) -> list[ClassAdapter]:
        return []

    def left_behind(self, change: ConstructorEdit) -> list[str]:
        return [name for name in change.removed if name not in change.renamed.values()]

    def add_attributes(self, edit: Edit, change: ConstructorEdit) -> None:
        for module in change.instances:
            if not module._pytree__state.trace_state.is_valid():
                continue  # a trace has left it behind
            edit.protect(vars(module))
            for name, former in change.renamed.items():
                if former in vars(module):
                    setattr(module, name, vars(module)[former])
                    edit.on_commit(vars(module).pop, former)
            added = [name for name in change.added if name not in vars(module)]
            # The statements get copies, since they may initialise what they can get at.
            twin = self._nnx.clone(module) if any(map(change.reads, added)) else _shallow(module)
            change.assign(module, added, twin)
            for name in (name for name in added if name in vars(twin)):
                self._copy_mode(module, value := vars(twin)[name])
                is_data = twin._pytree__nodes.get(name, False)
                setattr(module, name, self._nnx.data(value) if is_data else value)
        edit.on_commit(self._extend_optimizers, change.instances, change.renamed)

    def _copy_mode(self, module: Any, layer: Any) -> None:
        """Put a new layer in evaluation mode, if the layers that have a mode are in it."""
        inner = (vars(each) for _, each in self._nnx.iter_modules(module))
        modes = [
            each[n] for each in inner for n in ("deterministic", "use_running_average") if n in each
        ]
        if modes and all(modes) and derives_from(type(layer), self.base):
            layer.eval()

    def _extend_optimizers(self, modules: list[Any], renamed: dict[str, str]) -> None:
        """Give each optimizer a state for the new weights, without which its next update fails."""
        nnx = self._nnx
        for optimizer, model in [(first(), second()) for first, second in self._optimizers]:
            if optimizer is not None and model is not None:
                if any(each is m for _, each in nnx.iter_modules(model) for m in modules):
                    fresh = nnx.Optimizer(model, optimizer.tx, wrt=optimizer.wrt).opt_state
                    optimizer.opt_state = self._merged(optimizer.opt_state, fresh, renamed)

    def _merged(self, live: Any, fresh: Any, renamed: dict[str, str]) -> Any:
        tree = sys.modules["jax"].tree_util

        def is_variable(value: object) -> bool:
            return isinstance(value, self._nnx.Variable)

        old = {_names(path): leaf for path, leaf in tree.tree_leaves_with_path(live, is_variable)}

        def kept(path: Any, new: Any) -> Any:
            former = tuple(renamed.get(name, name) for name in _names(path))
            return old.get(_names(path), old.get(former, new))

        return tree.tree_map_with_path(kept, fresh, is_leaf=is_variable)


def _names(path: Any) -> tuple[str, ...]:
    return tuple(str(getattr(key, "key", key)) for key in path)


def _shallow(module: Any) -> Any:
    twin = object.__new__(type(module))
    vars(twin).update(vars(module))
    return twin
