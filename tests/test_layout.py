"""Imports between the package's folders run one way."""

import ast
import graphlib

from harness import CHECKOUT

PACKAGE = CHECKOUT / "rewire"
CORE = ["_code", "_load", "_compare", "_runtime", "_apply"]


def imports_between_parts():
    parts = {path.stem for path in PACKAGE.iterdir()}
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        names = []
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom):
                names += [f"{node.module}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
        used = {name.split(".")[1] for name in names if name.startswith("rewire.")}
        graph.setdefault(part, set()).update(used & parts - {part})
    return graph


def test_there_is_no_cycle():
    graph = imports_between_parts()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_the_core_knows_no_log_watcher_or_plugin():
    graph = imports_between_parts()
    assert not {"_log", "_watch", "_plugins", "_session"} & set().union(*map(graph.get, CORE))
