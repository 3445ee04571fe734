"""Reading the hierarchy of classes without running the hooks of their metaclasses."""

from itertools import chain

from rewire._model import raw

GONE = "<gone>"  # the module of classes that only wait to be collected


def derives_from(cls: type, base: object) -> bool:
    """Answer `issubclass` from the MRO alone."""
    return any(each is base for each in raw.mro(cls))


def descendants(cls: type) -> list[type]:
    """Return the living subclasses at any depth, each after all its bases."""
    living = (c for c in classes_under(cls) if raw.class_dict(c).get("__module__") is not GONE)
    return sorted(living, key=lambda each: len(raw.mro(each)))


def classes_under(cls: type) -> list[type]:
    """Return all subclasses in no order, fast enough to ask of `object`."""
    found: dict[int, type] = {}
    level = [cls]
    while level := list(chain.from_iterable(map(type.__subclasses__, level))):
        unique = dict(zip(map(id, level), level, strict=True))
        found |= unique
        level = list(unique.values())
    return list(found.values())
