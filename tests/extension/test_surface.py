"""The interface is documented in full, and the built-in plugins keep to it."""

import ast
import inspect
import pydoc
import re
from functools import cached_property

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


def public_members():
    for name in extension.__all__:
        yield name, (value := getattr(extension, name))
        if isinstance(value, type):
            own = {key: each for key, each in vars(value).items() if not key.startswith("_")}
            yield from ((f"{name}.{key}", each) for key, each in own.items())


def test_help_describes_every_public_name():
    shown = pydoc.plain(pydoc.render_doc(extension))
    for name, value in public_members():
        assert re.search(rf"\b{name.rpartition('.')[2]}\b", shown)
        if callable(value) or isinstance(value, property | cached_property):
            assert inspect.getdoc(value), name
        elif "." in name:  # help() shows no docstring of an attribute, only that of its class
            owner, _, attribute = name.partition(".")
            assert f"{attribute}: " in getattr(extension, owner).__doc__


def test_the_docs_introduce_every_export():
    page = (CHECKOUT / "docs/plugins.md").read_text(encoding="utf-8")
    assert [name for name in extension.__all__ if f"`{name}`" not in page] == []
