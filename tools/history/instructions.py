"""Reduces code objects to text that is the same in every process."""

import hashlib
import inspect
from types import CodeType

CONSTANTS = (str, bytes, int, float, complex, bool, type(None), type(...), slice)


def fingerprint(code: CodeType) -> str:
    """Digest the instructions, constants and names, of nested code too, but not their lines."""
    facts = (
        code.co_code, code.co_exceptiontable, code.co_flags, code.co_names, code.co_varnames,
        code.co_cellvars, code.co_freevars, code.co_argcount, code.co_posonlyargcount,
        code.co_kwonlyargcount, _constant(code.co_consts),
    )  # fmt: skip
    return f"code {hashlib.blake2b(ascii(facts).encode(), digest_size=8).hexdigest()}"


def signature(code: CodeType) -> str:
    """List the parameters, as `inspect.signature` would find them."""
    count = code.co_argcount + code.co_kwonlyargcount
    names, stars = list(code.co_varnames[:count]), iter(code.co_varnames[count:])
    if code.co_flags & inspect.CO_VARARGS:
        names.insert(code.co_argcount, f"*{next(stars)}")
    elif code.co_kwonlyargcount:
        names.insert(code.co_argcount, "*")
    if code.co_posonlyargcount:
        names.insert(code.co_posonlyargcount, "/")
    if code.co_flags & inspect.CO_VARKEYWORDS:
        names.append(f"**{next(stars)}")
    return f"({', '.join(names)})"


def _constant(value: object) -> object:
    if type(value) is CodeType:
        return fingerprint(value)
    if type(value) is tuple:
        return tuple(map(_constant, value))
    if type(value) is frozenset:
        return sorted(ascii(_constant(each)) for each in value)
    return value if type(value) in CONSTANTS else [type(value).__name__]
