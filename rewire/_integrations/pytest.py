"""Compiles a test module or a conftest.py as pytest's loader does."""

import ast
from types import CodeType
from typing import Any


def compile_source(loader: Any, source: bytes, filename: str) -> CodeType:
    """Compile it with pytest's explanations of failed assertions."""
    from _pytest.assertion.rewrite import rewrite_asserts

    tree = ast.parse(source, filename)
    rewrite_asserts(tree, source, filename, loader.config)
    return compile(tree, filename, "exec", dont_inherit=True)
