"""The process that imports a package: a fresh start, or the one that is reloaded.

program.py fresh SCRATCH PACKAGE ATTEMPT   describes the modules and ends
program.py live SCRATCH PACKAGE            answers requests, each a line of JSON
"""

import dataclasses
import gc
import json
import marshal
import os
import random
import sys
import time
import traceback
import warnings
from collections.abc import Iterable
from importlib import import_module, invalidate_caches
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from history.instructions import fingerprint
from history.structure import Describer, RunningCode, own_code


def import_all(site: Path) -> tuple[dict[str, ModuleType], dict[str, str]]:
    """Return the modules that import, and the errors of the others."""
    invalidate_caches()
    modules, errors = {}, {}
    files = (path.relative_to(site).with_suffix("").parts for path in site.rglob("*.py"))
    for name in sorted(".".join(parts).removesuffix(".__init__") for parts in files):
        if not name.endswith(".__main__"):
            try:
                modules[name] = import_module(name)
            except BaseException as error:  # it may be for another platform, or need an extra
                errors[name] = f"{type(error).__name__}: {error}"
    return modules, errors


def write_graph(
    scratch: Path, package: str, modules: dict[str, ModuleType], running_code: RunningCode
) -> None:
    gc.collect()  # a dead class stays in `__subclasses__()` until then
    gc.disable()
    graph = Describer(package, scratch.name, running_code).describe(modules)
    (scratch / "graph").write_bytes(marshal.dumps(graph))


def scatter_addresses(seed: int) -> list[bytes]:
    """Leave holes in the heap, so that sets of objects that hash by address get another order."""
    chance = random.Random(seed)
    blocks = [bytes(chance.randrange(1, chance.choice((200, 2500)))) for _ in range(20_000)]
    chance.shuffle(blocks)
    return blocks[::2]


class PlainCode:
    """Finds the code that a call would run, without rewire's additions."""

    def __init__(self, memory: Path, edited: set[str]) -> None:
        self._memory = memory
        self._edited = edited
        # Finding it parses the module, so the answers for unedited files are kept for the replay.
        self._known = marshal.loads(memory.read_bytes()) if memory.exists() else {}

    def __call__(self, function: FunctionType) -> tuple[str, Iterable[tuple[str, Any]]]:
        from rewire import NoSuchMethodError
        from rewire.extension import plain_function

        rewritten, cells = own_code(function)
        is_unedited = function.__code__.co_filename not in self._edited
        if is_unedited and rewritten in self._known:
            return self._known[rewritten], cells
        try:
            plain = plain_function(function)
        except NoSuchMethodError:
            return "deleted code", ()
        if is_unedited:
            self._known[rewritten] = fingerprint(plain.__code__)
        return own_code(plain)

    def save(self) -> None:
        self._memory.write_bytes(marshal.dumps(self._known))


def describe_in_fork(
    scratch: Path, package: str, modules: dict[str, ModuleType], edited: set[str]
) -> None:
    """Describe a copy of the process, so that looking changes nothing for the next reload."""
    if child := os.fork():
        if os.waitpid(child, 0)[1]:
            raise RuntimeError("the modules could not be described")
        return
    try:
        plain_code = PlainCode(scratch / "plain-code", edited)
        write_graph(scratch, package, modules, plain_code)
        plain_code.save()
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def main(role: str, folder: str, package: str, attempt: str = "0") -> None:
    scratch = Path(folder)
    site = scratch / "site"
    # The package may read and print as it is imported.
    requests, answers = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    del sys.argv[1:]
    sys.path.insert(0, str(site))
    warnings.simplefilter("ignore")

    def answer(**facts: object) -> None:
        print(json.dumps(facts), file=answers, flush=True)

    if role == "fresh":
        gc.disable()  # for speed
        _ballast = scatter_addresses(int(attempt)) if int(attempt) else None
        modules, errors = import_all(site)
        write_graph(scratch, package, modules, own_code)
        answer(modules=list(modules), errors=errors)
        return

    import rewire

    rewire.watch(site, automatic=False, quiet=True)
    modules, errors = import_all(site)
    answer(modules=list(modules), errors=errors)
    edited: set[str] = set()
    for request in requests:
        edited |= {str(site / name) for name in json.loads(request)}
        invalidate_caches()
        started = time.process_time()
        outcome = rewire.reload()
        seconds = time.process_time() - started
        if outcome.landed:
            modules, errors = import_all(site)
            describe_in_fork(scratch, package, modules, edited)
        answer(
            modules=list(modules),
            errors=errors,
            seconds=seconds,
            notes=[dataclasses.asdict(note) for note in outcome.notes],
            failure=outcome.failure and dataclasses.asdict(outcome.failure),
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
    os._exit(0)  # the package may have started threads
