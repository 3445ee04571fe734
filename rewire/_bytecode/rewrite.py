"""Rewriting one code object: the prologue, the loop checks and the exit."""

from collections.abc import Iterable, Mapping, Sequence
from types import CodeType

from rewire._bytecode import exits, shapes, stubs
from rewire._bytecode.flow import Flow
from rewire._bytecode.heads import Head, While, find_heads, may_loop
from rewire._bytecode.markers import Markers, class_needs_markers
from rewire._bytecode.ops import RESUME, RETURN_GENERATOR, load_global, op, size
from rewire._bytecode.splice import Draft

# What a loop check tells the dispatcher: a line of the loop's header, which of that loop's heads
# this is, how many heads it has, and the stack depth.
Site = tuple[int, int, int, int]

_LOOP_NAMES = ("__switch__", "NameError")


def rewrite_function(
    code: CodeType,
    consts: Iterable[object],
    flag: str,
    descriptor: str,
    whiles: Sequence[While] | None,
    *,
    with_exit: bool = True,
) -> CodeType:
    """Add the prologue and, unless `whiles` is None, loop checks. `consts` replace its own."""
    draft = Draft(code, consts)
    execute = draft.name("__execute__")
    flag_index = _add_checks_and_exit(draft, flag, whiles) if with_exit else draft.name(flag)
    cells = shapes.cell_slots(code)
    count = len(shapes.parameter_names(code))
    own = len(code.co_cellvars)
    pushed = stubs.arguments(count, cells[:own], cells[own:])
    key = draft.const(shapes.function_key(flag, descriptor))
    forward = stubs.call_dispatcher(draft.const(descriptor), pushed)
    if code.co_flags & shapes.SUSPENDS:
        # The executor's own generator is returned, so this frame must not become one. It has
        # not passed a RESUME then, and profilers would see it return without having been called.
        forward = op("RESUME", 0) + forward
    at = prologue_offset(code)
    prologue = stubs.prologue(flag_index, execute, key, size(draft.raw) - at)
    draft.prepend(at, prologue)
    draft.append(forward)
    # Code that is run with other globals has no flag. The prologue's last instruction drops the
    # NameError.
    read_flag = size(load_global(flag_index))
    draft.handlers.insert(0, (at, at + read_flag, at + size(prologue) - 1, 0))
    draft.stacksize = max(draft.stacksize, 4 + max(count, len(cells), 1))
    return draft.finish()


def rewrite_module(
    code: CodeType, consts: Iterable[object], flag: str, whiles: Sequence[While] | None
) -> CodeType:
    """Add markers, loop checks and a first call, whose callee is to be the last constant."""
    draft = Draft(code, consts)
    _add_checks_and_exit(draft, flag, whiles, Markers(draft, flag, "recording"))
    flag_name = draft.const(flag)
    draft.prepend(body_offset(code), stubs.registration(draft.const(None), flag_name))
    draft.stacksize = max(draft.stacksize, 2)
    return draft.finish()


def rewrite_class(code: CodeType, consts: Iterable[object], flag: str, recording: str) -> CodeType:
    """Give a class body its markers, which write to the module's attribute `recording`."""
    if not class_needs_markers(code):
        return code.replace(co_consts=tuple(consts))
    draft = Draft(code, consts)
    markers = Markers(draft, flag, recording)
    markers.guard(draft.insert(markers.flow, markers.blocks))
    return draft.finish()


def label_only(code: CodeType, consts: Iterable[object], flag: str, descriptor: str) -> CodeType:
    """Label the compiler's own instructions, so that an edit can still relink the function."""
    return code.replace(co_names=(*code.co_names, flag), co_consts=(*consts, descriptor))


def prologue_offset(code: CodeType) -> int:
    if code.co_flags & shapes.SUSPENDS and (at := code.co_code[::2].find(RETURN_GENERATOR)) >= 0:
        return at
    return body_offset(code)


def body_offset(code: CodeType) -> int:
    return code.co_code[::2].index(RESUME) + 1


def _add_checks_and_exit(
    draft: Draft, flag: str, whiles: Sequence[While] | None, markers: Markers | None = None
) -> int:
    """Add loop checks, markers and the exit. Add the flag as the last name; return its index."""
    code, heads = draft.original, []
    if code.co_name == "<lambda>":  # it has no statements to stop at
        return draft.name(flag)
    gate = draft.name(exits.GATE)
    if whiles is not None and may_loop(code, whiles):
        heads = find_heads(code, flow := markers.flow if markers else Flow(code), whiles)
    if heads:
        checks = LoopChecks(draft, flow, heads, flag, markers.blocks if markers else {})
        flag_index = checks.flag
        if markers:
            markers.guard(checks.moved)
        own = [n for n, name in enumerate(code.co_varnames) if name not in code.co_cellvars]
        draft.append(stubs.forgetting(draft.const(None), own))
    else:
        flag_index = draft.name(flag)
        if markers:
            markers.guard(draft.insert(markers.flow, markers.blocks))
    exits.append_exit(draft, gate, reachable=bool(heads))
    return flag_index


class LoopChecks:
    """Puts a check at each head. A frame that switches goes on in whatever is appended next."""

    def __init__(
        self, draft: Draft, flow: Flow, heads: list[Head], flag: str, others: Mapping[int, bytes]
    ) -> None:
        """`others` are further blocks to insert. One that shares a check's offset comes first."""
        switch, name_error = map(draft.name, _LOOP_NAMES)
        self.flag = draft.name(flag)
        cells = shapes.cell_slots(draft.original)
        blocks = dict(others)
        checks = []
        by_line: dict[int, list[Head]] = {}
        for head in heads:
            by_line.setdefault(head.line, []).append(head)
        for head in heads:
            siblings = by_line[head.line]
            site: Site = (head.line, siblings.index(head), len(siblings), head.depth)
            check = stubs.loop_check(self.flag, switch, name_error, draft.const(site), cells)
            block = blocks.get(head.offset, b"")
            if head.fused:
                stored, loaded = divmod(flow.arg(head.offset), 16)
                block += op("STORE_FAST", stored)
                draft.overwrite(head.offset, op("LOAD_FAST", loaded))
            checks.append((head, size(block), check))
            blocks[head.offset] = block + check.block
            draft.stacksize = max(draft.stacksize, head.depth + len(cells) + 5)
        self.moved = draft.insert(flow, blocks)
        draft.append(stubs.unloading(max((head.depth for head in heads), default=0)))
        end, read_flag = size(draft.raw), size(load_global(self.flag))
        for head, skipped, check in checks:
            at = self.moved(head.offset) + skipped
            distance = end - size(stubs.unloading(head.depth)) - at - check.guard_at
            draft.overwrite(at + check.exit_at, stubs.exit_jump(distance))
            draft.cover((at, at + read_flag, at + check.guard_at, head.depth << 1))
