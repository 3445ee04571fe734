"""The interface is documented in full, and the built-in plugins keep to it."""

import ast
import re

from harness import CHECKOUT

from rewire import extension

PACKAGE = CHECKOUT / "rewire"


def nodes_in(*folders):
    for folder in folders:
        for path in (PACKAGE / folder).rglob("*.py"):
            yield from ((path, node) for node in ast.walk(ast.parse(path.read_bytes())))


def test_no_integration_touches_a_private_attribute_of_the_interface():
    private = set()
    for _, node in nodes_in("_extension"):
        match node:
            case ast.FunctionDef(name) | ast.Attribute(_, name, ast.Store()):
                private.add(name)
    private = {name for name in private if name.startswith("_") and not name.endswith("__")}
    assert {"_transaction", "_batch", "_step", "_inner"} <= private
    private.remove("_modules")  # torch has one too, and no plugin gets an object that has ours
    touched = []
    for path, node in nodes_in("_integrations"):
        match node:
            case ast.Attribute(ast.Name("self"), _):
                pass  # the classes that a plugin subclasses have no private attributes
            case ast.Attribute(_, name) | ast.Constant(str(name)) if name in private:
                touched.append(f"{path.name}:{node.lineno} {name}")
    assert touched == []


def test_every_public_name_is_in_the_docs():
    page = (CHECKOUT / "docs" / "plugins.md").read_text()
    quoted = " ".join(re.findall(r"`([^`\n]+)`", page))
    names = set(extension.__all__)
    for value in (getattr(extension, name) for name in extension.__all__):
        if isinstance(value, type):
            names.update(name for name in vars(value) if not name.startswith("_"))
    assert names - set(re.findall(r"\w+", quoted)) == set()
