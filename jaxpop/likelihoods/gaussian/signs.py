"""Signs, read from the Gaussian filter itself, that a moment closure may be far from its model.

The closure is close when three things hold: each change between counts is the sum of many events,
no population is in doubt by a large share of its size, and each count's own law is of the shape
that the filter scores it by. Large counts ensure none of them.
"""

import jax
import jax.numpy as jnp

from jaxpop.core.gradients import safe_divide, safe_sqrt
from jaxpop.data.slots import slot_of
from jaxpop.distributions.interface import mean_and_variance
from jaxpop.likelihoods.gaussian.update import Prediction, log_score
from jaxpop.likelihoods.interface import Details, Likelihood, Signs
from jaxpop.model.expression import evaluate
from jaxpop.model.model import Model
from jaxpop.model.observation import score_counts, series_moments
from jaxpop.model.process import Params, State, each_path
from jaxpop.processes.moments import network_of

_MANY_EVENTS, _VERY_FEW_EVENTS = 20, 3
_LARGE_DOUBT = 0.25  # an sd over a mean, at which zero is four sds away
_LARGEST_MISMATCH = 5.0  # in log units for one count, which also stands for an impossible count
_NOTABLE_MISMATCH = 0.05  # in log units, on average over the counts


def _events(likelihood: Likelihood, p: Params, x: State) -> tuple[jax.Array, jax.Array]:
    """Return, in each interval, all events, and the fewest that make up the change in any species.

    Events of unequal size count as the number of equal ones that would give the same kurtosis.
    """
    network, span = network_of(likelihood.model, "The closure"), likelihood.series.intervals()
    middle, length = (span.start + span.end) / 2, span.end - span.start
    scope = network.scope(p, middle, middle) | {k: jnp.maximum(v.T, 0) for k, v in x.items()}
    events = jnp.stack([jnp.abs(evaluate(r.rate, scope)) * length for r in network.reactions])
    second, fourth = (jnp.tensordot(network.changes**power * 1.0, events, 1) for power in (2, 4))
    fewest = jnp.where(fourth > 0, safe_divide(second**2, fourth), jnp.inf).min(axis=0)
    return events.sum(axis=0).T, fewest.T


def _is_roughly_scored(model: Model, series: str) -> bool:
    """Say whether the series is a bound or a part of a joint sample, which only a particle filter
    can vouch for.
    """
    slot = slot_of(series, model.observed)
    return bool(slot.bound) or slot.variable in model.traits.joint_axes


def _own_laws(likelihood: Likelihood, p: Params, details: Details) -> dict[str, tuple]:
    """Return each count's variance at the filter's mean state,
    and its law's gap from its stand-in.
    """
    model, series = likelihood.model, likelihood.series

    def visit(p: Params, x: State, t: jax.Array, counts: State, predicted: dict) -> dict:
        laws, found = model.laws({k: jnp.maximum(v, 0) for k, v in x.items()}, p, t), {}
        for name, count in counts.items():
            family = model.family(name)
            if family == "exact":
                found[name] = jnp.zeros(()), jnp.zeros(())
                continue
            mean, variance = series_moments(laws, name, counts, mean_and_variance)
            if _is_roughly_scored(model, name):
                found[name] = variance, jnp.zeros(())
                continue
            stand_in = log_score(family, Prediction(mean, variance, predicted[name].floor), count)
            gap = jnp.nan_to_num(score_counts(laws, {name: count}) - stand_in)
            found[name] = variance, jnp.clip(gap, -_LARGEST_MISMATCH, _LARGEST_MISMATCH)
        return found

    def unit(p: Params, *by_time: object) -> dict:
        return jax.vmap(lambda *now: visit(p, *now))(*by_time)

    return each_path(unit, p, details.mean, series.times, series.counts, details.predictions)


def read_signs(likelihood: Likelihood, params: Params, details: Details) -> Signs:
    """Read the signs from the `details` of a closure likelihood at these parameters.

    This is a kernel.
    """
    model, series = likelihood.model, likelihood.series
    p = {**params, **series.known}
    events, fewest = _events(likelihood, p, details.mean)
    if not model.process.whole:  # its own changes are Normal, however small
        fewest = jnp.full_like(fewest, jnp.inf)
    doubtful = fewest < _MANY_EVENTS
    for name, mean in details.mean.items():
        doubtful |= safe_sqrt(details.variance[name]) > _LARGE_DOUBT * jnp.abs(mean)
    counted, precise = jnp.zeros_like(doubtful), jnp.zeros_like(doubtful)
    mismatch, size_of_mismatch, sharpness = jnp.zeros(()), jnp.zeros(()), jnp.ones_like(events)
    for name, (noise, gap) in _own_laws(likelihood, p, details).items():
        seen, predicted = ~jnp.isnan(series.counts[name]), details.predictions[name]
        signal = jnp.maximum(predicted.variance - noise, 0)
        doubtful |= seen & (jnp.sqrt(signal) > _LARGE_DOUBT * jnp.abs(predicted.mean))
        counted, precise = counted | seen, precise | (seen & (signal >= noise))
        # The shape of a count's law shows only as far as doubt about the state does not blur it.
        visible = jnp.where(seen, gap * safe_divide(noise, signal + noise) ** 2, 0)
        mismatch += visible.sum()
        size_of_mismatch += jnp.abs(visible).sum()
        # A particle meets an exact count when it rounds to it, as if by an error of variance 1/12.
        own = noise if model.family(name) != "exact" else jnp.full_like(noise, 1 / 12)
        sharpness *= jnp.where(seen, jnp.sqrt(1 + safe_divide(signal, own)), 1)
    n = jnp.maximum(counted.sum(), 1)
    odd_laws = size_of_mismatch > _NOTABLE_MISMATCH * n
    odd_laws |= any(_is_roughly_scored(model, name) for name in series.counts)
    return Signs(
        doubtful_share=jnp.where(odd_laws, 1, jnp.sum(doubtful & counted) / n),
        sparse_share=jnp.sum(precise & (fewest < _VERY_FEW_EVENTS)) / n,
        law_mismatch=mismatch,
        events_per_path=events.sum(),
        particles_needed=jnp.sum(jnp.where(counted, 2 * sharpness - 1, 0)),
    )
