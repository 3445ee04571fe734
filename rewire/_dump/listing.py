"""Lays out code objects and dispatchers as lines of styled text."""

from collections.abc import Iterable, Iterator
from types import CodeType

from rewire._bytecode import regions, shapes
from rewire._bytecode.definitions import Definition
from rewire._diff.plan import Plan
from rewire._runtime.dispatcher import dispatcher_source

Line = tuple[str, str]  # text and its rich style

_EXPLANATIONS: dict[regions.Region, tuple[str, str]] = {
    "register": ("register: tell rewire which namespace this runs in, and clear its flags", "cyan"),
    "marker": ("marker: record that the import has got this far", "cyan"),
    "prologue": ("prologue: read the type's flag. While it is None, go to the body", "green"),
    "check": ("loop check: if the flag is set, hand this frame over to the newest code", "yellow"),
    "exit": (
        "exit: a frame that switches runs the newest code here, and returns its result",
        "yellow",
    ),
    "forward": (
        "forward: return flag.__execute__(descriptor, cells, arguments)",
        "green",
    ),
}
_WIDEST_ARGUMENT = 60


def code_lines(code: CodeType, title: str) -> Iterator[Line]:
    yield f"{title}  (line {code.co_firstlineno})", "bold"
    added = regions.regions(code)
    previous_region, previous_line = None, None
    for instruction in regions.instructions(code):
        region = added.get(instruction.offset)
        explanation, style = _EXPLANATIONS[region] if region else ("", "")
        if region and region != previous_region:
            yield f"+           # {explanation}", f"bold {style}"
        previous_region = region
        line = instruction.positions.lineno if instruction.positions else None
        shown = "" if region or not line or line == previous_line else str(line)
        previous_line = line if shown else previous_line
        start = f"{'+' if region else ' '} {shown:>4} {instruction.offset:>4}"
        argument = _argument(instruction.argval, instruction.argrepr, instruction.arg, region)
        yield f"{start} {instruction.opname:<28} {argument}".rstrip(), style
    yield "", ""


def _argument(value: object, text: str, number: int | None, region: str | None) -> str:
    if type(value) is CodeType:
        return f"<code {value.co_qualname}>"
    if region == "register" and value is None and text:
        return "<rewire's register function>"
    text = text or ("" if number is None else str(number))
    return text if len(text) <= _WIDEST_ARGUMENT else text[: _WIDEST_ARGUMENT - 3] + "..."


def with_helper_scopes(code: CodeType, title: str) -> Iterator[Line]:
    """List a code object and its comprehensions, which are no definitions of their own."""
    yield from code_lines(code, title)
    for child in shapes.nested(code):
        if child.co_name[0] == "<" and child.co_name != "<lambda>":
            yield from with_helper_scopes(child, child.co_qualname)


def dispatcher_lines(plan: Plan, type_name: str, version: int) -> Iterator[Line]:
    diffs = [
        diff
        for diff in plan.members.values()
        if diff.latest.definition.kind == "function"
        and diff.latest.definition.type.descriptor == type_name
    ]
    yield f"dispatcher of {type_name}", "bold"
    source = dispatcher_source(type_name, version, [diff.descriptor for diff in diffs])
    for line in source.splitlines():
        yield "    " + line, "magenta"
    yield "", ""
    for number, diff in enumerate(diffs):
        if not diff.new:
            fate = "deleted: calls an inherited method or raises NoSuchMethodError"
            if (
                diff.latest.definition.parent is not diff.latest.definition.type
                or diff.latest.definition.is_lambda
            ):
                fate = "gone: closures keep their code"
        else:
            fate = "added" if not diff.old else "changed" if diff.edited else "same behaviour"
        yield f"    executor_{number}: {diff.descriptor} ({fate})", ""
    yield "", ""


def titled(definitions: Iterable[Definition]) -> Iterator[tuple[Definition, str]]:
    for definition in definitions:
        kind = "" if definition.kind == "module" else f"{definition.kind} "
        yield definition, kind + definition.descriptor
