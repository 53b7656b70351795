"""Learning about a user's function from its trace, since its code cannot be compared or stored."""

import contextvars
import copy
import hashlib
import os
import re
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
from jax.extend import core

_MOST_INDIVIDUALS = 2.0**53  # that float64 can count. A larger constant stands for infinity.
#: A traced function whose file lies in none of these folders was written by the user.
_LIBRARIES = tuple(
    f"{folder}{os.sep}" for folder in (*jax.__path__, *numpyro.__path__, Path(__file__).parents[1])
)


def written_at(equation: core.JaxprEqn) -> str | None:
    """Return the line of the user's code that gave rise to an equation, in words."""
    traceback = equation.source_info.traceback
    for frame in traceback.frames if traceback else ():
        if not frame.file_name.startswith(_LIBRARIES):
            return f"line {frame.line_num} of {Path(frame.file_name).name}"
    return None


def outputs_reading(
    function: Callable[[Mapping[str, Any]], Mapping[str, Any]], inputs: Mapping[str, Any]
) -> dict[str, tuple[str, ...]]:
    """Return, for each named input, the named outputs whose values may depend on it."""
    traced, shapes = jax.make_jaxpr(
        lambda inputs: {k: jax.tree.leaves(v) for k, v in function(inputs).items()},
        return_shape=True,
    )(dict(inputs))
    outputs = jax.tree.unflatten(jax.tree.structure(shapes), traced.jaxpr.outvars)
    readers = {}
    for name, variable in zip(sorted(inputs), traced.jaxpr.invars, strict=True):
        touched = {id(variable)}
        for equation in traced.jaxpr.eqns:
            if touched & set(map(id, equation.invars)):
                touched |= set(map(id, equation.outvars))
        readers[name] = tuple(k for k, parts in outputs.items() if touched & set(map(id, parts)))
    return readers


def _written_equations(jaxpr: core.Jaxpr, is_written: bool = True) -> Iterator[core.JaxprEqn]:
    """Yield a trace's equations, with those inside the user's own loops and jitted functions.

    The libraries' inner functions, such as samplers, take care of their own digits.
    """
    for equation in jaxpr.eqns:
        if is_written:
            yield equation
        for inner in core.jaxprs_in_params(equation.params):
            source = inner.debug_info.func_filename
            is_users = source is not None and not source.startswith(_LIBRARIES)
            yield from _written_equations(inner, is_users)


def may_round_a_chance(function: Callable[[], Any]) -> bool:
    """Say whether it works out a number that may lie near 1, as `exp(-x)` and `1 - x` do.

    Its distance from 1, which may be the chance of a rare event, then keeps few of its digits.
    """

    def is_one(operand: Any) -> bool:
        return isinstance(operand, core.Literal) and bool(np.all(operand.val == 1))

    return any(
        equation.primitive.name in ("exp", "exp2", "pow")
        or (equation.primitive.name == "sub" and is_one(equation.invars[0]))
        for equation in _written_equations(jax.make_jaxpr(lambda: function() and None)().jaxpr)
    )


def largest_constant(function: Callable[[], Any]) -> float:
    """Return the largest number written into a function that could be a population's size."""

    def numbers() -> list[Any]:
        """Return those of the result too, since a law's argument may enter no equation."""
        return [
            k for k in jax.tree.leaves(function()) if isinstance(k, Real | np.ndarray | jax.Array)
        ]

    traced = jax.make_jaxpr(numbers)()
    operands = [operand for each in _written_equations(traced.jaxpr) for operand in each.invars]
    operands += traced.jaxpr.outvars
    constants = [*traced.consts, *(k.val for k in operands if isinstance(k, core.Literal))]
    # Unsigned integers are the bits of random numbers, and a tracer is no constant.
    sizes = [
        np.abs(np.asarray(each, float)).ravel()
        for each in constants
        if not isinstance(each, jax.core.Tracer) and jax.typeof(each).dtype.kind in "fi"
    ]
    return max((float(row[row < _MOST_INDIVIDUALS].max(initial=0)) for row in sizes), default=0.0)


