"""The links between a module's functions and its globals."""

from rewire._diff.dependencies import DependencyGraph
from rewire._diff.source import Outline

SOURCE = b"""
TABLE, size = {}, 1
def enter(key): TABLE[key] = size
def read(box): return [TABLE[key] for key in box.size]
def outer(): return read(None)
class Box:
    def __init__(self): self.fill()
    def fill(self): enter(1)
def other(box): return box.fill()
"""


def names(definitions):
    return sorted(each.descriptor for each in definitions)


def graph_and_definitions():
    outline = Outline(SOURCE, "lib.py")
    return DependencyGraph(outline, "__changed_00000000_0__"), outline.by_descriptor


def test_an_attribute_is_no_read_of_the_global_of_its_name():
    graph, _ = graph_and_definitions()
    assert names(graph.readers_of("size")) == ["enter"]
    assert names(graph.readers_of("TABLE")) == ["enter", "read"]
    assert names(graph.fillers_of("TABLE")) == ["enter"]


def test_callers_are_followed_through_constructors():
    graph, definitions = graph_and_definitions()
    reached = graph.with_callers({definitions["enter"]: "why"})
    assert names(reached) == ["Box", "Box.__init__", "Box.fill", "enter"]
    assert set(reached.values()) == {"why"}
