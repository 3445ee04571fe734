"""Names the calls that a constructor has gained, which old instances have never made."""

import ast

from rewire._apply.classes.edit import ClassEdit
from rewire._apply.classes.fields import instances
from rewire._apply.classes.fields.methods import methods_of
from rewire._apply.classes.fields.slicing import Constructor
from rewire._diff.fingerprints import as_statement
from rewire._diff.names import mangled, path_of
from rewire._diff.source import statements
from rewire._model.notes import Code

_ADVICE = "make that call for them yourself, make them anew, or restart the program"


def note_new_calls(edit: ClassEdit, old: list[Constructor], new: list[Constructor]) -> None:
    """Look for statements such as `self.button.connect(...)`, which set up what it holds."""
    known = {as_statement(call) for each in old for call in _calls_in(each)}
    own_methods = methods_of(edit.new)
    for constructor in new:
        for call in _calls_in(constructor):
            path = path_of(call.func) or ()
            if len(path) < 2 or path[0] != constructor.instance or as_statement(call) in known:
                continue
            # A recipe repeats the calls on its attribute, and own methods are looked into.
            if path[1] not in own_methods and mangled(path[1], edit.new.name) not in edit.recipes:
                edit.journal.defer(_note, edit, constructor.node.name, call)
                return


def _calls_in(constructor: Constructor) -> list[ast.Call]:
    steps = statements(constructor.node.body, into_scopes=False)
    return [s.value for s in steps if isinstance(s, ast.Expr) and isinstance(s.value, ast.Call)]


def _note(edit: ClassEdit, method: str, call: ast.Call) -> None:
    if instances.exist(edit.transaction, edit.cls):
        callee = ast.unparse(call.func)
        reason = f"instances that were made before this edit have not made this call of `{callee}`"
        edit.note(Code.OLD_INSTANCES, reason, _ADVICE, method, call.lineno)
