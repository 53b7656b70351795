"""The particle filter as users call it: batches, replicates, and honest reports of failure."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.devices import compiled, is_traced, map_items, require_memory
from jaxpop.base.errors import JaxpopError, require_whole, warn
from jaxpop.base.gradients import forward_gradient
from jaxpop.base.status import Status
from jaxpop.data.counts import Counts
from jaxpop.filters.cloud import Filter, Step, take
from jaxpop.filters.guided import Proposal, guidable_states
from jaxpop.filters.passes import pass_streams, run_pass, summarise
from jaxpop.model.model import Model, with_budget
from jaxpop.model.process import Params, State
from jaxpop.model.series import Series, series_of
from jaxpop.random.streams import Stream, as_key

FILTER_EVENTS = 1_000_000
"""The default budget of one particle between two counts."""
COLLAPSED_ESS = 5.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FilterRun:
    """A particle filter's results.

    `log_likelihood` covers all units, and has one value for each set of parameters. Its
    exponential is unbiased. With replicates it is their log-mean-exp, and `standard_error` is set.

    The other arrays have the axes (parameter sets, replicates, units, times), without any of the
    first three that is not in use.
    """

    log_likelihood: jax.Array
    standard_error: jax.Array
    contributions: jax.Array
    ess: jax.Array
    cut_paths: jax.Array
    mean: State
    sd: State

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.log_likelihood):
            return f"FilterRun: log-likelihood {self.log_likelihood}"
        error = "" if np.isnan(self.standard_error) else f" (s.e. {self.standard_error:.2g})"
        return (
            f"FilterRun: log-likelihood {self.log_likelihood:.3f}{error}, smallest effective "
            f"sample size {np.min(self.ess):.1f}"
        )


def log_mean_exp(values: jax.Array, axis: int) -> tuple[jax.Array, jax.Array]:
    """The log of a mean of exponentials, and its jackknife variance (NaN for a single value)."""
    values = jnp.moveaxis(values, axis, -1)
    n = values.shape[-1]
    centre = jax.nn.logsumexp(values, axis=-1, keepdims=True)
    shifted = jax.lax.stop_gradient(values - centre)
    empty = jnp.full_like(centre, -jnp.inf)
    last = shifted.ndim - 1
    earlier = jax.lax.cumlogsumexp(jnp.concatenate([empty, shifted[..., :-1]], -1), last)
    later = jax.lax.cumlogsumexp(jnp.concatenate([shifted[..., 1:], empty], -1), last, reverse=True)
    return centre[..., 0] - np.log(n), (n - 1) * jnp.var(jnp.logaddexp(earlier, later), axis=-1)


def filter_batch(
    method: Filter,
    stream: Stream,
    p: Params,
    series: Series,
    shape: tuple[int, int],
    summaries: bool,
) -> tuple[Step, Any]:
    """One pass for each of (parameter sets, replicates) and each unit, as one flat batch.

    Each parameter broadcasts against (parameter sets, units).
    """
    full = (*shape, len(series.times))
    sets, _, units = (grid.ravel() for grid in jnp.indices(full))
    table = {
        name: jnp.broadcast_to(value, (full[0], full[2]))[sets, units] for name, value in p.items()
    }

    def one(item: tuple) -> tuple:
        stream, p, unit = item[0], item[1], take(series, item[2])
        record = (lambda cloud, _: summarise(cloud)) if summaries else (lambda *_: ({}, {}))
        return run_pass(method, pass_streams(stream, unit), p, unit, record)[1:]

    items = stream.fold(jnp.arange(len(units))), table, units
    results = map_items(one, items, lanes_each=method.n_particles)
    return jax.tree.map(lambda leaf: leaf.reshape(*full, *leaf.shape[1:]), results)


def combine(contributions: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The log-likelihood and its standard error, from (sets, replicates, units, times)."""
    by_unit, variance = log_mean_exp(jnp.sum(contributions, axis=-1), axis=1)
    return jnp.sum(by_unit, axis=-1), jnp.sqrt(jnp.sum(variance, axis=-1))


def _run(
    key: jax.Array, method: Filter, p: Params, series: Series, shape: tuple, summaries: bool
) -> tuple[FilterRun, Step]:
    n_sets, n_replicates = shape

    def run(p: Params, constants: tuple) -> tuple:
        steps, moments = filter_batch(
            method, constants[0], p, constants[1], (n_sets or 1, n_replicates), summaries
        )
        return steps, moments, combine(steps.log_likelihood)

    constants = Stream.from_key(key), series
    steps, moments, totals = forward_gradient(run, method.model.require_gradient)(p, constants)
    in_use = n_sets is not None, n_replicates > 1, len(series.times) > 1
    by_time = jax.tree.map(
        lambda leaf: leaf[tuple(slice(None) if used else 0 for used in in_use)],
        (steps.log_likelihood, steps.ess, steps.cut, *moments),
    )
    return FilterRun(*(total if n_sets else total[0] for total in totals), *by_time), steps


_run_compiled = compiled(_run, static=("shape", "summaries"))


