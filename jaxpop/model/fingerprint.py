"""Noticing that a model has changed, by tracing the user's functions again.

A function can read anything, such as a notebook's variable, and only its trace shows what it now
computes. Every public call pays for this trace, so it holds nothing else. In particular, the laws
that the functions return are recorded by their arguments, and are neither drawn from nor scored.
"""

import contextlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpop.core.devices import float_type
from jaxpop.core.errors import JaxpopError
from jaxpop.core.tracing import digest, trace_briefly
from jaxpop.distributions.interface import draw, log_density
from jaxpop.model.covariate import with_values
from jaxpop.model.traits import Recorder, Traceable, Traits
from jaxpop.random.streams import Stream

_LIBRARIES = ("numpyro.", "jaxpop.")


def _gather(value: Any, arrays: list[Any], words: list[str]) -> bool:
    """List all that a result holds, and say whether that settles what it means.

    It does not for an object of the user's own class, whose methods may read something else.
    """
    if isinstance(value, jax.Array | np.ndarray):
        arrays.append(value)
        words.append("array")
        return True
    if value is None or isinstance(value, str | int | float | np.generic | type):
        words.append(repr(value))
        return True
    words.append(type(value).__qualname__)
    if isinstance(value, list | tuple):
        parts = dict(enumerate(value))
    elif isinstance(value, Mapping):
        parts = dict(value)
    elif type(value).__module__.startswith(_LIBRARIES):
        # A transform's `_inv` is only a link to its inverse, which leads back to it.
        is_inverse = type(value).__name__ == "_InverseTransform"
        parts = {k: v for k, v in vars(value).items() if k != "_inv" or is_inverse}
    else:
        return False
    words.append(repr(list(parts)))
    settled = [_gather(part, arrays, words) for part in parts.values()]
    return all(settled)


def fingerprint(model: Traceable, traits: Traits) -> str:
    """Return a digest of all that the user gave, from the parameters and states that `traits`
    lists.
    """
    words = [repr((model.reset, model.covariates, model.shapes))]
    if not (getattr(model, "observe", None) or hasattr(model.process, "step")) and all(
        isinstance(entry, str | int | float) for entry in model.initial.values()
    ):
        return repr((words, model.initial))  # there is no function to trace

    def run(values: dict[str, jax.Array], x: dict[str, jax.Array], t: jax.Array) -> list[Any]:
        read: list[str] = []
        p, arrays = with_values(Recorder(traits.shapes, read), values), list[Any]()

        def note(results: Any) -> None:
            for name, law in results.items():
                words.append(name)
                if not _gather(law, arrays, words):
                    seen = draw(Stream.from_key(jax.random.key(0)), law)
                    arrays.append(seen)
                    with contextlib.suppress(NotImplementedError, JaxpopError):
                        arrays.append(log_density(law, seen))

        def realise(name: str, law: Any) -> jax.Array:
            note({name: law})
            return x[name]

        note(model.start(p, t, dict.fromkeys(model.initial, t), realise))
        note(model.process.as_written(x, p, t))
        note(model.laws(x, p, t))
        words.extend([*read, *(str(getattr(k, "of", "")) for k in model.initial.values())])
        return arrays

    def blank(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, float_type())

    names = *traits.parameters, *model.covariates
    values = {name: blank(traits.shapes.get(name, ())) for name in names}
    states = {name: blank(shape) for name, shape in traits.state_shapes.items()}
    return digest(trace_briefly(run, values, states, blank(())), words)
