"""Gives a live module the layers of its edited constructor, and keeps its trained weights."""

from __future__ import annotations

import copy
from difflib import SequenceMatcher
from typing import Any

import torch

from rewire._integrations.libraries import derives_from
from rewire.extension import MISSING, ConstructorEdit, Edit, is_plain_data

_TABLES = ("_modules", "_parameters", "_buffers")
_MAKE_ANEW = "make the model anew, or restart the program"
_ADD_TO_THE_OPTIMIZER = (
    'put `optimizer.param_groups[0]["params"] = list(model.parameters())` in the training loop, '
    "or restart the program"
)


class _DoesNotFit(Exception):
    """Says that an edited layer has no place for some trained weights."""


def update_instances(edit: Edit, change: ConstructorEdit) -> None:
    """Update each old instance of a class, and name what cannot follow."""
    for module in change.instances:
        if "_modules" in vars(module):  # or it has not called `Module.__init__` yet
            _Update(edit, change, module).apply()
    if change.other_line and change.instances:
        reason = "modules that were made before this edit have not run this statement as it is now"
        change.note(None, reason, _MAKE_ANEW, code="torch-old-module")
    change.settle()


class _Update:
    """Runs the edited statements on a twin of one module, and moves over what they made."""

    def __init__(self, edit: Edit, change: ConstructorEdit, module: Any) -> None:
        self._edit, self._change, self._module = edit, change, module
        self._originals: dict[int, Any] = {}  # by the id of each one's twin
        self._twins: dict[int, Any] = {}
        self._has_changed = False

    def apply(self) -> None:
        change, module = self._change, self._module
        trained = set(map(id, module.parameters()))
        for name, former in change.renamed.items():
            self._rename(former, name)
        for name in change.removed:
            self._remove(name)
        added = [n for n in change.added if n not in change.renamed and not hasattr(module, n)]
        edited = [name for name in change.edited if _part(module, name) is not MISSING]
        if (added or edited) and (twin := self._build(added, edited)) is not None:
            for name in added:
                self._add(twin, name)
            for name in edited:
                self._merge(twin, name)
            # What the statements have bound to the twin, as a hook, then acts on the module.
            object.__setattr__(twin, "__dict__", vars(module))
        _reorder(self._edit, module, change)
        self._name_what_lacks_parameters(trained)

    def _build(self, added: list[str], edited: list[str]) -> Any:
        change, module = self._change, self._module
        wanted = {*added, *edited}
        for name in reversed(change.edited):  # plain values, such as a size, that those read
            if any(name in change.reads(each) for each in wanted):
                wanted.add(name)
        twin = _shallow_copy(module)
        self._twins[id(module)], self._originals[id(twin)] = twin, module
        for name in set[str]().union(*map(change.reads, wanted)) | wanted:
            for table in (vars(twin), *(vars(twin)[each] for each in _TABLES)):
                if name in table:
                    table[name] = self._twin_of(table[name])
        try:
            change.assign(module, wanted, twin, self._twin_of)
        except LookupError as error:
            if added:
                advice = "keep it in an attribute from the start, or restart the program"
                self._edit.refuse(f"live modules cannot get `{added[0]}`: {error}", advice)
            reason = f"modules that were made before this edit keep the old one: {error}"
            change.note(edited[0], reason, _MAKE_ANEW, code="torch-old-module")
            return None
        return twin

    def _twin_of(self, value: Any) -> Any:
        """Copy the weights that a statement can get at, since it may initialise them."""
        if id(value) in self._twins:
            return self._twins[id(value)]
        if type(value) in (list, tuple):
            return type(value)(map(self._twin_of, value))
        if _is_module(value):
            twin = self._twins[id(value)] = _shallow_copy(value)
            for table in (vars(twin)[each] for each in _TABLES):
                table.update({name: self._twin_of(each) for name, each in table.items()})
        elif derives_from(type(value), torch.Tensor):
            twin = copy.deepcopy(value) if value.is_leaf else value.detach().clone()
        else:
            return value
        self._twins[id(value)], self._originals[id(twin)] = twin, value
        return twin

    def _adopted(self, value: Any) -> Any:
        """Fit a new part to the module's device, dtype and mode."""
        device, dtype = _placement(self._edit, self._module)

        def fitted(tensor: Any) -> Any:
            if id(tensor) in self._originals or torch.nn.parameter.is_lazy(tensor):
                return tensor
            return tensor.to(device, dtype if tensor.dtype == torch.get_default_dtype() else None)

        if _is_module(value):
            value._apply(fitted)
            if not self._module.training:
                value.eval()
        elif torch.is_tensor(value) and (moved := fitted(value)) is not value:
            is_parameter = derives_from(type(value), torch.nn.Parameter)
            value = torch.nn.Parameter(moved, value.requires_grad) if is_parameter else moved
        return self._tied(value)

    def _tied(self, value: Any) -> Any:
        """Put the live weights in the place of their twins."""
        if id(value) not in self._originals and _is_module(value):
            for table in (vars(value)[each] for each in _TABLES):
                table.update({name: self._tied(each) for name, each in table.items()})
        return self._originals.get(id(value), value)

    def _add(self, twin: Any, name: str) -> None:
        if (table := _table_of(twin, name)) is not None:
            _put(self._edit, self._module, table, {name: self._adopted(_part(twin, name))})
            if name in twin._non_persistent_buffers_set:
                self._edit.protect(self._module._non_persistent_buffers_set)
                self._module._non_persistent_buffers_set.add(name)
        elif name in vars(twin):
            _set(self._edit, self._module, name, vars(twin)[name])

    def _merge(self, twin: Any, name: str) -> None:
        module, table = self._module, _table_of(self._module, name)
        self._has_changed = False
        stores: list[tuple[Any, str, Any]] = []
        try:
            if table is None or table != _table_of(twin, name):
                raise _DoesNotFit("it is now another kind of attribute")
            merged = self._merged(_part(module, name), _part(twin, name), stores)
        except _DoesNotFit as error:
            reason = f"live modules keep the old layer with its trained weights: {error}"
        else:
            for holder, key, value in stores:
                _set(self._edit, holder, key, value)
            _put(self._edit, module, table, {name: merged})
            if self._has_changed or not _tensors_in(merged):
                return
            reason = "live modules keep the values that they have in it"
        self._change.note(name, reason, _MAKE_ANEW, code="torch-kept-weights")

    def _merged(self, live: Any, new: Any, stores: list[tuple[Any, str, Any]]) -> Any:
        """Return what stands for both: the new structure and settings around the live tensors."""
        if self._originals.get(id(new)) is live:
            return live
        if not _tensors_in(live) and not (_is_module(live) and type(live) is type(new)):
            self._has_changed = True
            return self._adopted(new)
        if not _is_module(live):
            if not torch.is_tensor(new) or live.shape != new.shape:
                shape = tuple(new.shape) if torch.is_tensor(new) else "none"
                raise _DoesNotFit(f"their shape is {tuple(live.shape)}, and the new one {shape}")
            return live
        if type(live) is not type(new):
            if not (_is_module(new) and any(type(e) is type(live) for e in new.children())):
                raise _DoesNotFit(f"a {type(live).__name__} would become a {type(new).__name__}")
            stores.append((new, "_modules", self._children({"": live}, new._modules, stores)))
            self._has_changed, new.training = True, live.training
            return new
        for key, value in vars(new).items():
            old = vars(live).get(key, MISSING)
            if key in _TABLES:
                stores.append((live, key, self._children(old, value, stores)))
            elif key != "training" and is_plain_data(value) and not _is_same(old, value):
                stores.append((live, key, value))
                self._has_changed = True
        return live

    def _children(
        self, live: dict[str, Any], new: dict[str, Any], stores: list[tuple[Any, str, Any]]
    ) -> dict[str, Any]:
        """Pair the parts by name, or by their kinds and shapes where they are only numbered."""
        pairs = {name: name for name in new if name in live}
        if all(name.isdigit() for name in new):
            before, after = list(live), list(new)
            old_forms, new_forms = (list(map(_form, each.values())) for each in (live, new))
            matcher = SequenceMatcher(None, old_forms, new_forms, autojunk=False)
            pairs = {}
            for kind, a, b, c, d in matcher.get_opcodes():
                if kind == "equal" or b - a == d - c:
                    pairs.update(zip(after[c:d], before[a:b], strict=True))
        for name in live.keys() - pairs.values():
            if _tensors_in(live[name]):
                raise _DoesNotFit(f"the new one has no place for those of `{name}`")
        self._has_changed |= list(live) != list(new)
        return {
            name: self._merged(live[pairs[name]], each, stores)
            if name in pairs
            else self._adopted(each)
            for name, each in new.items()
        }

    def _rename(self, former: str, name: str) -> None:
        module = self._module
        if (table := _table_of(module, former)) is not None:
            _put(self._edit, module, table, {name: _part(module, former)})
            self._edit.on_commit(_drop, module, table, former)
        elif former in vars(module):
            _set(self._edit, module, name, vars(module)[former])

    def _remove(self, name: str) -> None:
        table = _table_of(self._module, name)
        if table is None or name in self._change.renamed.values():
            return
        if _tensors_in(_part(self._module, name)):
            reason = "live modules keep it with its weights, so it stays in their `state_dict()`"
            advice = f"run `del model.{name}` once, or restart the program"
            self._change.note(name, reason, advice, code="torch-kept-weights")
        else:
            self._edit.on_commit(_drop, self._module, table, name)

    def _name_what_lacks_parameters(self, trained: set[int]) -> None:
        module, change = self._module, self._change
        new = {
            n: p for n, p in module.named_parameters() if id(p) not in trained and p.requires_grad
        }
        if not new:
            return
        attributes = dict.fromkeys(name.partition(".")[0] for name in new)
        for wrapper in self._edit.instances(torch.nn.parallel.DistributedDataParallel):
            if any(each is module for each in wrapper.modules()):
                reason = "`DistributedDataParallel` does not keep its new parameters in step"
                for name in attributes:
                    change.note(name, reason, "restart the program", code="torch-old-module")
        family = trained or {id(p) for p in _owner_of(self._edit, module).parameters()}
        for optimizer in self._edit.instances(torch.optim.Optimizer):
            groups = vars(optimizer).get("param_groups", ())
            if any(id(each) in family for group in groups for each in group["params"]):
                reason = f"the {type(optimizer).__name__} optimizer lacks its new parameters"
                for name in attributes:
                    change.note(name, reason, _ADD_TO_THE_OPTIMIZER, code="torch-optimizer")