def _batched(p: dict[str, Any], n_units: int) -> tuple[dict[str, Any], int | None]:
    sizes = {len(value) for value in p.values() if value.ndim == 1}
    sizes |= {len(value) for value in p.values() if value.ndim == 2} - {1}
    for name, value in p.items():
        if (
            len(sizes) > 1
            or value.ndim > 2
            or value.shape[1:] not in ((), (n_units,))
            or not value.size
        ):
            shapes = {name: value.shape for name, value in p.items() if value.ndim}
            raise JaxpopError(
                f"The shapes of params do not agree, as at {name!r}: {shapes}. Give a number, "
                f"(sets,) for a batch, or (1, {n_units}) or (sets, {n_units}) to vary by unit."
            )
    return {k: v[:, None] if v.ndim == 1 else v for k, v in p.items()}, min(sizes, default=None)


def filter_troubles(method: Filter, data: Counts, steps: Step) -> list[str]:
    """Plain words on whatever makes these passes, shaped (..., units, times), untrustworthy."""
    steps = jax.tree.map(lambda leaf: np.asarray(leaf).reshape(-1, *data.times.shape), steps)

    def where(spot: Any) -> str:
        _, unit, index = spot
        seen = [
            f"{k} = {v[unit, index]:g}"
            for k, v in data.values.items()
            if not np.isnan(v[unit, index])
        ]
        counts = ", ".join(seen) or "no count"
        return f"time {data.times[unit, index]:g} in {data.label(unit)} ({counts})"

    guide = method.proposal == "bootstrap" and any(guidable_states(method.model))
    remedy = (
        "proposal='guided'" if guide else "more particles, or more observation noise in the model"
    )
    troubles = []
    for spot in np.argwhere(steps.fault)[:1]:
        advice = Status(steps.fault[tuple(spot)]).advice
        troubles.append(f"The log-likelihood is NaN. At {where(spot)}, particles {advice}.")
    for spot in np.argwhere(np.isneginf(steps.log_weight) & (steps.fault == 0))[:1]:
        troubles.append(
            f"The log-likelihood is -inf: no particle could have given the count at {where(spot)}. "
            f"Check that count and the parameters. If it is only unlikely, try {remedy}."
        )
    collapsed = np.isfinite(steps.log_weight) & (
        steps.ess < min(COLLAPSED_ESS, method.n_particles / 4)
    )
    if collapsed.any():
        order = np.argsort(np.where(collapsed, steps.log_weight, np.inf), axis=None)
        spots = np.transpose(np.unravel_index(order[: collapsed.sum()], collapsed.shape))
        worst = list(dict.fromkeys(where(spot) for spot in spots[:100]))[:3]
        troubles.append(
            f"The filter collapsed to under {COLLAPSED_ESS:g} effective particles at "
            f"{collapsed.any(axis=0).sum()} time(s), worst at {'; '.join(worst)}. Its estimate is "
            f"unreliable, and probably far too low. Try {remedy}."
        )
    if steps.cut.any():
        with np.errstate(all="ignore"):
            share = np.nan_to_num(1 / (1 + np.exp(steps.log_weight - steps.cut_weight))).max()
        troubles.append(
            f"{steps.cut.sum():,} particle path(s) ran out of event budget or overflowed, first at "
            f"{where(np.argwhere(steps.cut)[0])}, and got no weight. Scored where they stopped, "
            f"they would have held up to {share:.2g} of it. If that matters, raise max_events."
        )
    return troubles


def particle_filter(
    key: jax.Array,
    model: Model,
    params: Params,
    data: Counts,
    n_particles: int = 1000,
    *,
    proposal: str | Proposal = "bootstrap",
    resampling: str = "systematic",
    threshold: float | None = None,
    n_replicates: int = 1,
    summaries: bool = True,
) -> FilterRun:
    """Estimate the likelihood of `data`, and the hidden state at each count.

    Args:
        params: each a number, an array (sets,) to filter a batch, or (1 or sets, units).
        proposal: "bootstrap"; "guided", which looks at the next count and needs a `jp.Map`; "auto"
            for guided where possible; or `proposal(x, p, t, counts)`, which returns distributions
            for some of a Map's next states.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        threshold: resample only when the effective share of particles falls below this.
        n_replicates: independent filters, averaged on the natural scale.
        summaries: whether to keep each time's filtering mean and standard deviation.
    """
    series = series_of(model, data)
    require_whole(n_replicates=n_replicates)
    p, n_sets = _batched(model.values(params), data.n_units)
    budgeted = with_budget(model, FILTER_EVENTS)
    differentiable = is_traced(p) and not model.traits.why_no_gradient
    method = Filter(
        budgeted, n_particles, proposal, resampling, threshold, differentiable=differentiable
    )
    size = model.traits.state_size
    n_values = 8 * n_particles * (size + 4) + (n_sets or 1) * n_replicates * data.times.size * (
        2 * size + 5
    )
    require_memory("This filter", n_values, "Use fewer particles, replicates or parameter sets.")
    shape = n_sets, n_replicates
    run, steps = _run_compiled(as_key(key), method, p, series, shape=shape, summaries=summaries)
    if not is_traced(run):
        for trouble in filter_troubles(method, data, steps):
            warn(trouble)
    return run
