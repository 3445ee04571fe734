"""Keeps watched functions traceable for `torch.compile`, and drops what it made of old code."""

from __future__ import annotations

import marshal
from functools import partial
from weakref import ref

from rewire._integrations.libraries import loaded, require
from rewire._integrations.turnstile import Turnstile
from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CodeType
    from typing import Any

    from rewire.extension import Edit, Host

_SECONDS_FOR_A_CALL = 1.0


class TorchPlugin(Plugin):
    """Keeps dynamo from seeing a batch half applied, and from counting edits as recompiles.

    Its guards notice an edit by themselves, since they cover the flags that prologues read.
    """

    def activate(self, host: Host) -> None:
        self._host = host
        self._turnstile = Turnstile(host)
        self._files_read: list[tuple[ref[CodeType], set[str]]] = []  # for each compiled frame
        self._compiling: list[set[str]] = []
        # This keeps prologues traceable even in a release that has none of the modules below.
        host.when_imported("torch._dynamo", lambda dynamo: host.bytecode_reader())
        host.when_imported("torch._dynamo.bytecode_transformation", self._patch_reader)
        host.when_imported("torch._dynamo.convert_frame", self._patch_compiler)
        host.when_imported("torch._dynamo.eval_frame", self._patch_calls)

    def _patch_reader(self, module: Any) -> None:
        self._readable = self._host.bytecode_reader()
        cached = module._cached_cleaned_instructions
        self._host.wrap(module, "_cached_cleaned_instructions", self._read)
        module._cached_cleaned_instructions.cache_clear = cached.cache_clear

    def _patch_compiler(self, module: Any) -> None:
        self._host.wrap(module, "_compile", self._compile)
        require(module, "CatchErrorsWrapper", "ConvertFrameReturn", "FrameExecStrategy")
        self._host.wrap(module.CatchErrorsWrapper, "__call__", partial(_convert, module))

    def _patch_calls(self, module: Any) -> None:
        require(module, "OptimizeContext", "reset_code")
        self._host.wrap(module.OptimizeContext, "__init__", self._construct)

    def _read(self, original: Any, code: CodeType, *args: Any, **kwargs: Any) -> Any:
        for files in self._compiling:
            files.add(code.co_filename)
        return original(self._readable(code), *args, **kwargs)

    def _compile(self, original: Any, code: CodeType, *args: Any, **kwargs: Any) -> Any:
        self._compiling.append(files := {code.co_filename})
        self._files_read.append((ref(code), files))
        try:
            return original(code, *args, **kwargs)
        finally:
            self._compiling.pop()

    def _construct(self, original: Any, context: Any, /, *args: Any, **kwargs: Any) -> None:
        original(context, *args, **kwargs)
        context.enter_exit_hooks.insert(0, _Entrance(self._turnstile))

    def begin(self, edit: Edit) -> None:
        if self._turnstile.is_in_use:
            self._turnstile.close(edit, _SECONDS_FOR_A_CALL, lambda: bool(self._compiling))

    def finish(self, edit: Edit) -> None:
        edited = {module.namespace.get("__file__") for module in edit.modules}
        for held, files in self._files_read[:]:
            if (code := held()) is None or files & edited:
                edit.on_commit(self._forget, held, code)

    def _forget(self, held: ref[CodeType], code: CodeType | None) -> None:
        """Empty a frame's cache, since dynamo gives up on one that is compiled eight times."""
        self._files_read[:] = [each for each in self._files_read if each[0] is not held]
        if code:
            loaded("torch._dynamo.eval_frame", "reset_code")(code)

    def hear(self, reload: Any) -> None:
        self._turnstile.open()


def _convert(
    dynamo: Any, original: Any, callback: Any, frame: Any, *args: Any, **kwargs: Any
) -> Any:
    """Keep dynamo off what rewire runs inside a compiled call, to pause it or to switch it."""
    actions = dynamo.FrameAction
    if str(frame.f_globals.get("__name__")).startswith("rewire."):
        return dynamo.ConvertFrameReturn(dynamo.FrameExecStrategy(actions.SKIP, actions.SKIP))
    if _is_a_continuation(frame.f_code):
        return dynamo.ConvertFrameReturn(dynamo.FrameExecStrategy(actions.SKIP, actions.DEFAULT))
    return original(callback, frame, *args, **kwargs)


def _is_a_continuation(code: CodeType) -> bool:
    """Tell by its constants, which hold the state of the call that it goes on with."""
    if code.co_names and code.co_names[-1].startswith("__changed_"):
        try:
            marshal.dumps(code.co_consts)
        except ValueError:
            return True
    return False


class _Entrance:
    """Lets a compiled call through the turnstile. A copy of a compiled module shares it."""

    def __init__(self, turnstile: Turnstile) -> None:
        self._turnstile = turnstile

    def __call__(self) -> Any:
        return self._turnstile.enter()

    def __deepcopy__(self, memo: object) -> _Entrance:
        return self
