"""Takes over one module that runs plain code."""

import ast
import os
import sys
import zlib
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from time import perf_counter
from types import CodeType
from typing import Any

from rewire._adopt import traces
from rewire._adopt.census import Census
from rewire._adopt.differences import Differences
from rewire._adopt.inferred_record import InferredRecord, TopLevel
from rewire._adopt.lines import LineDiff
from rewire._adopt.pairing import Pairing
from rewire._adopt.stand_in import stand_in_for
from rewire._bytecode import memory, rewrite, shapes
from rewire._bytecode.definitions import Definition, is_helper_scope, substituted
from rewire._bytecode.shapes import END_OF_MODULE
from rewire._diff.source import Outline, ScopeNode, first_line
from rewire._loading import registry
from rewire._loading.instrument import Rewriter, first_flags
from rewire._loading.registry import LoadedModule, Rewriting
from rewire._loading.summary import summarise
from rewire._runtime import plain_calls
from rewire._runtime.gate import GATE
from rewire._runtime.members import marked_like


class NotAdoptable(Exception):
    """A module has to stay as it is. The text says why."""


class ModuleAdoption:
    """Compares a module with a source. Nothing changes until `register` is called.

    `is_imported_source` says that the source is known to be the one that ran.
    """

    def __init__(
        self,
        namespace: dict[str, Any],
        path: str,
        source: bytes,
        rewriting: Rewriting,
        census: Census,
        *,
        is_imported_source: bool,
    ) -> None:
        self.namespace, self.path = namespace, path
        self.unapplied: list[tuple[str, int]] = []
        """The name and line of each edit since the import that cannot be applied."""
        self.is_edited = self.may_hide_edits = self.has_deletions = False
        self.makes_plain_functions = False
        """Whether its running calls go on defining functions that have no prologue."""
        self._rewriting = rewriting
        codes = census.codes()
        names = sorted({code.co_filename for code in codes})
        filename = next((n for n in names if os.path.realpath(n) == path), namespace["__file__"])
        self._codes = [code for code in codes if code.co_filename == filename]
        self._frame = census.top_level(filename)
        self.outline = Outline(source, filename)
        self._rewriter = self._rewriter_of(self.outline)
        self._pairing = Pairing(self._codes, self.outline.root, self._rewriter.compiled)
        self._definitions = self._pairing.definitions
        self._edited: set[Definition] = set()  # with the functions around them
        body = self.outline.tree.body
        self._indexes = {first_line(node): index for index, node in enumerate(body)}
        if not is_imported_source and self._may_be_edited():
            self._compare(census)
        elif self._pairing.live_names and not self._pairing.has_identical:
            raise NotAdoptable("its code is not what Python compiles from the file")
        self._replacements = self._rewritten_codes()
        self.summary = summarise(self.outline.root.code)
        self._ended_at = perf_counter()  # which orders the modules as their imports ended

    def _rewriter_of(self, outline: Outline) -> Rewriter:
        self._flags = first_flags(outline.root, outline.data)
        return Rewriter(outline.root, self._flags, outline.data, self._rewriting)

    def _may_be_edited(self) -> bool:
        pairing = self._pairing
        if self._frame and not self._rewriting.compiler:
            return self._frame.f_code != self.outline.root.code
        if pairing.edited or pairing.has_moved:  # even an old file may have been moved into place
            return True
        has_changed = traces.has_changed_since_the_start(self.path)
        if has_changed is None:
            return traces.cached_code(self.outline.filename) != self.outline.root.code
        return has_changed

    def _imported_code(self) -> CodeType | None:
        """Return the module's top level as it ran, if that is at hand and is not the file's."""
        if self._rewriting.compiler:
            return None
        if self._frame:
            return self._frame.f_code
        cached = traces.cached_code(self.outline.filename)
        if cached is None or cached == self.outline.root.code:
            return None  # another process may have written it anew
        pairing = Pairing(self._codes, Definition(cached), lambda code: code)
        return None if pairing.edited or pairing.has_moved or pairing.strays else cached

    def _compare(self, census: Census) -> None:
        """Find the edits since the import, and go on with a source that lacks them."""
        outline, pairing = self.outline, self._pairing
        imported = self._imported_code()
        lines = LineDiff(imported, outline.root.code) if imported else None
        finished = len(outline.tree.body)
        if self._frame:
            self._indexes = self._indexes_of_old_lines(lines) if lines else self._indexes
            finished = TopLevel(self._frame.f_code, self._indexes).index_of(self._frame)
        functions = {
            definition: function
            for function in census.functions
            if (definition := pairing.definitions.get(id(function.__code__)))
        }
        found = Differences(outline, self.namespace, pairing, functions, lines, finished)
        self.unapplied = sorted(found.unapplied, key=lambda each: each[1])
        self.unapplied += [(code.co_qualname, 0) for code in _outermost(pairing.strays)]
        self.is_edited = bool(found.added or found.redeclared or pairing.edited)
        self.has_deletions = bool(lines and lines.has_deletions and not found.redeclared)
        self.may_hide_edits = not lines and (self.is_edited or pairing.has_moved)
        if self.is_edited:
            self.outline, counterparts = stand_in_for(outline, pairing, found, functions)
            self._rewriter = self._rewriter_of(self.outline)
            pairs = pairing.definitions.items()
            self._definitions = {key: counterparts[d] for key, d in pairs if d in counterparts}
            outdated = (*pairing.edited, *found.redeclared)
            self._edited = {counterparts[d] for d in _with_parents(outdated) if d in counterparts}

    def _indexes_of_old_lines(self, lines: LineDiff) -> dict[int, int]:
        body, starts = self.outline.tree.body, sorted(self._indexes)
        found = {}
        for line, successors in lines.successors.items():
            indexes = [self._indexes[starts[bisect_right(starts, n) - 1]] for n in successors]
            # Definitions and imports that are new before it can still run.
            defining = ScopeNode | ast.Import | ast.ImportFrom
            working = (index for index in indexes if not isinstance(body[index], defining))
            found[line] = next(working, indexes[-1] if indexes else len(body))
        return found

    def _rewritten_codes(self) -> dict[int, CodeType]:
        """Return what takes the place of each function's code, by the id of that code."""
        by_label: dict[str, CodeType] = {}
        self._module_code = self._rewriter.rewritten(self.outline.root.code)
        todo = shapes.nested(self._module_code)
        while todo:
            todo += shapes.nested(code := todo.pop())
            if code.co_flags & shapes.OPTIMIZED and (label := shapes.label(code)):
                by_label[label[1]] = code
        made: dict[int, CodeType] = {}

        def replacement(code: CodeType) -> CodeType:
            if id(code) in made:
                return made[id(code)]
            if (definition := self._definitions.get(id(code))) is None:
                return code.replace(co_consts=tuple(substituted(code, replacement)))
            new = by_label[definition.descriptor]
            if definition in self._edited or new.co_freevars != code.co_freevars:
                # It has no source, and serves only until the reload that follows.
                flag, consts = (
                    self._flags[definition.type.descriptor],
                    substituted(code, replacement),
                )
                new = rewrite.rewrite_function(
                    code, consts, flag, definition.descriptor, None, with_exit=False
                )
            made[id(code)] = marked_like(new, code)
            return made[id(code)]

        for code in self._codes:
            if id(code) in self._definitions:
                replacement(code)
        return made

    def register(self) -> LoadedModule:
        """Make it a watched module, and have its plain code define only rewritten functions."""
        outline = self.outline
        flags, packed = tuple(self._flags.values()), zlib.compress(outline.data, 1)
        image = self._module_code, flags, self.summary, packed
        module = self.module = LoadedModule(image, self.path, self._rewriting, self.namespace)
        top_level = TopLevel(self._frame.f_code, self._indexes) if self._frame else None
        module.adoption = self.record = InferredRecord(module, top_level)
        module.thread = _main_thread() or module.thread
        module.recording[END_OF_MODULE] = self._ended_at, (), False
        if GATE.arms_new_code:
            GATE.install(self.namespace)
            GATE.arm_with_nested(self._module_code)
        registry.add(module)
        if memory.is_available():
            for code in self._codes:
                for index, constant in enumerate(code.co_consts):
                    if replacement := self._replacements.get(id(constant)):
                        memory.set_constant(code, index, replacement)
        return module

    def switch_functions(self, census: Census) -> None:
        for function in census.functions:
            if replacement := self._replacements.get(id(function.__code__)):
                function.__code__ = replacement

    def switch(self, census: Census) -> list[CodeType]:
        """Give the functions their prologues, and return the code of the calls that keep theirs."""
        self.switch_functions(census)
        running = [(None, frame.f_code) for frame in census.frames] + census.generators
        found = {}
        for generator, code in running:
            if definition := self._definitions.get(id(code)):
                plain_calls.add(code, self.module, definition.descriptor, generator)
                found[id(code)] = code
        if self._frame:
            plain_calls.add(self._frame.f_code, self.module, self.outline.root.descriptor, None)
        self.makes_plain_functions = bool(found or self._frame) and not memory.is_available()
        return list(found.values())


def _with_parents(definitions: Iterable[Definition]) -> Iterator[Definition]:
    for definition in definitions:
        while definition.parent:
            yield definition
            definition = definition.parent


def _outermost(codes: list[CodeType]) -> Iterator[CodeType]:
    inner = {id(each) for code in codes for each in shapes.nested(code)}
    return (code for code in codes if id(code) not in inner and not is_helper_scope(code))


def _main_thread() -> int | None:
    """Return the thread that has most likely run the import, as the program's own module has it."""
    threading = sys.modules.get("threading")
    return getattr(getattr(threading, "_main_thread", None), "ident", None)
