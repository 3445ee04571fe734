"""Adopts modules that have run without rewire, so that their edits land like any others."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from types import CodeType
from typing import Any, NamedTuple

from rewire._adopt.call_search import Sources
from rewire._adopt.census import take_census
from rewire._adopt.module import ModuleAdoption, NotAdoptable
from rewire._adopt.order import in_order_of_beginning
from rewire._apply.collector import few_collections
from rewire._apply.journal.heap import Heap
from rewire._loading.registry import Rewriting
from rewire._model import recursion


class Candidate(NamedTuple):
    """A module to be adopted, with the real path and the content of its file."""

    namespace: dict[str, Any]
    path: str
    source: bytes
    rewriting: Rewriting
    is_imported_source: bool


@dataclass
class Outcome:
    """What became of some candidates."""

    adopted: list[ModuleAdoption] = field(default_factory=list)
    refused: list[tuple[Candidate, Exception]] = field(default_factory=list)
    running: list[CodeType] = field(default_factory=list)
    """The code of the calls that were under way, and keep it."""


def adopt(candidates: Sequence[Candidate]) -> Outcome:
    """Adopt modules, which are given in the order in which their imports ended."""
    outcome, heap = Outcome(), Heap()
    try:
        with few_collections(), recursion.limit_restored():
            _adopt(candidates, outcome, heap)
    finally:
        heap.release()
        heap.freeze_again()
    return outcome


def catch_up(adoptions: Sequence[ModuleAdoption]) -> None:
    """Give prologues to the functions that plain calls have defined since the adoption."""
    heap = Heap()
    censuses = take_census([each.namespace for each in adoptions], heap.objects())
    heap.release()
    heap.freeze_again()
    for adoption in adoptions:
        adoption.switch_functions(censuses[id(adoption.namespace)])


def _adopt(candidates: Sequence[Candidate], outcome: Outcome, heap: Heap) -> None:
    namespaces = [candidate.namespace for candidate in candidates]
    censuses, sources = take_census(namespaces, heap.objects()), Sources()
    for candidate in candidates:
        namespace, path, source, rewriting, is_imported = candidate
        census = censuses.pop(id(namespace))
        try:
            adoption = ModuleAdoption(
                namespace, path, source, rewriting, census, is_imported_source=is_imported
            )
        except Exception as error:
            outcome.refused.append((candidate, error))
        else:
            outcome.adopted.append(adoption)
    for adoption in in_order_of_beginning(outcome.adopted):
        sources.outlines[adoption.register()] = adoption.outline
    heap.release()  # other threads have gone on, and may have made more of the plain code
    censuses = take_census(namespaces, heap.objects())
    for adoption in outcome.adopted:
        outcome.running += adoption.switch(censuses[id(adoption.namespace)])
    for adoption in outcome.adopted:
        adoption.record.runs(sources)


__all__ = ["Candidate", "ModuleAdoption", "NotAdoptable", "Outcome", "adopt", "catch_up"]
