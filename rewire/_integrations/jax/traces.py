"""Has jax trace again whatever ran an edited function or read an edited value.

Whatever contains such a trace is traced again too, and all other compiled code is kept. In a
process that has `torch.compile`, no calls are recorded, so every edit counts.
"""

from __future__ import annotations

import sys
from _thread import _local as local
from types import FunctionType
from weakref import WeakKeyDictionary, WeakSet

from rewire._integrations.libraries import loaded
from rewire.extension import Calls, Plugin, raw_attributes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from types import FrameType
    from typing import Any

    from rewire.extension import Edit, Host


# These keep a trace only in the caches that are known here.
_KNOWN_CALLERS = ("jax._src.pjit", "jax._src.lax.control_flow.", "jax._src.ad_checkpoint")
_TRANSFORMS = ("jax", "jaxlib", "equinox", "flax")


class _Trace:
    """What ran while jax traced one function, for any arguments."""

    def __init__(self) -> None:
        self.calls = Calls()
        self.inner: WeakSet[_Trace] = WeakSet()
        """The traces that it contains. For one that was cached, none of its code ran."""
        self.is_staged_out = False


class _Stack(local):
    """The traces that are under way in one thread."""

    def __init__(self) -> None:
        self.traces: list[_Trace] = []


class Traces(Plugin):
    """Records the calls under each trace, and empties the caches of those that a batch outdates.

    One function can be taken out of the caches of `jit`, `checkpoint` and control flow.
    For a trace that is kept anywhere else, such as a custom derivative's, all caches are emptied.
    """

    def activate(self, host: Host) -> None:
        from jax._src import ad_checkpoint, pjit, source_info_util, traceback_util
        from jax._src.interpreters import partial_eval

        self._traces: WeakKeyDictionary[Any, _Trace] = WeakKeyDictionary()
        self._elsewhere = _Trace()
        self._stack = _Stack()
        self._commits = 0
        # A program that is older than rewire may have traced anything.
        self._has_unseen_traces = bool(loaded("jax._src.xla_bridge", "_backends"))
        self._caches: list[Any] = [
            getattr(partial_eval, "trace_to_jaxpr", None),
            getattr(pjit, "_infer_params_cached", None),
            getattr(ad_checkpoint, "_trace_to_jaxpr", None),
        ]
        host.wrap(partial_eval, "trace_to_jaxpr_dynamic", self._trace_elsewhere)
        if all(hasattr(cache, "evict_weakref") for cache in self._caches):
            host.wrap(partial_eval, "trace_to_jaxpr", self._trace_function)
            for name in ("evict_weakref", "cache_clear", "cache_info", "cache_keys"):
                setattr(partial_eval.trace_to_jaxpr, name, getattr(self._caches[0], name))
            host.wrap(pjit, "_infer_params", self._look_up)
            host.wrap(ad_checkpoint, "_trace_to_jaxpr", self._look_up)
            host.wrap(pjit, "jit_trace", self._stage_out)
        host.judge_errors(_pause_outside_the_trace)
        for package in (traceback_util, source_info_util):  # errors and profiles show the user's
            package.register_exclusion(sys.modules["rewire"].__path__[0])

    def _trace_of(self, function: Any) -> _Trace:
        try:
            return self._traces.get(function) or self._traces.setdefault(function, _Trace())
        except TypeError:  # it cannot be hashed or referred to weakly, and so is not cached
            return _Trace()

    def _run(self, trace: _Trace, call: Callable[[], Any], *inputs: object) -> Any:
        stack = self._stack.traces
        if stack:
            stack[-1].inner.add(trace)
        stack.append(trace)
        try:
            with trace.calls.recording(*inputs):
                return call()
        finally:
            stack.pop()

    def _trace_function(self, original: Any, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        caller = sys._getframe(2).f_globals["__name__"]
        trace = self._trace_of(function) if caller.startswith(_KNOWN_CALLERS) else self._elsewhere
        while True:
            commits = self._commits
            traced = self._run(trace, lambda: original(function, *args, **kwargs), function, args)
            if commits == self._commits or self._stack.traces:
                return traced
            self._evict(self._within(trace))  # it may have run code from before and after a save

    def _trace_elsewhere(self, original: Any, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        return self._run(self._elsewhere, lambda: original(function, *args, **kwargs), function)

    def _look_up(self, original: Any, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if stack := self._stack.traces:
            stack[-1].inner.add(self._trace_of(function))
        return original(function, *args, **kwargs)

    def _stage_out(self, original: Any, jitted: Any, /, *args: Any, **kwargs: Any) -> Any:
        self._trace_of(jitted._fun).is_staged_out = True
        return original(jitted, *args, **kwargs)

    def begin(self, edit: Edit) -> None:
        for function in edit.changed_in("signature"):  # `jit` has looked up its static arguments
            if _is_transformed(edit, function):
                edit.redecorate(function)
        if not edit.only_bodies and (outdated := self._outdated(edit)):
            self._evict(outdated)  # the statements of the batch may call them
            edit.on_rollback(self._evict, outdated)

    def finish(self, edit: Edit) -> None:
        for function in edit.changed_in("signature"):
            if _is_transformed(edit, function):
                edit.settle(function)
        outdated = self._outdated(edit)
        edit.on_commit(self._commit, outdated)
        for function, trace in list(self._traces.items()):
            if trace in outdated and trace.is_staged_out:
                _name_compiled(edit, function, outdated[trace])

    def _commit(self, outdated: Iterable[_Trace]) -> None:
        self._commits += 1
        self._has_unseen_traces = False
        self._evict(outdated)

    def _outdated(self, edit: Edit) -> dict[_Trace, str]:
        traces = [self._elsewhere, *list(self._traces.values())]
        found = {t: cause for t in traces if t.calls and (cause := edit.outdates(t.calls))}
        if self._has_unseen_traces:
            found.setdefault(self._elsewhere, "code")
        count = 0
        while count < (count := len(found)):
            for trace in traces:
                for inner in list(trace.inner):
                    if inner in found:
                        found.setdefault(trace, found[inner])
        return found

    def _within(self, trace: _Trace) -> list[_Trace]:
        found = [trace]
        for each in found:
            found += [inner for inner in list(each.inner) if inner not in found]
        return [each for each in found if each.calls]

    def _evict(self, outdated: Iterable[_Trace]) -> None:
        chosen = set(outdated)
        if self._elsewhere in chosen:
            sys.modules["jax"].clear_caches()
        elif chosen:
            for function in [f for f, trace in list(self._traces.items()) if trace in chosen]:
                for cache in self._caches:
                    cache.evict_weakref(function)
            clear_fast_paths()


def _is_transformed(edit: Edit, function: FunctionType) -> bool:
    homes = (str(type(wrapper).__module__) for wrapper in edit.wrappers(function))
    return any(home.partition(".")[0] in _TRANSFORMS for home in homes)


def _pause_outside_the_trace(frame: FrameType) -> bool | None:
    """Let an error leave the trace, which can then be made again from its start."""
    return None if loaded("jax._src.core", "trace_state_clean")() else False


def clear_fast_paths() -> None:
    """Send the next call of each jitted function through Python, where its caches still are."""
    for name in ("_cpp_pjit_cache_fun_only", "_cpp_pjit_cache_explicit_attributes"):
        cache = loaded("jax._src.pjit", name)
        cache.clear()
    type(cache).clear_all()


def _name_compiled(edit: Edit, function: Any, cause: str) -> None:
    """Name what `.lower().compile()` has made, which no cache stands before."""
    while type(function) is not FunctionType and function is not None:
        function = raw_attributes(function).get("__wrapped__") or getattr(function, "func", None)
    if function and edit.instances(sys.modules["jax.stages"].Compiled):
        reason = f"stale: what was compiled from it ahead of time goes on with the old `{cause}`"
        advice = "have the program call `.lower(...).compile()` again, or restart it"
        edit.note(function, reason, advice, code="jax-compiled")
