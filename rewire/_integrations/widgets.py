"""Names what the constructor of a window has already built, for any toolkit."""

from __future__ import annotations

from rewire.extension import MISSING, raw_attributes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from rewire.extension import ConstructorEdit, Edit

_REASON = "the widgets that exist were built by the old constructor, and stay as they are"
_ADVICE = "have the program open a new one, or restart it"


def name_what_is_built(edit: Edit, is_of_the_toolkit: Callable[[object], bool], code: str) -> None:
    """Look at the edited constructors of widgets, and of the objects that hold widgets."""

    def builds_something(change: ConstructorEdit, attribute: str) -> bool:
        callees = change.callees(attribute)
        return any(each is MISSING or is_of_the_toolkit(each) for each in callees)

    def has_widgets(instance: object) -> bool:
        return any(map(is_of_the_toolkit, (instance, *raw_attributes(instance).values())))

    for change in edit.constructors(object):
        if any(map(has_widgets, change.instances)):
            change.settle()
            names = (*change.added, *change.edited, *change.removed)
            built = [name for name in names if builds_something(change, name)]
            for name in built:
                change.note(name, _REASON, _ADVICE, code=code)
            if change.other_line and not built:
                change.note(None, _REASON, _ADVICE, code=code)
