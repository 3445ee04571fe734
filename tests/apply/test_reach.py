"""Which statements a save tries again: all that it may reach, and few others."""

import pytest

from rewire._apply.prediction import trials


@pytest.fixture
def tried(monkeypatch):
    """The first line of each statement that is tried with the old code."""
    lines, run_trial = [], trials.run_trial

    def noting(place, nodes, live):
        lines.append(place.build.outline.headline(nodes[0]))
        return run_trial(place, nodes, live)

    monkeypatch.setattr(trials, "run_trial", noting)
    return lines


@pytest.mark.parametrize(
    "edited",
    [
        "from sizes import LARGE, SMALL, SPARE",
        "from sizes import SMALL\nfrom sizes import LARGE",
        "from sizes import SMALL",
    ],
)
def test_an_edited_import_reaches_no_user_of_the_names_that_stay(live, tried, edited):
    live.write({"sizes.py": "SMALL, LARGE, SPARE = [1], [2], [3]"})
    live.load("from sizes import LARGE, SMALL\nCOPY = list(SMALL)")
    live.edit("from sizes import LARGE, SMALL", edited)
    assert tried == []


@pytest.mark.parametrize("edited", ["from other import SMALL", "from sizes import LARGE as SMALL"])
def test_a_name_that_is_imported_from_elsewhere_reaches_its_users(live, edited):
    live.write({"sizes.py": "SMALL, LARGE = [1], [2]", "other.py": "SMALL = [2]"})
    lib = live.load("from sizes import SMALL\nCOPY = list(SMALL)")
    held = lib.COPY
    assert not live.edit("from sizes import SMALL", edited).notes
    assert lib.COPY is held and held == [2]


def test_an_edited_import_still_passes_on_a_new_value(live):
    live.write({"sizes.py": "SMALL = [1]\nLARGE = [2]"})
    lib = live.load("from sizes import SMALL\nCOPY = list(SMALL)")
    live.replace("[1]", "[5]", "sizes.py")
    assert not live.edit("import SMALL", "import LARGE, SMALL").notes
    assert lib.COPY == [5]


def test_a_copy_follows_a_lambda_that_is_edited_deep_in_a_table(live):
    rows = "".join(f"        {n}: lambda: -{n},\n" for n in range(120))
    lib = live.load(
        f"class Base:\n    TABLE = {{\n{rows}    }}\n"
        "class Child(Base):\n    TABLE = {k: v for k, v in Base.TABLE.items() if k}\n"
    )
    assert not live.edit("lambda: -119", "lambda: 'new'").notes
    assert lib.Base.TABLE[119]() == lib.Child.TABLE[119]() == "new"