def _is_module(value: object) -> bool:
    return derives_from(type(value), torch.nn.Module)


def _is_same(old: object, new: object) -> bool:
    return is_plain_data(old) and repr(old) == repr(new)


def _table_of(module: Any, name: str) -> str | None:
    return next((table for table in _TABLES if name in vars(module)[table]), None)


def _part(module: Any, name: str) -> Any:
    table = _table_of(module, name) if "_modules" in vars(module) else None
    return vars(module)[table][name] if table else MISSING


def _tensors_in(value: Any) -> list[Any]:
    if _is_module(value):
        return [*value.parameters(), *value.buffers()]
    return [value] if torch.is_tensor(value) else []


def _form(layer: Any) -> tuple[object, ...]:
    lazy = torch.nn.parameter.is_lazy
    return type(layer), *(tuple(each.shape) for each in _tensors_in(layer) if not lazy(each))


def _owner_of(edit: Edit, module: Any) -> Any:
    """Return the nearest module around this one that has weights, or itself."""
    while not _tensors_in(module):
        others = (each for each in edit.instances(torch.nn.Module) if "_modules" in vars(each))
        parent = next((e for e in others if any(c is module for c in e._modules.values())), None)
        if parent is None:
            break
        module = parent
    return module


def _placement(edit: Edit, module: Any) -> tuple[Any, Any]:
    tensors = _tensors_in(_owner_of(edit, module))
    dtypes = (each.dtype for each in tensors if each.is_floating_point())
    return tensors[0].device if tensors else None, next(dtypes, None)


