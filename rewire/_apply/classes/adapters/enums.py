"""Applies edits to Enum and Flag, so that a surviving member is the object that it was."""

import enum
from collections.abc import Callable, Collection
from contextlib import suppress
from types import CellType, FunctionType
from typing import Any

from rewire._apply.classes import drafts, stores
from rewire._apply.classes.adapters.base import ClassAdapter
from rewire._apply.classes.edit import ClassEdit, Conventions
from rewire._apply.classes.references import set_class
from rewire._apply.journal.transaction import Transaction
from rewire._loading import registry
from rewire._model import hierarchy, raw
from rewire._model.errors import Refusal
from rewire._model.notes import Code

_LOOK_UP_AGAIN = "look it up again by name, or restart the program"
_TABLES = (
    *("_member_names_", "_member_map_", "_value2member_map_", "_hashable_values_"),
    *("_unhashable_values_", "_unhashable_values_map_", "_flag_mask_", "_singles_mask_"),
    *("_all_bits_", "_boundary_", "_use_args_", "_new_member_", "__new_member__"),
    *("_generate_next_value_", "_value_repr_"),
)
# What the metaclass puts in unless the body defines it.
_FALLBACKS = ("__repr__", "__str__", "__format__", "__reduce_ex__", "__or__", "__and__", "__xor__")
_NEXT_VALUE = "_generate_next_value_"
_DIRECTIVES = ("_ignore_", "_order_")


