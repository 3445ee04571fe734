"""The process that uses a library, is upgraded, and runs the new release's tests.

program.py JOB.json
"""

import dataclasses
import json
import shutil
import sys
import warnings
from contextlib import suppress
from importlib import import_module, invalidate_caches
from pathlib import Path
from types import ModuleType
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from invisibility import outcomes

import rewire

NOT_THE_LIBRARY = {"__main__", "bin", "conftest", "test", "tests"}


def import_all(site: Path) -> list[ModuleType]:
    modules = []
    for path in sorted(site.rglob("*.py")):
        parts = path.relative_to(site).with_suffix("").parts
        if NOT_THE_LIBRARY.isdisjoint(parts):
            with suppress(BaseException):  # it is for another platform, or needs an extra
                modules.append(import_module(".".join(parts).removesuffix(".__init__")))
    return modules


def overwrite(site: Path, release: Path) -> None:
    for path in site.iterdir():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    shutil.copytree(release, site, dirs_exist_ok=True, copy_function=shutil.copy)
    invalidate_caches()


def reset_stale_globals(outcome: Any) -> None:
    """Follow the one piece of advice in the log that needs no edit and no restart."""
    for note in outcome.notes:
        for module in list(sys.modules.values()):
            if note.code == "stale-global" and vars(module).get("__file__") == note.file:
                setattr(module, note.name, None)


def main(
    site: str, releases: list[str], use: str, tests: list[str], remedy: str, result: str
) -> None:
    folder, report = Path(site), {}
    sys.path.insert(0, site)
    overwrite(folder, Path(releases[0]))
    with warnings.catch_warnings(action="ignore"):
        if releases[1:]:
            rewire.watch(site, automatic=False, quiet=True)
        state = {module.__name__: module for module in import_all(folder)}
        exec(use, state)
        for release in releases[1:]:
            overwrite(folder, Path(release))
            outcome = rewire.reload()
            if remedy and outcome.failure and outcome.failure.kind == "impossible":
                exec(remedy, state)
                outcome = rewire.reload()
            report["reload"] = dataclasses.asdict(dataclasses.replace(outcome, files=()))
            if not outcome.landed:
                tests = []
            reset_stale_globals(outcome)
        import_all(folder)
    if tests:
        outcomes.run_pytest(*tests)
    report |= {"outcomes": outcomes.outcomes, "details": outcomes.details}
    Path(result).write_text(json.dumps(report), encoding="utf-8")


if __name__ == "__main__":
    main(**json.loads(Path(sys.argv.pop()).read_text(encoding="utf-8")))
