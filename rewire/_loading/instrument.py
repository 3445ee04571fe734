"""From a module's source to its rewritten code."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from functools import cached_property
from importlib.util import decode_source
from itertools import zip_longest
from types import CodeType
from typing import TYPE_CHECKING

from rewire._bytecode import rewrite, shapes
from rewire._bytecode.definitions import MODULE, Definition, first_definitions, substituted
from rewire._bytecode.heads import While, while_statements
from rewire._loading.summary import summarise
from rewire._model.errors import Refusal

if TYPE_CHECKING:
    from rewire._loading.registry import Image, Rewriting


def instrument(source: bytes, filename: str, rewriting: Rewriting) -> Image:
    root = first_definitions(compile(source, filename, "exec", dont_inherit=True))
    flags = first_flags(root, source)
    code = Rewriter(root, flags, source, rewriting).rewritten(root.code)
    return code, tuple(flags.values()), summarise(root.code), zlib.compress(source, 1)


def first_flags(root: Definition, source: bytes) -> dict[str, str]:
    """Name the flag of each type.

    Functions get copied between namespaces, so no two sources may share the name of a flag.
    """
    tag = zlib.crc32(source, zlib.crc32(root.code.co_filename.encode(errors="replace")))
    return {
        name: f"{shapes.FLAG_PREFIX}{tag:08x}_{n}__" for n, name in enumerate(flagged_types(root))
    }


def flagged_types(root: Definition) -> list[str]:
    """Return the module, and each class that has code to guard."""
    owners = (each.type.descriptor for each in root.walk() if each.kind == "function")
    return list(dict.fromkeys((MODULE, *owners)))


class Rewriter:
    """Rewrites the definitions of one version of a module."""

    recording = "recording"  # the attribute of the LoadedModule that class bodies write to

    def __init__(
        self, root: Definition, flags: Mapping[str, str], source: bytes, rewriting: Rewriting
    ) -> None:
        self._definitions = {id(definition.code): definition for definition in root.walk()}
        self._flags = flags
        self._keep_plain = rewriting.keep_plain
        self._compiler, self._root, self._source = rewriting.compiler, root, source
        self._by_loader: dict[int, CodeType] | None = None
        self._checks_loops = rewriting.live_loops

    @cached_property
    def whiles(self) -> list[While] | None:
        """The `while` statements. None if loops get no checks."""
        if not self._checks_loops:
            return None
        return while_statements(decode_source(self._source)) if b"while" in self._source else []

    def compiled(self, code: CodeType) -> CodeType:
        """Return what the module's loader makes of a definition that Python compiles to this."""
        if self._compiler is None:
            return code
        if self._by_loader is None:
            other = Definition(self._compiler(self._source, self._root.code.co_filename))
            pairs = list(zip_longest(self._root.walk(), other.walk()))
            if not all(a and b and a.code.co_qualname == b.code.co_qualname for a, b in pairs):
                raise Refusal("its loader adds or drops functions")
            self._by_loader = {id(ours.code): theirs.code for ours, theirs in pairs}
            self._definitions |= {id(theirs.code): ours for ours, theirs in pairs}
        return self._by_loader[id(self._definitions[id(code)].code)]

    def rewritten(self, code: CodeType) -> CodeType:
        definition = self._definitions[id(code)]
        code = self.compiled(code) if definition.kind == "function" else code
        consts = substituted(code, self.rewritten) if definition.children else code.co_consts
        if definition.kind == "class":
            if definition.is_local:
                return code.replace(co_consts=tuple(consts))
            return rewrite.rewrite_class(code, consts, self._flags[MODULE], self.recording)
        flag = self._flags[definition.type.descriptor]
        if definition.kind == "module":
            return rewrite.rewrite_module(code, consts, flag, self.whiles)
        if self._keep_plain and self._keep_plain(code):
            return rewrite.label_only(code, consts, flag, definition.descriptor)
        return rewrite.rewrite_function(code, consts, flag, definition.descriptor, self.whiles)
