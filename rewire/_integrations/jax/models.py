"""Has the live modules of flax's nnx and of equinox follow their classes."""

from __future__ import annotations

import sys

from rewire._integrations.jax.traces import clear_fast_paths
from rewire._integrations.libraries import derives_from, loaded
from rewire._integrations.turnstile import Turnstile
from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import ClassAdapter, Edit, Host

_SECONDS_FOR_A_STEP = 30.0
_SECONDS_BETWEEN_STEPS = 0.25


class Models(Plugin):
    """Keeps the arguments of modules, and holds jitted calls back while their layers change.

    Such a call takes a module apart and puts it together again, in the shape that it had.
    """

    def activate(self, host: Host) -> None:
        self._host = host
        self._turnstile = Turnstile(host)
        self._libraries: list[Any] = []
        host.when_imported("flax.nnx", self._meet_nnx)
        host.when_imported("equinox", self._meet_equinox)

    def _meet_nnx(self, nnx: Any) -> None:
        from rewire._integrations.jax.nnx import Nnx

        self._meet(Nnx(self._host, nnx))

    def _meet_equinox(self, equinox: Any) -> None:
        from rewire._integrations.jax.equinox import Equinox

        self._meet(Equinox(self._host, equinox))

    def _meet(self, library: Any) -> None:
        host = self._host
        host.wrap(library.base, "__setattr__", self._set_attribute)
        for jitted in library.jitted:
            host.wrap(jitted, "__call__", self._turnstile.serve)
        if not self._libraries:
            host.wrap(sys.modules["jax._src.pjit"], "_infer_params", self._turnstile.serve)
        self._libraries.append(library)

    def _set_attribute(self, original: Any, module: object, name: str, value: object) -> None:
        self._host.keep_arguments(module, _is_heavy, _is_a_seed)
        original(module, name, value)

    def class_adapters(self) -> list[ClassAdapter]:
        adapters = [adapter for each in self._libraries for adapter in each.class_adapters()]
        if base := loaded("flax.linen", "Module"):
            from rewire._integrations.jax.linen import LinenAdapter

            adapters.append(LinenAdapter(base))
        return adapters

    def begin(self, edit: Edit) -> None:
        for library in self._libraries:
            edit.take_over_constructors(library.base)
        has_methods = any("." in each.__qualname__ for each in edit.changed)
        if self._turnstile.is_in_use and (has_methods or not edit.only_bodies):
            self._turnstile.close(edit, _SECONDS_FOR_A_STEP, lambda: False)
            clear_fast_paths()
            self._turnstile.await_a_caller(_SECONDS_BETWEEN_STEPS)

    def finish(self, edit: Edit) -> None:
        for library in self._libraries:
            for change in edit.constructors(library.base):
                _update(edit, change, library)

    def hear(self, reload: Any) -> None:
        self._turnstile.open()


def _update(edit: Edit, change: Any, library: Any) -> None:
    advice = "make the model anew, or restart the program"
    if change.added and change.instances:
        try:
            library.add_attributes(edit, change)
        except LookupError as error:
            reason = f"live modules cannot get `{change.added[0]}`: {error}"
            edit.refuse(reason, "keep it in an attribute from the start, or restart the program")
    for name in (*change.edited, *library.left_behind(change)):
        if any(_has_arrays(vars(each).get(name)) for each in change.instances):
            reason = "live modules keep the old one, with the weights or other arrays in it"
            change.note(name, reason, advice, code="jax-kept-weights")
    if change.other_line and change.instances:
        reason = "modules that were made before this edit have not run this statement as it is now"
        change.note(None, reason, advice, code="jax-old-module")
    change.settle()


def _has_arrays(value: object) -> bool:
    jax = sys.modules["jax"]
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree_util.tree_leaves(value))


def _is_a_seed(argument: Any) -> bool:
    jax = sys.modules["jax"]
    if not isinstance(argument, jax.Array) or isinstance(argument, jax.core.Tracer):
        return derives_from(type(argument), loaded("flax.nnx", "Rngs"))
    is_raw_key = (argument.shape, str(argument.dtype)) == ((2,), "uint32")
    return is_raw_key or bool(jax.dtypes.issubdtype(argument.dtype, jax.dtypes.prng_key))


def _is_heavy(argument: object) -> bool:
    bases = loaded("flax.nnx", "Module"), loaded("equinox", "Module"), loaded("numpy", "ndarray")
    is_large = any(derives_from(type(argument), base) for base in bases)
    return is_large or (isinstance(argument, sys.modules["jax"].Array) and not _is_a_seed(argument))
