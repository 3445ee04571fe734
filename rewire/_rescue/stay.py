"""Keeps a script that has ended alive, and runs the lines that each save edits."""

import ast
import sys
import time
import traceback
from collections.abc import Hashable
from contextlib import suppress

from rewire._diff.alignment import Alignment, Statements, action
from rewire._diff.cells import cells_to_run
from rewire._diff.names import uses_of
from rewire._loading.registry import LoadedModule
from rewire._model import raw
from rewire._model.errors import describe
from rewire._model.events import Change, Notice
from rewire._rescue.edits import Edits
from rewire._rescue.pause import Host
from rewire._runtime import fragments, lookup, switching
from rewire._runtime.history import Build
from rewire._runtime.reach import Reach

_POLL_SECONDS = 0.02


class Stay:
    """Runs cells in the main thread, where the script ran. Make it while no reload is under way."""

    def __init__(self, host: Host, module: LoadedModule) -> None:
        self._host = host
        self._history = switching.history_of(module)
        self._history.stays = True
        self._outline = self._history.current()[0]
        self._saves = len(host.saves)
        self._due: frozenset[Hashable] = frozenset()  # cells that an error has kept from running

    def follow_saves(self) -> None:
        """Return at Ctrl-C, or when no more saves can come."""
        text = "the script has ended and stays. Lines that you add or edit will run; Ctrl-C ends it"
        with suppress(KeyboardInterrupt):
            _flush()
            self._host.show(Notice("info", text))
            while self._host.expects_saves():
                if len(self._host.saves) > self._saves:
                    self._host.wait_for_reload()
                    self._run_cells()
                time.sleep(_POLL_SECONDS)

    def _run_cells(self) -> None:
        saves, self._saves = self._host.saves[self._saves :], len(self._host.saves)
        edits = Edits(each for save in saves for each in save if not self._is_a_cell(each))
        build = Build(self._history, *self._history.current())
        old, new = (Statements(each, each.tree) for each in (self._outline, build.outline))
        self._outline, namespace = build.outline, self._history.namespace
        names = lookup.lookup_in(namespace)

        def uses_edit(cell: ast.stmt, changed: set[str]) -> bool:
            uses = uses_of(cell)
            read = {name for module, name in Reach(uses, names).globals if module == "__main__"}
            return not changed.isdisjoint(read) or edits.are_used_by(uses, names)

        alignment = Alignment(old, new, self._due)
        cells = cells_to_run(alignment, uses_edit, lambda name: raw.is_module(names(name)))
        if cells:
            lines = ", ".join(str(cell.lineno) for cell in cells)
            text = f"running line{'s' * (len(cells) > 1)} {lines}"
            self._host.show(Notice("info", text, build.outline.filename))
        while cells and self._run(build, cells[0]):
            del cells[0]
        self._due = frozenset(map(action, cells))

    def _is_a_cell(self, change: Change) -> bool:
        """Tell whether a change is of a top-level statement here, which `cells_to_run` follows."""
        is_here = change.file == self._history.module.filename and "." not in change.name
        return is_here and change.what in ("value", "import", "statement")

    def _run(self, build: Build, cell: ast.stmt) -> bool:
        try:
            exec(fragments.compile_top_level(build, [cell], {}), self._history.namespace)
        except SystemExit:
            pass
        except (Exception, KeyboardInterrupt) as error:
            frames = error.__traceback__ and error.__traceback__.tb_next
            shown = "".join(traceback.format_exception(type(error), error, frames))
            text = f"{describe(error)}\nThis line and those after it run with the next save."
            self._host.show(Notice("error", text, build.outline.filename, cell.lineno, shown))
            return False
        finally:
            _flush()
        return True


def _flush() -> None:
    with suppress(AttributeError, OSError, ValueError):
        sys.stdout.flush()
