import contextlib
import shutil
import sys

import pytest
from live import Live

import rewire
from rewire._loading import registry
from rewire._model.events import Notice
from rewire._session.reports import Reports


class Early(Live):
    """A folder whose modules are imported plainly, until `watch` adopts them."""

    def __init__(self, root, stack):
        super().__init__(root)
        self._stack = stack
        self.events = []

    def watch(self):
        return self._stack.enter_context(rewire.watch(self.root, automatic=False))

    def notices(self, level="warning"):
        return [each.text for each in self.events if type(each) is Notice and each.level == level]


@pytest.fixture
def early(tmp_path, monkeypatch):
    root = tmp_path.resolve()
    monkeypatch.syspath_prepend(root)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "pycache_prefix", None)
    with contextlib.ExitStack() as stack:
        folder = Early(root, stack)
        monkeypatch.setattr(Reports, "show", lambda reports, event: folder.events.append(event))
        yield folder
    shutil.rmtree(root)  # or a later reload would read the files
    for name, module in list(sys.modules.items()):
        if type(module) is type(sys) and str(vars(module).get("__file__")).startswith(str(root)):
            del sys.modules[name]
    for module in registry.modules():  # until they are collected, they would follow namesakes
        if module.path.startswith(str(root)):
            module.summary = ""
    assert not folder.notices("error")
