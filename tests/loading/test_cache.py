"""One test for each way in which the cache can fail."""

import os
import stat
import sys
from pathlib import Path

import pytest

from rewire._loading import cache
from rewire._loading.cache import Entry

SOURCE = b"x = 1\n"
IMAGE = (compile(SOURCE, "lib.py", "exec"), ("flag",), " x ", b"packed")


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    monkeypatch.setattr(sys, "pycache_prefix", None)
    (tmp_path / "lib.py").write_bytes(SOURCE)
    return str(tmp_path / "lib.py")


@pytest.fixture
def entry(file):
    entry = Entry(SOURCE, file, True)
    entry.store(IMAGE)
    return entry


def test_an_entry_comes_back_and_is_not_the_pyc(entry, file):
    assert Entry(SOURCE, file, True).load() == IMAGE
    assert [path.suffix for path in Path(entry.path).parent.iterdir()] == [".rewire"]


def test_other_source_settings_or_rewriter_miss(entry, file, monkeypatch):
    assert Entry(b"x = 2\n", file, True).load() is None
    assert Entry(SOURCE, file, False).load() is None
    monkeypatch.setattr(cache, "_MADE_BY", "another version")
    assert Entry(SOURCE, file, True).load() is None


def test_a_moved_project_misses(entry, tmp_path):
    (tmp_path / "moved").mkdir()
    (tmp_path / "__pycache__").rename(tmp_path / "moved/__pycache__")
    assert Entry(SOURCE, str(tmp_path / "moved/lib.py"), True).load() is None


def test_any_damage_is_a_miss(entry):
    path = Path(entry.path)
    whole = path.read_bytes()
    for at in range(0, len(whole), 7):
        for damaged in whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]:
            path.write_bytes(damaged)
            assert entry.load() is None


@pytest.mark.parametrize("blocked", ["folder", "entry"])
def test_a_place_that_cannot_be_written_is_fine(file, blocked):
    entry = Entry(SOURCE, file, True)
    path = Path(entry.path)
    if blocked == "folder":
        path.parent.touch()
    else:
        path.mkdir(parents=True)
    entry.store(IMAGE)
    assert entry.load() is None
    assert list(path.parent.parent.rglob("*.rewire.*")) == []


def test_nothing_is_written_when_python_writes_nothing(file, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Entry(SOURCE, file, True).store(IMAGE)
    assert os.listdir(os.path.dirname(file)) == ["lib.py"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
def test_an_entry_is_as_private_as_its_source(file):
    os.chmod(file, 0o600)
    entry = Entry(SOURCE, file, True)
    entry.store(IMAGE)
    assert stat.S_IMODE(os.stat(entry.path).st_mode) == 0o600


def test_optimised_and_plain_runs_do_not_see_each_other_s_code(project):
    project.write(
        {"main.py": "import lib", "lib.py": "print(__debug__, '__changed' in str(dir()))"}
    )
    assert project.rewire("run", "main.py").line() == "True True"
    assert project.python("-O", "-m", "rewire", "run", "main.py").line() == "False True"
    assert project.python("main.py").line() == "True False"
