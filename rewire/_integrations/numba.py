"""numba compiles the compiler's own bytecode, and compiles again when an edit reaches it."""

from __future__ import annotations

from types import FunctionType
from weakref import WeakSet, WeakValueDictionary

from rewire._bytecode import shapes
from rewire._integrations.builtin import Lasting, require

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, ClassVar

    from rewire._integrations.interface import Edit
    from rewire._integrations.machine_code import MachineCode


class NumbaPlugin(Lasting):
    _compilers: ClassVar[WeakValueDictionary[int, Any]] = WeakValueDictionary()
    _compiled: ClassVar[WeakSet[FunctionType]] = WeakSet()

    def patch_library(self, library: Any) -> None:
        from numba.core import bytecode, dispatcher
        from numba.np.ufunc.dufunc import DUFunc

        require(dispatcher.Dispatcher, "_reset_overloads", "_make_finalizer")
        require(DUFunc, "_initialize")
        identify = bytecode.FunctionIdentity.from_function.__func__

        def from_function(cls: type, function: Any) -> Any:  # all that numba compiles comes here
            return identify(cls, self._plain(bytecode.get_function_object(function)))

        self.patch(bytecode.FunctionIdentity, "from_function", classmethod(from_function))
        self.wrap(dispatcher.Dispatcher, "__init__", self._construct)
        self.wrap(DUFunc, "_initialize", self._construct)

    def _construct(self, original: Any, made: Any, /, *args: Any, **kwargs: Any) -> None:
        original(made, *args, **kwargs)
        self._compilers[id(made)] = made

    def _plain(self, function: Any) -> Any:
        if type(function) is not FunctionType or not shapes.label(function.__code__):
            return function
        from rewire._integrations.plain import plain

        self._compiled.add(function)
        return plain(function)

    def _machine_code(self, edit: Edit) -> MachineCode:
        from rewire._integrations.machine_code import MachineCode

        return MachineCode(edit, list(self._compilers.values()), list(self._compiled))

    def begin(self, edit: Edit) -> None:
        self._machine_code(edit).prepare()

    def finish(self, edit: Edit) -> None:
        machine_code = self._machine_code(edit)
        machine_code.renew()
        machine_code.note_jitclasses()
