"""The releases that are upgraded, and fetching them."""

import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

PYTEST = "pytest==8.3.5"


@dataclass(frozen=True)
class Library:
    name: str
    old: str
    new: str
    use: str = ""  # what the program does before the upgrade; its variables stay alive
    needs: str = ""  # requirements of the tests, and of the old release
    tests: str = "tests"  # pytest's arguments, in the new release's sdist
    remedy: str = ""  # what the program does before it saves again, if the batch is refused
    # Tests that conflict with kept state, by a part of their id, each with what the log must name.
    conflicts: dict[str, str] = field(default_factory=dict)

    def excuses(self, test: str, named: set[str]) -> bool:
        return any(part in test and name in named for part, name in self.conflicts.items())


LIBRARIES = [
    Library(
        "toolz",
        "0.10.0",
        "1.0.0",
        "add = toolz.curry(max)(1); toolz.compose(str, add)(2)",
        tests="--pyargs toolz",
        conflicts={"test_introspect_builtin_modules": "create_signature_registry"},
    ),
    Library(
        "attrs",
        "22.1.0",
        "24.2.0",
        "p = attr.make_class('P', ['x'])(1); attr.asdict(p)",
        needs="hypothesis cloudpickle pympler",
    ),
    Library("boltons", "21.0.0", "24.1.0", "c = boltons.cacheutils.LRU(); c[1] = 2"),
    Library(
        "Markdown",
        "3.3.7",
        "3.7",
        "m = markdown.Markdown(extensions=['extra']); m.convert('*a*')",
        remedy="del m; import gc; gc.collect()",
        needs="pyyaml",
    ),
    Library(
        "tomlkit",
        "0.11.4",
        "0.13.2",
        "d = tomlkit.parse('[a]\\nb = 1'); tomlkit.dumps(d)",
        remedy="del d",
        needs="pyyaml",
    ),
    Library(
        "pyparsing",
        "3.0.9",
        "3.2.0",
        "w = pyparsing.Word('ab'); w.parse_string('ab')",
        needs="railroad-diagrams jinja2",
        tests="tests/test_unit.py::Test02_WithoutPackrat tests/test_simple_unit.py",
        conflicts={
            "testExceptionExplainVariations": "_WordRegex",
            "testReStringRange": "_singleChar",
        },
    ),
    Library(
        "humanize",
        "4.4.0",
        "4.11.0",
        "humanize.naturalsize(10**6); humanize.intword(10**7)",
        needs="freezegun coverage",
    ),
    Library(
        "werkzeug",
        "2.2.3",
        "3.0.6",
        "r = werkzeug.Request.from_values('/?a=1'); r.args['a']",
        needs="ephemeral-port-reserve pytest-xprocess==0.23.0 watchdog",
        tests="tests --ignore tests/test_serving.py -k 'not http_proxy and not test_basic'",
    ),
    Library(
        "click",
        "8.0.4",
        "8.1.8",
        "c = click.command('c')(lambda: 1); click.testing.CliRunner().invoke(c)",
    ),
    Library(
        "jinja2",
        "3.0.3",
        "3.1.6",
        "t = jinja2.Template('{{ a|upper }}'); t.render(a='b')",
        needs="trio",
        remedy="del t; jinja2.clear_caches()",
        conflicts={"test_pickle.py::test_environment": "sync_do_map", "test_runtime_error": "call"},
    ),
    Library("more-itertools", "8.14.0", "10.5.0", "p = more_itertools.peekable('ab'); p.peek()"),
    Library(
        "packaging",
        "21.3",
        "24.2",
        "v = packaging.version.Version('1.0'); str(v)",
        needs="pretend pyparsing",
        tests="tests --ignore tests/test_version.py",
    ),
    Library("cachetools", "4.2.4", "5.5.0", "c = cachetools.TTLCache(2, 60); c[1] = 2"),
    Library("sqlparse", "0.4.2", "0.5.3", "s = sqlparse.parse('select 1')"),
    Library("tabulate", "0.8.9", "0.9.0", "tabulate.tabulate([[1, 2]])", tests="test"),
    Library("isodate", "0.6.1", "0.7.2", "d = isodate.parse_duration('P1Y')", needs="six"),
    Library(
        "marshmallow",
        "3.19.0",
        "3.23.1",
        "s = marshmallow.Schema.from_dict({'a': marshmallow.fields.Int()})(); s.dump({})",
        needs="simplejson",
    ),
    Library("mistune", "2.0.5", "3.1.0", "mistune.html('*a*')"),
    Library(
        "schema",
        "0.7.4",
        "0.7.7",
        "s = schema.Schema([int]); s.validate([1])",
        needs="contextlib2 mock",
        tests="test_schema.py",
    ),
    Library("parse", "1.19.0", "1.20.2", "p = parse.compile('{:d}'); p.parse('1')"),
]


def fetch(library: Library, cache: Path) -> Path:
    """A folder with `old` and `new` as installed, what they need, and the new `sdist`."""
    name, tag = library.name, sys.implementation.cache_tag
    home = cache / f"{name}-{library.old}-{library.new}"
    home.mkdir(parents=True, exist_ok=True)
    old, new = f"{name}=={library.old}", f"{name}=={library.new}"
    _install(home / "old", "--no-deps", old)
    _install(home / "new", "--no-deps", new)
    _install(home / str(tag), new, *library.needs.split())
    _install(cache / f"pytest-{tag}", PYTEST)
    if not (home / "sdist").exists():
        with tempfile.TemporaryDirectory(dir=home) as scratch:
            _pip("download", "--no-deps", "--no-binary", name, "--dest", scratch, new)
            with tarfile.open(next(Path(scratch).glob("*.tar.gz"))) as archive:
                archive.extractall(Path(scratch, "tree"), filter="data")
            next(Path(scratch, "tree").iterdir()).rename(home / "sdist")
    return home


def _install(target: Path, *arguments: str) -> None:
    if not target.exists():
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            _pip("install", "--no-compile", "--target", f"{scratch}/all", *arguments)
            if not target.exists():  # two libraries may ask for pytest at once
                Path(scratch, "all").rename(target)


def _pip(*arguments: str) -> None:
    command = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check", *arguments]
    subprocess.run(command, check=True, capture_output=True, text=True)
