"""The particle filter as users call it: batches, replicates, and honest reports of failure."""

import dataclasses
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxpop.core.calls import entry_point
from jaxpop.core.cautions import Caution, warn
from jaxpop.core.devices import MANY_PATHS, compiled, is_traced, mention_idle_cores, require_memory
from jaxpop.core.elements import Shape
from jaxpop.core.errors import JaxpopError, require_whole
from jaxpop.core.gradients import forward_gradient
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.particle.batches import combine_replicates, filter_batch
from jaxpop.likelihoods.particle.cloud import NEGLIGIBLE_SHARE, ParticleFilter, StepReport
from jaxpop.likelihoods.particle.proposals.guided import Proposal
from jaxpop.likelihoods.particle.proposals.laplace import filter_for
from jaxpop.likelihoods.particle.troubles import filter_troubles
from jaxpop.model.binding import bind
from jaxpop.model.model import Model, with_budget
from jaxpop.model.process import Params, State
from jaxpop.model.series import Series, series_of
from jaxpop.processes.gillespie import DEFAULT_MAX_EVENTS
from jaxpop.random.streams import Stream, as_key

#: Of all a filter's paths between two counts, which takes about a minute.
_MOST_EVENTS = 2**34


def with_room_to_run(model: Model, n_particles: int) -> Model:
    """Return the model with the event budget of a filter at known parameters,
    whose paths run on.
    """
    require_whole(n_particles=n_particles)
    return with_budget(model, max(_MOST_EVENTS // n_particles, DEFAULT_MAX_EVENTS))


def checked_troubles(
    model: Model, configured: ParticleFilter, data: Counts, steps: StepReport
) -> list[Caution]:
    """Return the filter's troubles, as `filter_troubles` does.

    But where paths that matter could not be finished, it refuses.
    """
    troubles = filter_troubles(configured, data, steps)
    # A budget that the user set says that paths beyond it are to have no weight.
    if np.any(steps.cut) and not getattr(model.process, "max_events", None):
        lost = np.asarray(steps.cut_weight) >= np.asarray(steps.log_weight) + np.log(
            NEGLIGIBLE_SHARE
        )
        if (lost & (np.asarray(steps.cut) > 0)).any():
            raise JaxpopError(f"The filter has no answer at these parameters. {troubles[-1]}")
    return troubles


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


def _run(
    key: jax.Array,
    configured: ParticleFilter,
    p: Params,
    series: Series,
    shape: tuple,
    summaries: bool,
) -> tuple[FilterRun, StepReport]:
    n_sets, n_replicates = shape

    def run(p: Params, constants: tuple) -> tuple:
        steps, moments = filter_batch(
            configured, constants[0], p, constants[1], (n_sets or 1, n_replicates), summaries
        )
        return steps, moments, combine_replicates(steps.log_likelihood)

    constants = Stream.from_key(key), series
    steps, moments, totals = forward_gradient(run, configured.model.require_gradient)(p, constants)
    in_use = n_sets is not None, n_replicates > 1, len(series.times) > 1
    by_time = jax.tree.map(
        lambda leaf: leaf[tuple(slice(None) if used else 0 for used in in_use)],
        (steps.log_likelihood, steps.ess, steps.cut, *moments),
    )
    return FilterRun(*(total if n_sets else total[0] for total in totals), *by_time), steps


_run_compiled = compiled(_run, static=("shape", "summaries"))


def _are_sets(shapes: Collection[Shape], n_units: int) -> bool:
    sizes = {shape[0] for shape in shapes if len(shape) == 1 or shape[0] != 1}
    by_unit = {shape[1:] for shape in shapes} <= {(), (1,), (n_units,)}
    return by_unit and len(sizes) < 2 and 0 not in sizes


def _batched(p: dict[str, Any], n_units: int) -> tuple[dict[str, Any], int | None]:
    sizes = {len(value) for value in p.values() if value.ndim == 1}
    sizes |= {len(value) for value in p.values() if value.ndim == 2} - {1}
    shapes = {name: value.shape for name, value in p.items() if value.ndim}
    if not _are_sets(shapes.values(), n_units):
        raise JaxpopError(
            f"The shapes of params do not agree: {shapes}. Give a number, (sets,) for a batch, or "
            f"(1, {n_units}) or (sets, {n_units}) to vary by unit. Name any array parameter in the "
            "model's shapes={...}."
        )
    if n_units > 1 and sizes == {n_units} and all(value.ndim < 2 for value in p.values()):
        name = next(name for name, value in p.items() if value.ndim)
        raise JaxpopError(
            f"The {n_units} values of {name!r} could be one for each unit, or {n_units} sets of "
            f"parameters. Say which: give the shape (1, {n_units}) for the first, as in "
            f"values[None], or ({n_units}, 1) for the second."
        )
    return {k: v[:, None] if v.ndim == 1 else v for k, v in p.items()}, min(sizes, default=None)


@entry_point
def particle_filter(
    key: jax.Array,
    model: Model,
    params: Params,
    data: Counts,
    n_particles: int = 1000,
    *,
    proposal: str | Proposal | None = None,
    resampling: str = "systematic",
    threshold: float | None = None,
    n_replicates: int = 1,
    summaries: bool = True,
) -> FilterRun:
    """Estimate the likelihood of `data`, and the hidden state at each count.

    Args:
        params: each one value or a `jp.Column`. First axes of (sets,) filter a batch, and of (1 or
            sets, units) give each unit its own.
        proposal: "bootstrap"; "guided", which looks at the next count, for `jp.Map`,
            `jp.Gillespie` and `jp.TauLeap`; "laplace", which looks at the whole series, for a Map
            with continuous noise; "auto", which guides a Map where it can and a network that has
            exact counts; or `proposal(x, p, t, counts)`, which returns distributions for some of a
            Map's next states. If none is given, only data with an exact count are guided.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        threshold: resample only when the effective share of particles falls below this.
        n_replicates: independent filters, averaged on the natural scale.
        summaries: whether to keep each time's filtering mean and standard deviation.
    """
    n_units = getattr(data, "n_units", 1)
    model = bind(model, params, data, lambda shapes: _are_sets(shapes.values(), n_units))
    series = series_of(model, data)
    require_whole(n_replicates=n_replicates)
    p, n_sets = _batched(model.values(params), data.n_units)
    budgeted = with_room_to_run(model, n_particles)
    # A guide costs several plain steps, which one filter is sure to repay only at an exact count.
    if proposal is None:
        has_exact_counts = any(model.family(name) == "exact" for name in data.values)
        proposal = "auto" if has_exact_counts else "bootstrap"
    differentiable = is_traced(p) and not model.traits.why_no_gradient
    configured = filter_for(
        budgeted, series, n_particles, proposal, resampling, threshold, differentiable
    )
    size = model.traits.state_size
    n_values = 8 * n_particles * (size + 4) + (n_sets or 1) * n_replicates * data.times.size * (
        2 * size + 5
    )
    require_memory("This filter", n_values, "Use fewer particles, replicates or parameter sets.")
    if n_particles * (n_sets or 1) * n_replicates * n_units >= MANY_PATHS:
        mention_idle_cores()
    shape = n_sets, n_replicates
    run, steps = _run_compiled(as_key(key), configured, p, series, shape=shape, summaries=summaries)
    if not is_traced(run):
        for trouble in checked_troubles(model, configured, data, steps):
            warn(trouble)
    return run
