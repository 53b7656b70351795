"""Scoring each series of the data under the laws that `observe` gives.

The series of a variable are its repeat counts, its array's elements, or both: see `data.slots`.
"""

import collections
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxpop.core.elements import Shape, element_name
from jaxpop.core.fusion import short_sum
from jaxpop.core.gradients import safe_divide
from jaxpop.data.slots import slot_of
from jaxpop.distributions.densities import log_prob
from jaxpop.distributions.introspection import (
    MULTINOMIALS,
    certain,
    is_random,
    opened,
    split_affine,
)
from jaxpop.distributions.moments import moments_or_nan
from jaxpop.distributions.tails import log_tails
from jaxpop.distributions.variates import draw
from jaxpop.model.process import State
from jaxpop.random.streams import Stream

Laws = Mapping[str, Any]
LogProb = Callable[[Any, jax.Array], jax.Array]


def _shape(law: Any) -> Shape:
    return law.shape() if isinstance(law, dist.Distribution) else jnp.shape(law)


def n_joint_axes(law: Any) -> int:
    """Return the last axes of its values, along which they are not independent."""
    return opened(law).event_dim if is_random(law) else 0


def allows_gaps(law: Any) -> bool:
    """Say whether some of its elements can be scored without the others."""
    return not n_joint_axes(law) or type(opened(law)) is dist.MultivariateNormal


def score_counts(laws: Laws, counts: State, log_prob: LogProb = log_prob) -> jax.Array:
    """Return the log density of one time's counts for one path. A missing count adds nothing."""
    groups: dict[tuple[str, str], dict[Shape, jax.Array]] = collections.defaultdict(dict)
    for name, count in counts.items():
        variable, index, bound = slot_of(name, laws)
        groups[variable, bound][index] = count
    total = jnp.zeros(())
    for (variable, bound), members in groups.items():
        law = opened(laws[variable])
        score = (
            functools.partial(_log_beyond, law, bound)
            if bound
            else functools.partial(_log_seen, log_prob, law)
        )
        if () in members:
            total += score(members[()])
        else:
            total += short_sum(jax.vmap(score)(_by_replicate(members, _shape(law))))
    return total


def _by_replicate(members: Mapping[Shape, jax.Array], shape: Shape) -> jax.Array:
    """Return the counts as (replicates, *shape), with NaN for any that the data lack."""
    replicates = dict.fromkeys(index[: len(index) - len(shape)] for index in members)
    cells = [members.get(r + place, jnp.nan) for r in replicates for place in np.ndindex(shape)]
    return jnp.stack(cells).reshape(-1, *shape)


def _log_seen(log_prob: LogProb, law: Any, counts: jax.Array) -> jax.Array:
    seen = ~jnp.isnan(counts)
    if type(law) is dist.MultivariateNormal:
        return _normal_with_gaps(law, counts, seen)
    scores = log_prob(law, jnp.where(seen, counts, 1))
    if n_axes := n_joint_axes(law):
        seen = seen.all(axis=tuple(range(-n_axes, 0)))
    return short_sum(jnp.where(seen, scores, 0))


def _without_gaps(covariance: jax.Array, seen: jax.Array) -> jax.Array:
    """Return a joint law in which each unseen element is a standard Normal,
    apart from the others.
    """
    both = seen[..., :, None] & seen[..., None, :]
    return jnp.where(both, covariance, jnp.broadcast_to(jnp.eye(seen.shape[-1]), both.shape))


def _normal_with_gaps(law: Any, counts: jax.Array, seen: jax.Array) -> jax.Array:
    gaps = jnp.where(seen, jnp.nan_to_num(counts) - law.loc, 0)
    root = jnp.linalg.cholesky(_without_gaps(law.covariance_matrix, seen))
    padded = dist.MultivariateNormal(jnp.zeros_like(gaps), scale_tril=root, validate_args=False)
    return jnp.sum(padded.log_prob(gaps)) + jnp.sum(~seen) * math.log(2 * math.pi) / 2