class Enumeration(ClassAdapter):
    """Makes a draft of the enum, and merges its members into the live ones."""

    conventions = Conventions(packages=("enum",))
    takes_keywords = True
    called_by_the_library = ("__new__", "__init__", _NEXT_VALUE)

    def claims(self, cls: type) -> bool:
        return raw.is_a(cls, enum.EnumType)

    def fits(self, cls: type, bases: tuple[type, ...]) -> bool:
        data_type = raw.class_dict(cls)["_member_type_"]
        finder: Any = enum.EnumType
        is_enum = any(raw.is_a(base, enum.EnumType) for base in bases)
        if _members(cls):
            if (
                not is_enum
                or (finder._find_data_type_(cls.__name__, bases) or object) is not data_type
            ):
                raise Refusal(
                    f"the members of `{cls.__name__}` cannot become another kind of object"
                )
        is_flag = any(hierarchy.derives_from(base, enum.Flag) for base in bases)
        return is_flag == hierarchy.derives_from(cls, enum.Flag)

    def declared(self, cls: type) -> dict[str, Any]:
        attributes = raw.class_dict(cls)
        values = {name: member._value_ for name, member in _members(cls).items()}
        own_new = (
            {"__new__": attributes["__new_member__"]} if "__new_member__" in attributes else {}
        )
        return values | own_new

    def consumed(self, cls: type) -> list[str]:
        """Name all members, since a value may have come from `auto()` or through `__new__`."""
        return [*_members(cls), *_DIRECTIVES]

    def reader(self, cls: type, names: Collection[str]) -> Callable[[str, Any], Any]:
        """Resolve `auto()` as it is bound, since `ALL = READ | WRITE` needs the numbers."""
        namespace: Any = enum.EnumType.__prepare__("", cls.__bases__)
        if _NEXT_VALUE in names:
            namespace[_NEXT_VALUE] = getattr(cls, _NEXT_VALUE)

        def as_read(name: str, value: Any) -> Any:
            with suppress(TypeError, ValueError):  # the draft will raise it
                namespace[name] = value
            return namespace.get(name, value)

        return as_read

    def serve_old_instances(self, edit: ClassEdit) -> None:
        """Do nothing, since `apply` has run the new constructor."""

    def apply(self, edit: ClassEdit) -> None:
        cls, old = edit.cls, dict(_members(edit.cls))
        keywords = edit.header.keywords if edit.new.keywords else {}
        with drafts.drafting(edit, cls, self.conventions):
            draft = self._draft(edit, keywords)
            made = dict(raw.class_dict(draft))
            successors = self._successors(edit, old, draft)
        tables = {name: _translated(made[name], successors) for name in _TABLES if name in made}
        self._keep_combinations(edit, tables)
        new = tables["_member_map_"]
        for name in old.keys() & new.keys():
            if old[name]._name_ == name != new[name]._name_ and new[name] is not old[name]:
                reason = (
                    f"it is now an alias, and whatever holds it does not hold `{new[name]._name_}`"
                )
                edit.note(Code.OLD_INSTANCES, reason, _LOOK_UP_AGAIN, name)
        edit.store_changes(but={*old, *new, *_DIRECTIVES, *_TABLES, *_FALLBACKS, "__new__"})
        values = {name: edit.body.get(name, raw.MISSING) for name in old.keys() - new.keys()}
        values |= {name: _translated(made[name], successors) for name in new if name in made}
        values |= {
            n: made.get(n, raw.MISSING) for n in _FALLBACKS if edit.rebased or n in edit.changed
        }
        in_order = "_iter_member_" in made
        values["_iter_member_"] = (
            vars(enum.Flag)["_iter_member_by_def_"] if in_order else raw.MISSING
        )
        stores.store(edit.journal, cls, tables | values)
        for name in new:
            if name in edit.redeclared or new[name] is not old.get(name):
                edit.announce(name)
        if edit.redeclared or list(old) != list(new):
            edit.announce_contents()

    def counterparts(self, transaction: Transaction, cls: type, donor: type) -> list[Any]:
        pairs = []
        for name, member in _members(donor).items():
            survivor = _members(cls).get(name)
            if member._name_ == name and survivor is not None and _can_become(survivor, member):
                _update(transaction, survivor, member, cls, anew=False)
                pairs.append((member, survivor))
        return pairs

    def _draft(self, edit: ClassEdit, keywords: dict[str, Any]) -> Any:
        cls = edit.cls
        metaclass: Any = type(cls)
        if any(module.name == metaclass.__module__ for module in registry.modules()):
            metaclass = drafts.bare_metaclass(metaclass, enum.EnumType)
        namespace = metaclass.__prepare__(cls.__name__, cls.__bases__, **keywords)
        cell = CellType()
        for name, value in (
            drafts.identity_of(cls) | drafts.without_descriptors(edit.body)
        ).items():
            is_attribute = name in edit.old_names and name not in _members(cls)
            if is_attribute and name not in edit.changed and name[0] != "_" and not callable(value):
                is_descriptor = raw.class_attribute(type(value), "__get__") is not raw.MISSING
                value = value if is_descriptor else enum.nonmember(value)
            namespace[name] = _with_class_cell(value, cell)
        for name, member in _members(cls).items():  # those that were bound through `vars()`
            if name not in edit.old_names and name not in namespace:
                namespace[name] = member._value_
        dict.__setitem__(namespace, "__classcell__", cell)
        for name, value in edit.changed.items():
            if type(value) is enum.nonmember:
                edit.changed[name] = value.value
        return metaclass(cls.__name__, cls.__bases__, namespace, **keywords)

    def _successors(self, edit: ClassEdit, old: dict[str, Any], draft: type) -> dict[int, Any]:
        """Map the id of each member of the draft to the live member that it stands for."""
        successors: dict[int, Any] = {}
        members = _members(draft)
        for name, member in members.items():
            if id(member) in successors:
                continue
            survivor = _survivor(old, members, name)
            survivor = _renamed(old, members, name) if survivor is None else survivor
            if survivor is not None and _can_become(survivor, member):
                anew = name in edit.redeclared
                _update(edit.transaction, survivor, member, edit.cls, anew=anew)
                successors[id(member)] = survivor
                continue
            if survivor is not None:
                data_type = raw.class_dict(draft)["_member_type_"].__name__
                reason = (
                    f"each member is an immutable `{data_type}`, so its new value makes it a new "
                    "object; whatever holds the old member has the old value"
                )
                edit.note(Code.OLD_INSTANCES, reason, _LOOK_UP_AGAIN, name)
            successors[id(member)] = _moved(member, edit.cls)
        return successors

    def _keep_combinations(self, edit: ClassEdit, tables: dict[str, Any]) -> None:
        """Keep each flag combination in use the one for its value, as flags compare by identity."""
        if not hierarchy.derives_from(edit.cls, enum.Flag):
            return
        cls: Any = edit.cls
        by_value, members = tables["_value2member_map_"], tables["_member_map_"]
        singles = [members[name] for name in tables["_member_names_"]]
        for held in list(cls._value2member_map_.values()):
            attributes = vars(held)
            edit.journal.protect_contents(attributes)
            attributes.pop("_inverted_", None)
            if any(held is member for member in (*members.values(), *_members(cls).values())):
                continue
            if names := (held._name_ or "").split("|"):
                if all(name in members for name in names) and not isinstance(held, int):
                    attributes["_value_"] = sum(members[name]._value_ for name in names)
            parts = [each for each in singles if each._value_ & held._value_]
            if sum(each._value_ for each in parts) == held._value_:
                if held._value_ not in by_value:
                    attributes["_name_"] = "|".join(each._name_ for each in parts) or None
                    by_value[held._value_] = held
                elif not any(by_value[held._value_] is each for each in _members(cls).values()):
                    _take_the_name(held, by_value[held._value_], tables)


