"""Finding out whether it matters that a jump process rounds what its interventions set.

`N = 0.9 * N` takes 15 of 150 aphids, but none of 4 deer however often it fires. Which it is shows
only on the paths, so a few are run with two more species for each such line, to keep the account.
"""

import copy
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.devices import compiled
from jaxpop.model.covariate import Varying
from jaxpop.model.expression import COMPARISONS, DRAWS, Call, Expression, call
from jaxpop.model.model import Model
from jaxpop.model.network import Network
from jaxpop.model.process import Params, Schedule, State, each_path
from jaxpop.model.series import Series
from jaxpop.random.distributions import draw
from jaxpop.random.streams import Stream

_PATHS = 32
_LARGEST_SHARE = 0.1


def _is_whole(expression: Expression, network: Network) -> bool:
    if not isinstance(expression, Call):
        is_number = isinstance(expression, float)
        return expression.is_integer() if is_number else expression in network.counted  # type: ignore[union-attr]
    if expression.function in ("floor", "ceil", "and", "or", *COMPARISONS, *DRAWS):
        return True
    parts = expression.arguments[expression.function == "where" :]
    keeps_whole = expression.function in ("+", "-", "*", "min", "max", "abs", "where")
    return keeps_whole and all(_is_whole(part, network) for part in parts)


@functools.lru_cache(maxsize=64)
def _with_accounts(network: Network) -> tuple[Network, list[str]]:
    """The network, adding up what rounding changes and what each line means to; and the species."""
    lines, audited = [], {}
    for each in network.interventions:
        entries: dict[str, Expression] = {}
        for name, value in each.assignments.items():
            if name in network.counted and not _is_whole(value, network):
                nearest = call("floor", call("+", value, 0.5))
                error = call("abs", call("-", nearest, value))
                # An error is large beside the smaller of what the line takes and what it leaves.
                meant = call("min", call("abs", call("-", value, name)), value)
                entries[f"error {name}"] = call("+", f"error {name}", error)
                entries[f"meant {name}"] = call("+", f"meant {name}", meant)
                audited[name] = None
        lines.append(each._replace(assignments=each.assignments | entries))
    accounts = [f"{kind} {name}" for name in audited for kind in ("error", "meant")]
    extended = copy.copy(network)
    extended.interventions, extended.species = tuple(lines), (*network.species, *accounts)
    extended.changes = np.pad(network.changes, ((0, len(accounts)), (0, 0)))
    return extended, list(audited)


@compiled
def _accounts(model: Model, p: Params, start: jax.Array, end: jax.Array, first: State) -> State:
    process: Any = model.process
    network = _with_accounts(process.network)[0]
    process = dataclasses.replace(process, network=network)
    stream, p = Stream.from_key(jax.random.key(0)).split((_PATHS,)), {**model.covariates, **p}
    blank = {name: jnp.zeros(()) for name in network.species}

    def begin(p: Params, stream: Stream) -> State:
        x = model.start(p, start, first, lambda _, law: draw(stream, law))
        return process.begin(blank | x, process.drawing(p, stream), start)

    x = each_path(begin, p, stream.fold(0))
    block = process.sample(stream.fold(1), x, p, Schedule(start, start, end[None]), ())
    return {name: jnp.nansum(table) for name, table in block.states.items()}


def _for_each_path(value: Any) -> Any:
    def spread(table: np.ndarray) -> np.ndarray:
        return table[np.linspace(0, len(table) - 1, _PATHS).astype(int)]

    return jax.tree.map(spread, value) if isinstance(value, Varying) else spread(np.ravel(value))


def rounding_trouble(model: Model, p: Params, start: Any, end: Any, first: State) -> list[str]:
    """Words on each species that rounding distorts. A parameter may have several values."""
    process: Any = model.process
    audited = _with_accounts(process.network)[1] if getattr(process, "whole", False) else []
    if not audited:
        return []
    spread = {name: _for_each_path(value) for name, value in p.items()}
    totals = jax.device_get(_accounts(model, spread, start, end, first))
    return [
        f"Interventions set {name!r} to fractions, and at these counts rounding them changes their "
        f"effect by {totals[f'error {name}'] / totals[f'meant {name}']:.0%}. To remove each "
        f"individual with a chance q, write '{name} = binomial({name}, 1 - q)'. To keep the "
        "rounding, write floor(value + 0.5)."
        for name in audited
        if totals[f"error {name}"] > _LARGEST_SHARE * totals[f"meant {name}"] > 0
    ]


def series_rounding_trouble(model: Model, p: Params, series: Series) -> list[str]:
    """`rounding_trouble` over the time that the counts cover, from the first unit's start."""
    first = {name: counts[0] for name, counts in series.first.items()}
    return rounding_trouble(
        model, {**p, **series.known}, series.start[0], series.times.max(), first
    )