def _log_beyond(law: Any, bound: str, limits: jax.Array) -> jax.Array:
    seen = ~jnp.isnan(limits)

    def tails() -> jax.Array:
        x = jnp.where(seen, limits, 1)
        if bound in (">=", "<"):  # the tails part just above x, and these bounds just below
            x -= 4 * jnp.finfo(x.dtype).eps * jnp.abs(x) + 1e-30
        return jnp.sum(jnp.where(seen, log_tails(law, x)[">" in bound], 0))

    # A tail costs far more than a mass, and most cells are no bounds.
    return jax.lax.cond(seen.any(), tails, lambda: jnp.zeros(()))


def series_moments(
    laws: Laws, name: str, counts: State, moments: Callable[[Any], tuple] = moments_or_nan
) -> tuple[jax.Array, jax.Array]:
    """Return the mean and variance of one series, given the earlier elements of a joint
    observation.
    """
    variable, index, _ = slot_of(name, laws)
    law = opened(laws[variable])
    replicate, place = (
        index[: len(index) - len(_shape(law))],
        index[len(index) - len(_shape(law)) :],
    )
    if not n_joint_axes(law):
        mean, variance = moments(law)
        return mean[place], variance[place]
    *row, last = place
    earlier = [counts[element_name(variable, (*replicate, *row, k))] for k in range(last)]
    return _given_earlier(law, tuple(row), jnp.array(earlier, float))


def has_series_moments(law: Any) -> bool:
    return not n_joint_axes(law) or type(opened(law)) in (*MULTINOMIALS, dist.MultivariateNormal)


def _given_earlier(law: Any, row: Shape, earlier: jax.Array) -> tuple[jax.Array, jax.Array]:
    k, seen, earlier = len(earlier), ~jnp.isnan(earlier), jnp.nan_to_num(earlier)
    if not has_series_moments(law):
        return jnp.full((), jnp.nan), jnp.full((), jnp.nan)
    if isinstance(law, MULTINOMIALS):
        left = jnp.broadcast_to(certain(law.total_count), law.batch_shape)[row] - earlier.sum()
        shares = jnp.broadcast_to(law.probs, law.shape())[row][k:]
        share = safe_divide(shares[0], shares.sum()) if len(shares) > 1 else 1.0
        return left * share, left * share * (1 - share)
    mean = jnp.broadcast_to(law.loc, law.shape())[row]
    cov = jnp.broadcast_to(law.covariance_matrix, (*law.shape(), len(mean)))[row]
    cross = jnp.where(seen, cov[k, :k], 0)
    slopes = jnp.linalg.solve(_without_gaps(cov[:k, :k], seen), cross) if k else cross
    return mean[k] + slopes @ (earlier - mean[:k]), cov[k, k] - slopes @ cross


def series_floor(laws: Laws, name: str) -> jax.Array:
    """Return the shift of a law that is moved along its axis, as a log-normal's may be to allow
    zeros.
    """
    variable, index, _ = slot_of(name, laws)
    shape = _shape(laws[variable])
    floor = jnp.broadcast_to(split_affine(laws[variable])[1] + jnp.zeros(()), shape)
    return floor[index[len(index) - len(shape) :]]


def draw_series(stream: Stream, laws: Laws, names: Iterable[str]) -> dict[str, tuple]:
    """Make a draw of each series and its mean.

    Repeat counts are drawn apart, and elements together.
    """
    drawn, whole = {}, {}
    for name in names:
        variable, index, _ = slot_of(name, laws)
        law, n_outer = laws[variable], len(index) - len(_shape(laws[variable]))
        if (group := (variable, index[:n_outer])) not in whole:
            own = stream.fold(list(laws).index(variable))
            whole[group] = draw(own.fold(index[0]) if n_outer else own, law), moments_or_nan(law)[0]
        drawn[name] = tuple(each[index[n_outer:]] for each in whole[group])
    return drawn