def _moved(member: Any, cls: type) -> Any:
    vars(member)["__objclass__"] = cls
    try:
        set_class(member, cls)
    except TypeError:  # 3.11 allows it between no two subclasses of int or tuple
        data_type = next(base for base in raw.mro(cls) if base.__module__ == "builtins")
        twin = vars(data_type)["__new__"](cls, member)
        vars(twin).update(vars(member))
        return twin
    return member


def _take_the_name(held: Any, named: Any, tables: dict[str, Any]) -> None:
    """Make a combination that the program holds the new member that names it."""
    vars(held).update(vars(named))
    for table in (tables["_value2member_map_"], tables["_member_map_"]):
        table.update({key: held for key, member in table.items() if member is named})


def _members(cls: type) -> dict[str, Any]:
    members: dict[str, Any] = raw.class_dict(cls).get("_member_map_", {})
    return members


def _survivor(old: dict[str, Any], new: dict[str, Any], name: str) -> Any:
    """Return the old member of a name. An alias inherits it if its first name is gone."""
    if name in old and old[name]._name_ == name:
        return old[name]
    for member in old.values():
        is_free = member._name_ not in new or new[member._name_] is new[name]
        if is_free and old.get(name, member) is member and name in old:
            return member
    return None


def _renamed(old: dict[str, Any], new: dict[str, Any], name: str) -> Any:
    """Return the member that had this value under a name that is gone. A value identifies it."""
    for former, member in old.items():
        if member._name_ == former and former not in new and name not in old:
            if raw.same_data(member._value_, new[name]._value_):
                return member
    return None


def _can_become(survivor: Any, member: Any) -> bool:
    data_type = raw.class_dict(type(member))["_member_type_"]
    if data_type is object or data_type.__module__ != "builtins":
        return True
    return data_type.__eq__(survivor, member) is True


def _update(transaction: Transaction, survivor: Any, member: Any, cls: type, *, anew: bool) -> None:
    """Copy a member's attributes. Mutable ones keep their state, unless it is declared `anew`."""
    attributes = vars(survivor)
    transaction.journal.protect_contents(attributes)
    attributes.update(
        (name, cls if name == "__objclass__" else value)
        for name, value in vars(member).items()
        if anew or name not in attributes or name.endswith("_") or raw.is_plain(value)
    )


def _translated(value: Any, successors: dict[int, Any]) -> Any:
    if type(value) is dict:
        return {key: successors.get(id(each), each) for key, each in value.items()}
    if type(value) is enum.property and "member" in (attributes := vars(value)):
        attributes["member"] = successors.get(id(attributes["member"]))
    return successors.get(id(value), value)


def _with_class_cell(value: object, cell: CellType) -> object:
    """Copy a constructor, so that its `super()` works for the members of the draft."""
    if type(value) is not FunctionType or value.__name__ != "__init__":
        return value
    cells = dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True))
    if "__class__" not in cells:
        return value
    closure = tuple((cells | {"__class__": cell}).values())
    clone = FunctionType(value.__code__, value.__globals__, None, value.__defaults__, closure)
    clone.__kwdefaults__ = value.__kwdefaults__
    return clone
