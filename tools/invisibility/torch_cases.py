"""Writes down the graphs, results and numbers of compiles that torch gives for some code.

torch_cases.py RESULT.json TEXT_IN_THE_NAMES
"""

import contextlib
import io
import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

SCALE = 2


def activate(x: torch.Tensor) -> torch.Tensor:
    return torch.relu(x) + 1


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.linear = nn.Linear(width, width)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return activate(self.linear(x))


class Net(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.blocks = nn.ModuleList([Block(3), Block(3)])

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        for block in self.blocks:
            x = x + block(x)
        return x


class Derived(Block):
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return super().forward(x) * SCALE


def loops(x: torch.Tensor) -> torch.Tensor:
    n = 0
    while n < 2:
        n += 1
        for m in range(3):
            if m == 1:
                continue
            x = activate(x) * n
    return x


def print_between(x: torch.Tensor) -> torch.Tensor:
    x = x + 1
    print("break")
    for _ in range(2):
        x = x * 2
    return x


def print_in_a_loop(x: torch.Tensor) -> torch.Tensor:
    for _ in range(2):
        x = activate(x)
        print("break")
    return x


def print_in_a_callee(x: torch.Tensor) -> torch.Tensor:
    return print_between(x * 3) - 1


def print_in_a_with_block(x: torch.Tensor) -> torch.Tensor:
    with torch.no_grad():
        x = x + 1
        print("break")
        x = x * 2
    return x - 1


def branch_on_data(x: torch.Tensor) -> torch.Tensor:
    x = x + 1
    return x * 2 if x.sum() > 0 else x * 3


def caught_error(x: torch.Tensor) -> torch.Tensor:
    try:
        x = x + {}["missing"]
    except KeyError:
        x = x * 2
    return x


def closure_and_generator(x: torch.Tensor) -> torch.Tensor:
    def powers() -> Any:
        for n in range(3):
            yield x**n

    return sum(powers()) + sum([(lambda n: x * n)(n) for n in range(2)])


def condition(x: torch.Tensor) -> torch.Tensor:
    return torch.cond(x.sum() > 0, activate, lambda x: x - 1, (x,))


class Scale(nn.Module):
    def __init__(self, factor: int) -> None:
        super().__init__()
        self.factor = factor
        self.relu = nn.ReLU()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.relu(x) * self.factor


def module_made_inside(x: torch.Tensor) -> torch.Tensor:
    return Scale(2)(x)


def compiled(target: Any, **options: Any) -> str:
    """Call it with three shapes, one of them twice, so that it has cause to compile again."""
    graphs = []

    def backend(graph: Any, inputs: Any) -> Any:
        graphs.append(graph.code)
        return graph.forward

    torch._dynamo.reset()
    function = torch.compile(target, backend=backend, **options)
    results = [function(torch.ones(rows, 3)).tolist() for rows in (2, 2, 3, 4)]
    return "\n".join([f"{len(graphs)} graphs", str(results), *graphs])


def exported(module: nn.Module, *, strict: bool) -> str:
    return torch.export.export(module, (torch.ones(2, 3),), strict=strict).graph_module.code


def scripted(target: Any) -> str:
    script = torch.jit.script(target)
    return f"{script.code}\n{script(torch.ones(2, 3)).tolist()}"


def scripted_with_a_local() -> str:
    class Shift:
        def __init__(self) -> None:
            self.by = 2

    helper = activate

    def outer(x: torch.Tensor) -> torch.Tensor:
        return helper(x) + Shift().by

    return scripted(outer)


WITH_BREAKS = print_between, print_in_a_loop, print_in_a_callee, print_in_a_with_block
OTHERS = branch_on_data, module_made_inside
WHOLE = loops, caught_error, closure_and_generator, condition
CASES: dict[str, Callable[[], str]] = {
    **{f"compile {f.__name__}": lambda f=f: compiled(f) for f in (*WITH_BREAKS, *OTHERS)},
    **{f"fullgraph {f.__name__}": lambda f=f: compiled(f, fullgraph=True) for f in WHOLE},
    "fullgraph Net": lambda: compiled(Net(), fullgraph=True),
    "fullgraph Derived": lambda: compiled(Derived(3), fullgraph=True),
    "export Net": lambda: exported(Net(), strict=False),
    "strict export Net": lambda: exported(Net(), strict=True),
    "script Net": lambda: scripted(Net()),
    "script loops": lambda: scripted(loops),
    "script with a local": scripted_with_a_local,
    "trace Net": lambda: torch.jit.trace(Net(), torch.ones(2, 3)).code,
    "fx Net": lambda: torch.fx.symbolic_trace(Net()).code,
}

if __name__ == "__main__":
    _, destination, wanted = sys.argv
    warnings.simplefilter("ignore")
    found = {"is rewritten": str("__execute__" in activate.__code__.co_names)}
    for name in (name for name in CASES if wanted in name):
        torch.manual_seed(0)
        with contextlib.redirect_stdout(io.StringIO()):
            found[name] = CASES[name]()
    with open(destination, "w", encoding="utf-8") as stream:
        json.dump(found, stream)
