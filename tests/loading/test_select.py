import json
import os

import pytest

import rewire
from rewire._loading.select import Selector
from rewire._model.settings import Settings


def selector(root, *defaults, **lists):
    settings = Settings(root=str(root), default_folders=tuple(map(str, (root, *defaults))))
    for key, value in lists.items():
        settings.set(key, value, str(root))
    return Selector(settings)


@pytest.fixture
def root(tmp_path):
    root = tmp_path.resolve() / "tests" / "pro[j]ect"
    (root / "env/lib/site-packages/dep").mkdir(parents=True)
    (root / "env/pyvenv.cfg").touch()
    return root


@pytest.mark.parametrize(
    ("file", "watched", "reason"),
    [
        ("a/b.py", True, "is under"),
        ("../project2/b.py", False, "outside"),
        ("env/src/b.py", False, "virtual environment"),
        ("env/lib/site-packages/dep/b.py", False, "installed package"),
    ],
)
def test_the_defaults(root, file, watched, reason):
    verdict = selector(root).decide(os.path.normpath(root / file))
    assert verdict[0] is watched and reason in verdict[1]


def test_the_standard_library_and_rewire_are_left_out_even_from_inside():
    for module, reason in (json, "standard library"), (rewire, "part of rewire"):
        watched, why = selector(os.path.dirname(module.__file__)).decide(module.__file__)
        assert not watched and reason in why


def test_a_command_in_an_environment_does_not_bring_its_folder(root):
    assert not selector(root, root / "env/bin").decide(str(root / "env/bin/gunicorn"))[0]


def test_a_project_that_is_its_own_environment_is_watched(root):
    assert selector(root / "env").decide(str(root / "env/app.py"))[0]


def test_an_installed_package_can_be_asked_for(root):
    chosen = selector(root, watch="env/lib/site-packages/dep")
    assert chosen.decide(str(root / "env/lib/site-packages/dep/a.py"))[0]
    assert not chosen.decide(str(root / "env/lib/site-packages/other.py"))[0]


@pytest.mark.parametrize(
    ("pattern", "excluded", "kept"),
    [
        ("*_pb2.py", "a/b_pb2.py", "a/b.py"),
        ("tests", "a/tests/b.py", "a/b.py"),
        ("gen/", "gen/b.py", "general.py"),
        ("a/*.py", "a/b.py", "c/a/b.py"),
        ("a/**/b.py", "a/b.py", "a/c.py"),
        ("**/gen/*", "a/gen/b.py", "a/b.py"),
    ],
)
def test_exclusions(root, pattern, excluded, kept):
    chosen = selector(root, exclude=pattern)
    assert not chosen.decide(os.path.normpath(root / excluded))[0]
    assert chosen.decide(os.path.normpath(root / kept))[0]


@pytest.mark.skipif(os.name != "posix", reason="needs links")
def test_links_into_and_out_of_the_project_are_followed(root):
    (root.parent / "elsewhere").mkdir()
    (root / "shared").symlink_to(root.parent / "elsewhere")
    (root.parent / "alias").symlink_to(root)
    assert selector(root).decide(str(root / "shared/a.py"))[0]
    assert selector(root).decide(str(root.parent / "alias/a.py"))[0]


def test_a_link_that_gets_another_target_is_resolved_anew(root):
    chosen = selector(root)
    for release in ("first", "second"):
        (root / release).mkdir()
        (root / "next").symlink_to(release)
        (root / "next").replace(root / "current")
        assert chosen.real_path(str(root / "current/app.py")) == str(root / release / "app.py")