def _contents(traced: Any) -> Iterator[Any]:
    """Yield all that a trace computes: text for each equation, and the value of each constant.

    Its printed form would be slower, and leaves out the tables that inner functions hold.
    """
    yield from getattr(traced, "consts", ())
    jaxpr = getattr(traced, "jaxpr", traced)
    numbers: dict[int, int] = {}

    def wiring(variables: Sequence[Any]) -> Iterator[Any]:
        for each in variables:
            is_literal = isinstance(each, core.Literal)
            yield each.val if is_literal else f"#{numbers.setdefault(id(each), len(numbers))}"

    yield from wiring([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from wiring([*equation.invars, *equation.outvars])
        for part in jax.tree.leaves(equation.params):
            if isinstance(part, core.ClosedJaxpr | core.Jaxpr):
                yield _inner_digest(part)
            else:
                yield part if isinstance(part, np.ndarray) else _without_addresses(part)
    yield from wiring(jaxpr.outvars)


def _without_addresses(value: object) -> str:
    """Return text that is the same in every process. A function is known by its name alone."""
    return getattr(value, "__name__", None) or re.sub(r"0x[0-9a-f]+| at \S+:\d+", "", repr(value))


def _as_bytes(value: Any) -> bytes:
    if isinstance(value, str | bytes):
        return value.encode() if isinstance(value, str) else value
    if isinstance(value, jax.core.Tracer):  # from a transformation around the call
        return np.random.default_rng().bytes(16)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def digest(traced: core.ClosedJaxpr, *facts: object) -> str:
    """Return a digest of all that a trace computes, and of any facts beside it, alike in every
    process.
    """
    return hashlib.sha256(_without_addresses(facts).encode() + _digest_of(traced)).hexdigest()


def _digest_of(traced: Any) -> bytes:
    return hashlib.sha256(b"".join(map(_as_bytes, _contents(traced)))).digest()


#: JAX keeps the trace of a jitted function, such as a sampler, and each is long to read again.
_inner_digests: weakref.WeakKeyDictionary[Any, bytes] = weakref.WeakKeyDictionary()


def _inner_digest(traced: Any) -> bytes:
    if traced not in _inner_digests:
        _inner_digests[traced] = _digest_of(traced)
    return _inner_digests[traced]


_trace_is_kept = contextvars.ContextVar("trace_is_kept", default=True)


def trace_briefly(function: Callable[..., Any], *arguments: Any) -> core.ClosedJaxpr:
    """Make a trace that will be read and dropped, in which user's functions are called
    as they are.
    """
    token = _trace_is_kept.set(False)
    try:
        return jax.make_jaxpr(function)(*arguments)
    finally:
        _trace_is_kept.reset(token)


def call_safely(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function so that JAX keeps only copies of the NumPy arrays that it reads.

    JAX remembers its conversion of an array for as long as any trace holds it. That conversion then
    hides a change to the array, and has the wrong type once the precision changes.
    """
    if not _trace_is_kept.get():
        return function(*arguments)
    results, arrays = [], {}

    def gather(leaf: Any) -> None:
        if isinstance(leaf, jax.core.Tracer | np.ndarray):
            arrays[id(leaf)] = leaf

    def run() -> list[Any]:
        results.append(function(*arguments))
        map_arrays(gather, results[0])
        return list(arrays.values())

    traced = jax.make_jaxpr(run)()
    if not any(isinstance(constant, np.ndarray) for constant in traced.consts):
        return function(*arguments)
    copies = [np.array(each) if isinstance(each, np.ndarray) else each for each in traced.consts]
    computed = dict(zip(arrays, jax.core.eval_jaxpr(traced.jaxpr, copies), strict=True))
    return map_arrays(lambda leaf: computed.get(id(leaf), leaf), results[0])


def map_arrays(function: Callable[[Any], Any], value: Any) -> Any:
    """Map over arrays as `jax.tree.map` does, but keep a dict's order and all of a distribution's
    attributes.
    """
    if isinstance(value, Mapping):
        return {name: map_arrays(function, part) for name, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map_arrays(function, part) for part in value)
    if hasattr(value, "tree_flatten") and hasattr(value, "__dict__"):
        rebuilt = copy.copy(value)
        if rebuilt is not value:  # NumPyro's plain constraints are shared, and copy to themselves
            vars(rebuilt).update(map_arrays(function, vars(value)))
        return rebuilt
    return function(value)
