"""Gives numba the compiler's own bytecode, and has it compile again after an edit."""

from __future__ import annotations

import gc
from types import FunctionType
from weakref import WeakSet, WeakValueDictionary

from rewire._integrations.libraries import is_of, require
from rewire.extension import Plugin, plain_function

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, ClassVar

    from rewire._integrations.numba.machine_code import MachineCode
    from rewire.extension import Edit, Host


class NumbaPlugin(Plugin):
    """Tracks what numba compiles."""

    # On the class, since the patches outlive a session.
    _compilers: ClassVar[WeakValueDictionary[int, Any]] = WeakValueDictionary()
    _compiled: ClassVar[WeakSet[FunctionType]] = WeakSet()

    def activate(self, host: Host) -> None:
        from numba.core import bytecode, dispatcher
        from numba.np.ufunc.dufunc import DUFunc

        require(dispatcher.Dispatcher, "_reset_overloads", "_make_finalizer")
        require(DUFunc, "_initialize")
        identify = bytecode.FunctionIdentity.from_function.__func__

        def from_function(cls: type, function: Any) -> Any:  # all that numba compiles comes here
            return identify(cls, self._plain(bytecode.get_function_object(function)))

        host.patch(
            bytecode.FunctionIdentity, "from_function", classmethod(from_function), permanent=True
        )
        host.wrap(dispatcher.Dispatcher, "__init__", self._construct, permanent=True)
        host.wrap(DUFunc, "_initialize", self._construct, permanent=True)
        for each in gc.get_objects():  # the program may be older than rewire
            if is_of(each, dispatcher.Dispatcher, DUFunc):
                if not str(vars(each).get("__module__")).startswith("numba."):
                    self._compilers[id(each)] = each

    def _construct(self, original: Any, made: Any, /, *args: Any, **kwargs: Any) -> None:
        original(made, *args, **kwargs)
        self._compilers[id(made)] = made

    def _plain(self, function: Any) -> Any:
        plain = plain_function(function) if type(function) is FunctionType else function
        if plain is not function:
            self._compiled.add(function)
        return plain

    def _machine_code(self, edit: Edit) -> MachineCode:
        from rewire._integrations.numba.machine_code import MachineCode

        return MachineCode(edit, list(self._compilers.values()), list(self._compiled))

    def begin(self, edit: Edit) -> None:
        self._machine_code(edit).prepare()

    def finish(self, edit: Edit) -> None:
        machine_code = self._machine_code(edit)
        machine_code.renew()
        machine_code.note_jitclasses()
