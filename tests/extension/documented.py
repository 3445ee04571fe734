"""Reads the examples in the docs, and installs a library with its plugin in a project."""

import os
import re

from harness import ASK, CHECKOUT


def example(page, name):
    """Return the code block of a page that starts with a comment naming the file."""
    text = (CHECKOUT / "docs" / page).read_text()
    return re.search(rf"```python\n(# {name}\n.*?)```", text, re.DOTALL)[1]


def sample(name):
    """Return one of the libraries and plugins to which docs/plugins.md links."""
    return (CHECKOUT / "fixtures/plugins" / name).read_text()


def start_with_library(project, name, lib, *, library=None, plugin=None, main=ASK):
    """Start a program for which `name` is installed, with a plugin that waits for its import."""
    entry_points = f"[rewire.plugins.on_import]\n{name} = {name}_plugin"
    project.write(
        {
            f"vendor/{name}.py": library or sample(f"{name}.py"),
            f"vendor/{name}_plugin.py": plugin or sample(f"{name}_plugin.py"),
            f"vendor/{name}-1.dist-info/entry_points.txt": entry_points,
            "main.py": main,
            "lib.py": lib,
        }
    )
    path = {"PYTHONPATH": f"{CHECKOUT}{os.pathsep}{project.root / 'vendor'}"}
    return project.start("--exclude", "vendor", "main.py", env=path)
