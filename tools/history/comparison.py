"""Walks two graphs side by side, and traces each difference back to top-level names."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from history.structure import MEMO, Graph, Node, Part

Pair = tuple[int, int]  # a node of the live graph, and its counterpart in the fresh one
Place = tuple[int, str]  # a node of the fresh graph, and a step from it
TOP = (-1, -1)  # stands for the modules, whose steps are the top-level names
ORDER = " order"
KEYS = " keys"


@dataclass(frozen=True)
class Difference:
    names: tuple[str, ...]  # every `module:name` that is bound to the value which differs
    path: str
    live: str
    fresh: str

    def __str__(self) -> str:
        letters = enumerate(zip(self.live, self.fresh, strict=False))
        start = max(next((at for at, (a, b) in letters if a != b), 0) - 30, 0)
        live, fresh = (
            "..." * bool(start) + text[start : start + 100] for text in (self.live, self.fresh)
        )
        return f"{self.names[0]}{self.path[:200]}  {live} -> {fresh}"


class Comparison:
    """The places at which two graphs disagree."""

    def __init__(self, live: Graph, fresh: Graph) -> None:
        (self._live_roots, self._live), (self._fresh_roots, self._fresh) = live, fresh
        self._parents: dict[Pair, list[tuple[Pair, str]]] = {}
        self._found: list[tuple[Pair, str, str, str]] = []
        self._queue: list[Pair] = []
        self._bound = self._bound_nodes()
        self._compare_parts(TOP, self._live_roots, self._fresh_roots)
        for pair in self._queue:  # it grows meanwhile
            _, live_parts, live_order, _ = self._live[pair[0]]
            _, fresh_parts, fresh_order, _ = self._fresh[pair[1]]
            if "[1]" in fresh_parts and not fresh_order:
                live_parts = self._rearranged(pair, live_parts, fresh_parts)
            self._compare_parts(pair, live_parts, fresh_parts)
            if live_order != fresh_order:
                ours = "".join(step for step in live_order if step in fresh_parts)
                theirs = "".join(step for step in fresh_order if step in live_parts)
                if ours != theirs:
                    self._found.append((pair, ORDER, ours, theirs))

    def places(self) -> set[Place]:
        """Return where they disagree. For two fresh starts, that is what chance decides."""
        return {_place(*each) for each in self._found}

    def differences(self, by_chance: set[Place]) -> list[Difference]:
        return [
            Difference(names, "" if pair == TOP else path + step, live, fresh)
            for pair, step, live, fresh in self._found
            if _place(pair, step, live, fresh) not in by_chance
            for names, path in self._owners(pair, step)
        ]

    def _bound_nodes(self) -> dict[int, tuple[int, str]]:
        """Map each fresh object that has a top-level name to the live object of that name."""
        names = defaultdict(list)
        for name, part in self._fresh_roots.items():
            if type(part) is int and self._fresh[part][3]:
                if type(live := self._live_roots.get(name)) is int:
                    names[part].append((live, name))
        bound = {}
        for part, holders in names.items():
            usual = Counter(live for live, _ in holders).most_common(1)[0][0]
            bound[part] = next(holder for holder in holders if holder[0] == usual)
        return bound

    def _rearranged(
        self, pair: Pair, live: dict[str, Part], fresh: dict[str, Part]
    ) -> dict[str, Part]:
        """Count a sequence's items in another order as one difference, and line them up."""
        if live.keys() != fresh.keys():
            return live
        ours = [_text(live[step], self._live) for step in fresh]
        theirs = [_text(part, self._fresh) for part in fresh.values()]
        if ours == theirs or sorted(ours) != sorted(theirs):
            return live
        self._found.append((pair, ORDER, ", ".join(ours), ", ".join(theirs)))
        items = defaultdict(list)
        for text, step in zip(ours, fresh, strict=True):
            items[text].append(live[step])
        return {step: items[text].pop(0) for text, step in zip(theirs, fresh, strict=True)}

    def _compare_parts(self, pair: Pair, live: dict[str, Part], fresh: dict[str, Part]) -> None:
        for step, theirs in fresh.items():
            ours = live.get(step)
            if type(ours) is int and type(theirs) is int:
                if self._live[ours][0] == self._fresh[theirs][0]:
                    self._follow(pair, step, (ours, theirs))
                    continue
            elif ours == theirs:
                continue
            self._differ(pair, step, ours, theirs)
        if live.keys() != fresh.keys():
            for step in live:
                if step not in fresh:
                    self._differ(pair, step, live[step], None)

    def _follow(self, parent: Pair, step: str, pair: Pair) -> None:
        bound = self._bound.get(pair[1])
        if bound and bound[0] != pair[0]:
            self._found.append((parent, step, f"another {self._live[pair[0]][0]}", bound[1]))
        elif pair in self._parents:
            self._parents[pair].append((parent, step))
        else:
            self._parents[pair] = [(parent, step)]
            self._queue.append(pair)

    def _differ(self, pair: Pair, step: str, ours: Part | None, theirs: Part | None) -> None:
        if step.startswith(MEMO) and None in (ours, theirs):
            return
        if pair == TOP and step.endswith(":__transfer__"):  # rewire's own, like the flags
            return
        if pair == TOP and not step.endswith((":", "()")):
            module = f"{step.partition(':')[0]}:"
            if module not in self._live_roots or module not in self._fresh_roots:
                return  # the module itself is the difference
        self._found.append((pair, step, _text(ours, self._live), _text(theirs, self._fresh)))

    def _owners(self, start: Pair, step: str) -> Iterator[tuple[tuple[str, ...], str]]:
        """Find the nearest top-level values that lead to a pair, and the path from each."""
        if start == TOP:
            yield (step,), ""
            return
        paths, queue = {start: ""}, [start]
        for pair in queue:
            parents = self._parents[pair]
            if names := tuple(name for parent, name in parents if parent == TOP):
                yield self._home_first(names, pair), paths[pair]
                continue
            for parent, way in parents:
                if parent not in paths:
                    paths[parent] = way + paths[pair]
                    queue.append(parent)

    def _home_first(self, names: tuple[str, ...], pair: Pair) -> tuple[str, ...]:
        home = str(self._fresh[pair[1]][1].get(".__module__")).strip("'")
        return tuple(sorted(names, key=lambda name: not name.startswith(f"{home}:")))


def _text(part: Part | None, nodes: list[Node]) -> str:
    return nodes[part][0] if isinstance(part, int) else part or "nothing"


def _place(pair: Pair, step: str, live: str, fresh: str) -> Place:
    # Keys that are addresses or random are other ones in every process.
    is_key = step.startswith("[") and "nothing" in (live, fresh)
    return pair[1], KEYS if is_key else step
