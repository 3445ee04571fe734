"""Events as JSON data: for the log, and to pass between processes."""

import dataclasses
import types
from functools import cache
from typing import Any, Literal, get_args, get_origin, get_type_hints

from rewire._model.events import Event, FileEdit, Note, Notice, Pause, Reload

_EVENTS: dict[str, type[Event]] = {"reload": Reload, "pause": Pause, "notice": Notice, "note": Note}
_hints = cache(get_type_hints)


def to_json(event: Event) -> dict[str, Any]:
    name = next(name for name, kind in _EVENTS.items() if isinstance(event, kind))
    outcome = {"landed": event.landed} if isinstance(event, Reload) else {}
    return {"event": name, **outcome, **_encode(event)}


def from_json(data: object) -> Event:
    """Raise ValueError, naming the field, for anything but an event. Unknown keys are ignored."""
    if not isinstance(data, dict):
        raise ValueError("an event must be an object")
    name = data.get("event")
    if not isinstance(name, str) or name not in _EVENTS:
        raise ValueError(f"'event' must be one of {', '.join(_EVENTS)}")
    event: Event = _decode(data, _EVENTS[name], name)
    return event


def _encode(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {f.name: _encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return [_encode(item) for item in value] if isinstance(value, tuple | list) else value


def _decode(value: Any, kind: Any, where: str) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is types.UnionType:
        return None if value is None else _decode(value, arguments[0], where)
    if origin is Literal:
        _require(value in arguments, where, f"one of {', '.join(arguments)}")
    elif origin is tuple:
        _require(isinstance(value, list), where, "a list")
        return tuple(_decode(item, arguments[0], f"{where}[{n}]") for n, item in enumerate(value))
    elif kind is float:
        _require(type(value) in (int, float) and abs(value) < 1e300, where, "a number")
    elif kind is int:
        _require(type(value) is int, where, "a whole number")
    elif kind in (str, bool):
        _require(type(value) is kind, where, "text" if kind is str else "true or false")
    else:
        return _decode_record(value, kind, where)
    return value


def _decode_record(value: Any, kind: Any, where: str) -> Any:
    _require(isinstance(value, dict), where, "an object")
    if kind is FileEdit:
        value = {"old_text": "", "new_text": ""} | value  # the log has them only with -v
    fields = {}
    for field in dataclasses.fields(kind):
        place = f"{where}.{field.name}"
        if field.name in value:
            fields[field.name] = _decode(value[field.name], _hints(kind)[field.name], place)
        elif field.default is dataclasses.MISSING:
            raise ValueError(f"{place} is missing")
    return kind(**fields)


def _require(holds: bool, where: str, expected: str) -> None:
    if not holds:
        raise ValueError(f"{where} must be {expected}")
