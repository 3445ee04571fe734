"""Prints the listings of `rewire dump`, and writes those of `rewire run --dump`."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from weakref import WeakKeyDictionary

from rewire._diff.plan import Plan
from rewire._diff.source import Outline
from rewire._dump import listing, targets
from rewire._dump.listing import Line
from rewire._loading.instrument import Rewriter, first_flags, flagged_types
from rewire._loading.registry import LoadedModule, Rewriting

# The number and the source of the version that was written last.
_written: WeakKeyDictionary[LoadedModule, tuple[int, bytes]] = WeakKeyDictionary()


def show(target: str, *, original: bool, against: str | None, live_loops: bool) -> None:
    path, name = targets.split(target)
    outline = targets.read(path)
    rewriting = Rewriting(live_loops)
    if against is None:
        targets.require(name, path, outline)
        _print(_version(outline, name, None if original else rewriting))
    else:
        new = targets.read(against, path)
        targets.require(name, path, outline, new)
        _print(_edit(Plan(outline, new), name, rewriting, 1))


def write_version(module: LoadedModule, folder: str) -> None:
    """Write a module's listing to a new file: its imported code first, and then each edit."""
    outline = Outline(module.source, module.filename)
    number, previous = _written.get(module, (-1, b""))
    number += 1
    _written[module] = number, outline.data
    if number:
        plan = Plan(Outline(previous, module.filename), outline)
        lines = _edit(plan, "", module.rewriting, number)
    else:
        lines = _version(outline, "", module.rewriting)
    os.makedirs(folder, exist_ok=True)
    stem = re.sub(r"[^\w.-]", "_", module.name)
    with open(os.path.join(folder, f"{stem}.{number}.txt"), "w", encoding="utf-8") as file:
        file.writelines(_printable(text) + "\n" for text, _ in lines)


def _version(outline: Outline, name: str, rewriting: Rewriting | None) -> Iterator[Line]:
    flags = first_flags(outline.root, outline.data)
    rewriter = rewriting and Rewriter(outline.root, flags, outline.data, rewriting)
    for definition, title in listing.titled(outline.root.walk()):
        if targets.selected(definition, name):
            code = rewriter.rewritten(definition.code) if rewriter else definition.code
            yield from listing.with_helper_scopes(code, title)


def _edit(plan: Plan, name: str, rewriting: Rewriting, version: int) -> Iterator[Line]:
    root = plan.new.root
    known = first_flags(plan.old.root, plan.old.data)
    stem = known[root.descriptor].removesuffix("0__")
    flags = {each: f"{stem}{n}__" for n, each in enumerate(flagged_types(root), len(known))}
    rewriter = Rewriter(root, flags, plan.new.data, rewriting)
    shown = [
        diff
        for diff in plan.members.values()
        if diff.latest.definition.kind == "function"
        and targets.selected(diff.latest.definition, name)
        and diff.latest.definition.type.descriptor in plan.changed_types
    ]
    types = dict.fromkeys(diff.latest.definition.type.descriptor for diff in shown)
    if not types:
        yield "This edit changes the code of no function, so it generates no dispatcher.", ""
    for type_name in types:
        yield from listing.dispatcher_lines(plan, type_name, version)
        for diff in shown:
            if diff.new and diff.new.definition.type.descriptor == type_name:
                code = rewriter.rewritten(diff.new.definition.code)
                yield from listing.with_helper_scopes(code, f"executor {diff.descriptor}")


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def _print(lines: Iterable[Line]) -> None:
    from rich.console import Console
    from rich.text import Text

    encoding = sys.stdout.encoding or "utf-8"
    console = Console(soft_wrap=True)
    page = Text()
    for text, style in lines:
        page.append(_printable(text).encode(encoding, "backslashreplace").decode(encoding), style)
        page.append("\n")
    console.print(page, end="")
