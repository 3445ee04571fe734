"""tools/dev.py makes an environment that works, and tests the floors that the docs state."""

import os
import runpy
import shutil
import venv

import pytest
from harness import CHECKOUT


@pytest.fixture
def dev(tmp_path, monkeypatch):
    """The names of a copy of the tool, whose environments get a pip that does nothing."""

    def add_pip(builder, context):
        (packages,) = tmp_path.glob(".venv-*/lib/*/site-packages")
        (packages / "pip.py").touch()

    monkeypatch.setattr(venv.EnvBuilder, "_setup_pip", add_pip)
    (tmp_path / "tools").mkdir()
    (tmp_path / "pyproject.toml").touch()
    return runpy.run_path(shutil.copy(CHECKOUT / "tools/dev.py", tmp_path / "tools"))


@pytest.mark.skipif(os.name != "posix", reason="on Windows an environment has a launcher")
@pytest.mark.parametrize("damage", ["has no pip", "aborts", "has lost its interpreter"])
def test_a_broken_environment_is_made_again_with_a_link_to_the_interpreter(dev, damage):
    python = dev["PYTHON"]
    if damage == "has lost its interpreter":
        dev["set_up"]("")
        python.unlink()
        python.symlink_to("gone")
    else:
        venv.create(dev["ENVIRONMENT"], symlinks=True)
    if damage == "aborts":
        python.unlink()
        python.write_text("#!/bin/sh\nexit 134\n")
        python.chmod(0o700)
    dev["set_up"]("")
    assert python.is_symlink() and dev["has_pip"]()


def test_the_docs_state_each_floor():
    docs = (CHECKOUT / "docs/compatibility.md").read_text(encoding="utf-8")
    pins = runpy.run_path(str(CHECKOUT / "tools/dev.py"))["oldest_releases"]()
    assert [pin for pin in pins if pin.replace("==", " ") not in docs] == []
