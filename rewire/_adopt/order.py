"""Works out the order in which imports began from the order in which they ended."""

from collections.abc import Sequence

from rewire._adopt.module import ModuleAdoption
from rewire._loading import summary


def in_order_of_beginning(adoptions: Sequence[ModuleAdoption]) -> list[ModuleAdoption]:
    """Put each module before those that ended just before it, as far as it imports them.

    In a cycle of imports, this order decides which module a reload runs first.
    """
    nests: list[list[ModuleAdoption]] = []
    for adoption in adoptions:
        names = summary.imported(adoption.summary, adoption.namespace.get("__package__"))
        imported = {n.rsplit(".", cut)[0] for n in names for cut in range(n.count(".") + 1)}
        inner: list[ModuleAdoption] = []
        while nests and nests[-1][0].namespace.get("__name__") in imported:
            inner = nests.pop() + inner
        nests.append([adoption, *inner])
    return [adoption for nest in nests for adoption in nest]
