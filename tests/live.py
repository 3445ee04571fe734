"""A watched folder whose modules are imported, edited and reloaded in the test's own process.

def test_edit(live):
    lib = live.load("def f(): return 1")
    live.edit("1", "2")
    assert lib.f() == 2
"""

import contextlib
import importlib
import sys
import tempfile
import textwrap
from pathlib import Path

import rewire
from rewire._loading import registry
from rewire._model.events import Notice
from rewire._session.session import Session


class Live:
    def __init__(self, root):
        self.root = root

    def write(self, files):
        """Write files from a mapping of relative path to text, which is dedented."""
        for name, text in files.items():
            path = self.root / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(textwrap.dedent(text).lstrip("\n").encode())
        importlib.invalidate_caches()

    def load(self, text, name="lib"):
        self.write({name.replace(".", "/") + ".py": text})
        return importlib.import_module(name)

    def replace(self, old, new, file="lib.py"):
        """Replace the first occurrence of a text, without a reload."""
        path = self.root / file
        text = path.read_bytes().decode()
        assert old in text, f"no {old!r} in {file}"
        path.write_bytes(text.replace(old, new, 1).encode())

    def reload(self, *, lands=True):
        outcome = rewire.reload()
        assert outcome.landed == lands, outcome.failure
        faults = [note for note in outcome.notes if note.name == "rewire"]
        assert not faults and (lands or outcome.failure.kind != "internal"), outcome
        return outcome

    def edit(self, old, new, file="lib.py", *, lands=True):
        self.replace(old, new, file)
        return self.reload(lands=lands)

    def save(self, text, file="lib.py", *, lands=True):
        self.write({file: text})
        return self.reload(lands=lands)


@contextlib.contextmanager
def failing_on_logged_errors():
    faults = []

    def listen(event):
        if isinstance(event, Notice) and event.level == "error":
            faults.append(event.text + "\n" + event.traceback)

    Session.current.reports.add_listener(listen)
    yield
    assert not faults, faults[0]


def folders_of(spec):
    """A namespace package would look for its folders anew if it were asked."""
    return getattr(spec.submodule_search_locations, "_path", ())


@contextlib.contextmanager
def watched_folder(**settings):
    """The keywords are those of `rewire.watch`. The folder's modules are forgotten afterwards."""
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder).resolve()
        sys.path.insert(0, str(root))
        try:
            with rewire.watch(root, automatic=False, **settings):
                yield Live(root)
        finally:
            sys.path.remove(str(root))
            for name, module in list(sys.modules.items()):
                spec = vars(module).get("__spec__") if type(module) is type(sys) else None
                places = [spec.origin or "", *folders_of(spec)] if spec else []
                if any(place.startswith(str(root)) for place in places):
                    del sys.modules[name]
            # Until they are collected they would follow the namesakes that a later test edits.
            for module in registry.modules():
                if module.path.startswith(str(root)):
                    module.summary = ""
