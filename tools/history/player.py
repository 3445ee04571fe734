"""Plays commits into a running process, and classifies what each did."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from history.comparison import ORDER, Comparison, Difference, Place
from history.naming import Note, is_named, named_by
from history.processes import FreshStarts, Program, ProgramError
from history.repository import Checkout, Commit, Repository
from history.structure import Graph

Verdict = Literal["equal", "warning", "named", "silent", "refused", "skipped"]
# Further fresh starts run only while a difference remains that chance may explain.
STARTS_FOR_A_VALUE = 2
STARTS_FOR_AN_ORDER = 7  # two items have the same order in every other start


@dataclass
class Outcome:
    commit: Commit
    verdict: Verdict
    reason: str = ""
    seconds: float | None = None  # of CPU, in the reload
    notes: list[Note] = field(default_factory=list)
    silent: list[Difference] = field(default_factory=list)
    named: list[Difference] = field(default_factory=list)
    unimportable: dict[str, str] = field(default_factory=dict)


class Player:
    """Owns the watched folder and the running process."""

    def __init__(self, repository: Repository, scratch: Path, cache: Path) -> None:
        self._package = repository.package
        self._scratch = scratch
        self._site = scratch / "site"
        self._site.mkdir()
        self._checkout = Checkout(repository, self._site)
        self._fresh = FreshStarts(scratch, self._package, cache)
        self._program: Program | None = None
        self._modules: list[str] = []

    def play(self, commits: list[Commit]) -> Iterator[Outcome]:
        self._checkout.move_to(commits[0].parent)
        try:
            for commit in commits:
                outcome = self._play(commit)
                if outcome.verdict not in ("equal", "warning"):
                    self._stop()  # so that no later commit is blamed
                yield outcome
        finally:
            self._stop()

    def _stop(self) -> None:
        if self._program:
            self._program.stop()
        self._program, self._modules = None, []

    def _play(self, commit: Commit) -> Outcome:
        if not self._program:
            self._program = Program("live", self._scratch, self._package)
            self._modules = self._program.answer()["modules"]
        changed = self._checkout.move_to(commit.sha)
        start, fresh = self._fresh.describe(self._checkout.files, 0)
        errors = start["errors"]
        for name in (self._package, *self._modules):
            if name in errors:
                return Outcome(commit, "skipped", f"{name}: {errors[name]}")
        if not self._modules:
            return Outcome(commit, "skipped", "the commit before it cannot be imported")
        try:
            answer = self._program.ask(changed)
        except ProgramError as error:
            return Outcome(commit, "refused", f"crash: {error}")
        outcome = Outcome(commit, "equal", "", answer["seconds"], answer["notes"])
        outcome.unimportable = errors
        if failure := answer["failure"]:
            outcome.verdict = "refused"
            outcome.reason = "{kind}: {file}:{line}: {reason}".format_map(failure)
            return outcome
        self._modules = answer["modules"]
        if differences := self._differences(self._program.graph(), fresh):
            named = named_by(outcome.notes, self._site)
            for each in differences:
                (outcome.named if is_named(each.names, named) else outcome.silent).append(each)
            outcome.verdict = "silent" if outcome.silent else "named"
        elif any(note["restart_helps"] for note in outcome.notes):
            outcome.verdict = "warning"
        return outcome

    def _differences(self, live: Graph, fresh: Graph) -> list[Difference]:
        comparison = Comparison(live, fresh)
        by_chance: set[Place] = set()
        for attempt in range(1, STARTS_FOR_AN_ORDER):
            steps = {step for _, step in comparison.places() - by_chance}
            if not steps or (attempt >= STARTS_FOR_A_VALUE and steps != {ORDER}):
                break
            _, other = self._fresh.describe(self._checkout.files, attempt)
            by_chance |= Comparison(other, fresh).places()
        return comparison.differences(by_chance)
