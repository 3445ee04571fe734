"""Gives the live modules of equinox new layers, in the state of their optimizers too."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary, ref

from rewire._integrations.libraries import loaded, require

if TYPE_CHECKING:
    from rewire.extension import ClassAdapter, ConstructorEdit, Edit, Host


class Equinox:
    """Tracks the functions that flatten each class, since jax lets none be registered twice."""

    def __init__(self, host: Host, equinox: Any) -> None:
        home = sys.modules["equinox._module._module"]
        require(home, "generate_flatten_functions", "_module_info", "_currently_initialising")
        self.base = equinox.Module
        self.jitted = [loaded("equinox._jit", "_JitWrapper")]
        self._home = home
        self._flatteners: WeakKeyDictionary[type, list[ref[Any]]] = WeakKeyDictionary()
        host.wrap(home, "generate_flatten_functions", self._generate)

    def _generate(self, original: Any, cls: type, fields: Any) -> Any:
        functions = original(cls, fields)
        self._flatteners.setdefault(cls, list(map(ref, functions)))
        return functions

    def class_adapters(self) -> list[ClassAdapter]:
        from rewire._integrations.jax.equinox_classes import ModuleAdapter

        return [ModuleAdapter(self._home, self._flatteners)]

    def left_behind(self, change: ConstructorEdit) -> list[str]:
        return []  # a field that is gone leaves the tree

    def add_attributes(self, edit: Edit, change: ConstructorEdit) -> None:
        in_optimizers = _ids_in_optimizers(edit, self.base)
        is_filtered = all(_leaf_kinds(each) == {True} for each in change.instances)
        has_arrays = any(True in _leaf_kinds(each) for each in change.instances)
        for module in filter(_is_concrete, change.instances):
            kinds, twin = _leaf_kinds(module), object.__new__(type(module))
            vars(twin).update(vars(module))
            renamed = {
                n: vars(module)[old] for n, old in change.renamed.items() if old in vars(module)
            }
            vars(twin).update(renamed)
            self._home._currently_initialising.add(twin)
            try:
                change.assign(module, [n for n in change.added if n not in renamed], twin)
            finally:
                self._home._currently_initialising.remove(twin)
            edit.protect(vars(module))
            for name in (name for name in change.added if name in vars(twin)):
                options = type(module).__dataclass_fields__[name].metadata
                value = vars(twin)[name]
                if name not in renamed:
                    value = (options.get("converter") or _same)(value)
                if name in renamed or options.get("static"):
                    pass
                elif id(module) in in_optimizers:
                    value = _mapped(value, sys.modules["jax"].numpy.zeros_like, _nothing)
                elif has_arrays and True not in kinds:  # the static half of a partition
                    value = _mapped(value, _nothing, _same)
                elif kinds == {True} and not is_filtered:  # its other half
                    value = _mapped(value, _same, _nothing)
                vars(module)[name] = value


def _is_concrete(module: Any) -> bool:
    """Tell it from one that a trace has left behind."""
    jax = sys.modules["jax"]
    leaves = jax.tree_util.tree_leaves(vars(module))
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _same(leaf: Any) -> Any:
    return leaf


def _nothing(leaf: object) -> None:
    return None


def _mapped(tree: Any, for_arrays: Any, for_others: Any) -> Any:
    is_array, tree_map = sys.modules["equinox"].is_array, sys.modules["jax"].tree_util.tree_map
    return tree_map(lambda leaf: (for_arrays if is_array(leaf) else for_others)(leaf), tree)


def _leaf_kinds(module: Any) -> set[bool]:
    """Tell for the leaves of a module whether they are arrays."""
    fields = type(module).__dataclass_fields__
    parts = [
        v for n, v in vars(module).items() if n in fields and not fields[n].metadata.get("static")
    ]
    leaves = sys.modules["jax"].tree_util.tree_leaves(parts)
    return set(map(sys.modules["equinox"].is_array, leaves))


def _ids_in_optimizers(edit: Edit, base: type) -> set[int]:
    """Find the modules that only give their shape to the moments that optax keeps."""
    found: set[int] = set()

    def visit(node: object) -> bool:
        found.update([id(node)] if isinstance(node, base) else [])
        return False

    states = {cls for cls in tuple.__subclasses__() if str(cls.__module__).startswith("optax.")}
    if states:
        held = [each for each in edit.instances(tuple) if type(each) in states]
        sys.modules["jax"].tree_util.tree_leaves(held, visit)
    return found
