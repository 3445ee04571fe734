"""The manual's links lead somewhere, its tables match the code, and its tutorial works."""

import os
import re
import shlex
import shutil
import sys
import tomllib

import pytest
from harness import CHECKOUT, PATIENCE

from rewire._cli import commands
from rewire._model.settings import Settings

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def read(page):
    return (CHECKOUT / page).read_text(encoding="utf-8")


def prose(page):
    return FENCE.sub("", read(page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert broken == []


def test_the_readme_leads_to_every_page():
    names = [page.relative_to(CHECKOUT).as_posix() for page in PAGES[1:]]
    assert [name for name in names if f"]({name})" not in read("README.md")] == []


def test_the_pages_that_the_source_mentions_exist():
    sources = [*CHECKOUT.glob("rewire/**/*.py"), *CHECKOUT.glob("tools/**/*.py")]
    sources = [each for each in sources if "node_modules" not in each.parts]
    pages = {page for each in sources for page in re.findall(r"\bdocs/[\w/-]+\.md", read(each))}
    assert [page for page in pages if not (CHECKOUT / page).exists()] == []


def test_the_table_of_options_is_that_of_the_command(project):
    program = project.rewire("run", "--help")
    assert program.finish() == 0
    offered = re.findall(r"^  (?:-\w, )?(--[a-z-]+)", "\n".join(program.stdout), re.MULTILINE)
    section = read("docs/usage.md").partition("## `rewire run`")[2].partition("\n## ")[0]
    cells = " ".join(re.findall(r"^\| (.*?) \| ", section, re.MULTILINE))
    assert set(re.findall(r"--[a-z-]+", cells)) == set(offered)


def test_every_other_command_is_documented_with_its_options():
    manual = "".join(map(read, PAGES))
    (subcommands,) = commands._parser()._subparsers._group_actions
    for name, parser in subcommands.choices.items():
        if name != "relay":  # only `--via` starts it
            flags = set(parser._option_string_actions) - {"-h", "--help"}
            assert f"`rewire {name}" in manual
            assert [flag for flag in flags if f"`{flag}" not in manual] == []


def test_the_example_of_settings_is_accepted():
    (text,) = (text for kind, text in FENCE.findall(read("docs/usage.md")) if kind == "toml")
    for key, value in tomllib.loads(text)["tool"]["rewire"].items():
        Settings().set(key, ["docs"] if key == "watch" else value, str(CHECKOUT))


def test_the_codes_of_the_built_in_plugins_are_listed():
    sources = "".join(map(read, CHECKOUT.glob("rewire/_integrations/**/*.py")))
    given = set(re.findall(r'(?:code=|name_what_is_built\(.*)"([a-z]+-[a-z-]+)"', sources))
    listed = read("docs/log.md").partition("plugins add these:")[2].partition("\n\nA note")[0]
    assert set(re.findall(r"`([a-z-]+)`", listed)) == given


def apply_diff(source, diff):
    old, new = (
        "\n".join(line[1:] for line in diff.splitlines() if line[0] != mark) for mark in "+-"
    )
    assert source.count(old) == 1, old
    return source.replace(old, new)


def pattern_for(line):
    """Match a line of output whatever its times and counts. Line numbers must be as shown."""
    parts = re.split(r"(\.py:\d+|in \d+ ms|\d+)", line)
    return "".join(
        r"\d+" if part.isdigit() else "in .*" if part.endswith(" ms") else re.escape(part)
        for part in parts
    )


@pytest.mark.skipif(os.name == "nt", reason="it needs a terminal")
def test_the_tutorial_goes_as_it_says(project):
    pexpect = pytest.importorskip("pexpect")
    (_, setup), *blocks = FENCE.findall(read("docs/tutorial.md"))
    folder, command = re.search(r"^cd (.*)\n(rewire .*)", setup, re.MULTILINE).groups()
    shutil.copytree(CHECKOUT / folder, project.root, dirs_exist_ok=True)
    demo = project.root / command.split()[-1]
    source = demo.read_text()
    env = {name: text for name, text in project.env.items() if text is not None}
    env |= {"NO_COLOR": "1", "PYTHONUNBUFFERED": ""}  # or the log could split a printed line
    terminal = pexpect.spawn(
        sys.executable,
        ["-m", *shlex.split(command)],
        cwd=project.root,
        env=env,
        encoding="utf-8",
        dimensions=(50, 160),
        timeout=PATIENCE,
    )
    counts = []
    try:
        for kind, text in blocks:
            if kind == "diff":
                source = apply_diff(source, text)
                continue
            demo.write_text(source)
            awaited = [pattern_for(line) for line in text.splitlines() if line.strip() != "..."]
            while awaited:  # in any order, since the program and the log do not wait for each other
                line = terminal.readline()
                assert line and "did not reload" not in line, awaited
                awaited = [each for each in awaited if not re.fullmatch(each, line.rstrip())]
                counts += map(int, re.findall(r"^(?:count is|we are at) (\d+)", line))
    finally:
        terminal.close(force=True)
    assert counts == list(range(1, len(counts) + 1))
