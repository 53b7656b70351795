"""A quick look at every value that some functions can read from outside their arguments.

Tracing a function shows exactly what it computes, but takes longer than many a whole simulation.
If two snapshots are equal then nothing can have changed, and the trace is not needed.
"""

import dis
import functools
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

#: Whose code and settings are taken not to change while a program runs.
_LIBRARIES = {
    "abc", "builtins", "diffrax", "equinox", "functools", "jax", "jaxlib", "jaxpop", "math",
    "numpy", "numpyro", "operator", "scipy", "types", "typing",
}  # fmt: skip
_READS_ELSEWHERE = frozenset({"eval", "globals", "open", "getattr", "load", "loadtxt", "environ"})
_CALLED_METHODS = ("__call__", "__init__", "__post_init__", "__getattr__")
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype, range, slice)
_MOST_VALUES = 5000


class _Unreadable(Exception):
    """Something was met whose changes a snapshot could miss."""


class _Same:
    """Equal only for the very same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that code and its inner functions load, and all the names that they use."""
    steps = list(dis.get_instructions(code))
    loaded = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    used = {*code.co_names, *("globals" for step in steps if step.opname == "IMPORT_NAME")}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            loaded, used = loaded | _names_in(inner)[0], used | _names_in(inner)[1]
    return frozenset(loaded), frozenset(used)


def _in_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _reachable(value: Any) -> Iterator[Any]:
    """What can be read through a value, one step away."""
    if isinstance(value, dict):
        yield from (type(value), *value.keys(), *value.values())
    elif isinstance(value, tuple | list | set | frozenset):
        yield from (type(value), *value)
    elif isinstance(value, types.FunctionType):
        if _in_library(value.__globals__.get("__name__")) and hasattr(value, "__wrapped__"):
            yield value.__wrapped__  # as under jax.vmap
            return
        yield from (_Same(value.__code__), value.__defaults__, value.__kwdefaults__, vars(value))
        yield from (cell.cell_contents for cell in value.__closure__ or ())
        if not _in_library(value.__globals__.get("__name__")):
            loaded, used = _names_in(value.__code__)
            if used & _READS_ELSEWHERE:
                raise _Unreadable
            yield from (value.__globals__.get(name) for name in sorted(loaded))
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, property):
        yield value.fget
    elif isinstance(value, staticmethod | classmethod):
        yield value.__func__
    elif isinstance(value, types.ModuleType):
        if not _in_library(value.__name__):
            raise _Unreadable
    elif isinstance(value, type):
        for owner in value.__mro__:
            if not _in_library(owner.__module__):
                for name, member in vars(owner).items():
                    if name in _CALLED_METHODS or not name.startswith(("__", "_abc")):
                        yield member
    elif callable(value) and _in_library(type(value).__module__) and not hasattr(value, "log_prob"):
        yield getattr(value, "__wrapped__", None)  # as of a jitted function
    elif hasattr(value, "__dict__") and not hasattr(value, "__getitem__"):
        yield from (type(value), vars(value))
    else:
        raise _Unreadable


def snapshot(*roots: Any) -> list[Any] | None:
    """A record of all that can be read through `roots`, or None if no record could be trusted."""
    record: list[Any] = []
    waiting, seen = list(roots), set()
    try:
        while waiting:
            value = waiting.pop()
            if isinstance(value, jax.core.Tracer) or len(record) > _MOST_VALUES:
                return None
            if isinstance(value, _PLAIN):
                record.append(repr(value))
            elif isinstance(value, np.ndarray) and value.dtype != object:
                record.append((value.shape, value.dtype, hash(value.tobytes())))
            elif isinstance(value, jax.Array | _Same):  # these cannot be changed in place
                record.append(value if isinstance(value, _Same) else _Same(value))
            else:
                record.append(_Same(value))
                if id(value) not in seen:
                    seen.add(id(value))
                    parts = list(_reachable(value))
                    record.append(len(parts))
                    waiting += parts
    except (_Unreadable, ValueError):  # ValueError: a closure's variable is not yet assigned
        return None
    return record