def _shallow_copy(module: Any) -> Any:
    twin = object.__new__(type(module))
    for name, value in vars(module).items():
        vars(twin)[name] = value.copy() if isinstance(value, dict | set | list) else value
    return twin


def _set(edit: Edit, module: Any, name: str, value: object) -> None:
    attributes = vars(module)
    if name in attributes:
        edit.on_rollback(attributes.__setitem__, name, attributes[name])
    else:
        edit.on_rollback(attributes.pop, name, None)
    attributes[name] = value


def _put(edit: Edit, module: Any, table: str, parts: dict[str, Any]) -> None:
    """Replace a table whole, since another thread may be going through it."""
    _set(edit, module, table, {**vars(module)[table], **parts})


def _drop(module: Any, table: str, name: str) -> None:
    vars(module)[table] = {key: each for key, each in vars(module)[table].items() if key != name}


def _reorder(edit: Edit, module: Any, change: ConstructorEdit) -> None:
    """Put each new part before those that the constructor assigns later, as a fresh start does."""
    for table in _TABLES:
        parts = vars(module)[table]
        order = [name for name in parts if name not in change.added]
        for name in (name for name in change.added if name in parts):
            later = change.assigned[change.assigned.index(name) + 1 :]
            order.insert(next((n for n, e in enumerate(order) if e in later), len(order)), name)
        if order != list(parts):
            _set(edit, module, table, {name: parts[name] for name in order})
