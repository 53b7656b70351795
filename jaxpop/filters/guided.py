"""Moving a Map's particles with an eye on the next count."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.base.devices import compute_once
from jaxpop.base.errors import JaxpopError, listing
from jaxpop.base.gradients import value_and_forward_gradient
from jaxpop.model.covariate import values_at
from jaxpop.model.model import Model
from jaxpop.model.process import Params, Schedule, State, each_path
from jaxpop.processes.maps import Map
from jaxpop.random.distributions import draw, from_normal, is_random, log_density
from jaxpop.random.streams import Stream

Proposal = Callable[[State, Params, jax.Array, State], Mapping[str, Any]]

_DEFENSIVE_EVERY = 32
"""One particle in so many ignores the count, which bounds every weight if the guide is poor."""
_MOST_NEWTON_STEPS = 40


class GuidableStates(NamedTuple):
    """The random states of a Map that a count says something about."""

    pinned: list[str]  # seen exactly, so the guide sets them to their counts
    continuous: list[str]

    @property
    def steered(self) -> list[str]:
        """Those that the guide draws towards their counts."""
        return [name for name in self.continuous if name not in self.pinned]


def guidable_states(model: Model) -> GuidableStates:
    process, found = model.process, GuidableStates([], [])
    if not isinstance(process, Map):
        return found

    def look(p: Params) -> None:
        p, t = {**p, **model.covariates}, jnp.zeros(())
        x = model.draw_start(
            Stream.from_key(jax.random.key(0)), p, t, dict.fromkeys(model.initial, t)
        )
        for name, law in process.laws(jax.lax.optimization_barrier(x), p, t).items():
            if is_random(law) and name in model.traits.observed_states and not x[name].shape:
                if name in model.traits.exactly_observed.values():
                    found.pinned.append(name)
                if not law.is_discrete:
                    found.continuous.append(name)

    jax.eval_shape(look, dict.fromkeys(model.parameters, 1.0))
    return found


def can_guide(model: Model) -> bool:
    found = guidable_states(model)
    return bool(found.pinned or found.continuous)


def _cholesky(precision: jax.Array) -> list[list[jax.Array]]:
    """Unrolled, since LAPACK is slow on tiny matrices. Flat directions keep the prior's width."""
    factor: list[list[jax.Array]] = []
    for i in range(len(precision)):
        factor.append([])
        for j in range(i + 1):
            rest = precision[i, j] - sum(factor[i][k] * factor[j][k] for k in range(j))
            factor[i].append(jnp.sqrt(jnp.fmax(rest, 0.5)) if i == j else rest / factor[j][j])
    return factor


def _solve_lower(factor: list[list[jax.Array]], vector: jax.Array) -> jax.Array:
    result: list[jax.Array] = []
    for i, row in enumerate(factor):
        result.append((vector[i] - sum(row[k] * result[k] for k in range(i))) / row[i])
    return jnp.stack(result)


def _solve_upper(factor: list[list[jax.Array]], vector: jax.Array) -> jax.Array:
    n = len(factor)
    mirrored = [[factor[n - 1 - k][n - 1 - i] for k in range(i + 1)] for i in range(n)]
    return _solve_lower(mirrored, vector[::-1])[::-1]


class _Point(NamedTuple):
    z: jax.Array
    value: jax.Array
    step: jax.Array
    gain: jax.Array  # twice the rise that the Newton step promises
    precision: jax.Array


def _laplace(target: Callable[[jax.Array], jax.Array], size: int) -> tuple[jax.Array, jax.Array]:
    """The mode and curvature of `target`, by Newton steps within a trust region."""

    def slope(z: jax.Array) -> tuple:
        value, gradient = value_and_forward_gradient(target, z)
        return gradient, (value, gradient)

    def look(z: jax.Array) -> _Point:
        curvature, (value, gradient) = jax.jacfwd(slope, has_aux=True)(z)
        factor = _cholesky(-curvature)
        half = _solve_lower(factor, gradient)
        return _Point(z, value, _solve_upper(factor, half), jnp.sum(half**2), -curvature)

    def improve(carry: tuple) -> tuple:
        best, radius, number = carry
        length = jnp.max(jnp.abs(best.step))
        trial = look(best.z + best.step * jnp.minimum(1, radius / length))
        better = trial.value > best.value
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best)
        return best, jnp.minimum(radius, length) * jnp.where(better, 2, 0.25), number + 1

    best, _, _ = jax.lax.while_loop(
        lambda carry: (carry[0].gain > 0.25) & (carry[2] < _MOST_NEWTON_STEPS),
        improve,
        (look(jnp.zeros(size)), jnp.full((), 3.0, float), 0),
    )
    mode = best.z + jnp.where(best.gain <= 0.25, best.step, 0)
    usable = jnp.isfinite(mode).all() & jnp.isfinite(best.precision).all()
    return jnp.where(usable, mode, 0), jnp.where(usable, best.precision, jnp.eye(size))


def _steer(
    stream: Stream, target: Callable[[jax.Array], jax.Array], size: int, defensive: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Draw `z` near the mode of `target`, with log(standard Normal / proposal) there."""
    mode, precision = _laplace(target, size)
    factor, noise = _cholesky(precision), stream.normal(jnp.arange(size))
    z = jnp.where(defensive, noise, mode + _solve_upper(factor, noise))
    guided = sum(
        jnp.log(factor[i][i]) - sum(factor[k][i] * (z - mode)[k] for k in range(i, size)) ** 2 / 2
        for i in range(size)
    )
    share = 1 / _DEFENSIVE_EVERY
    return z, -jnp.logaddexp(jnp.log(share), jnp.log1p(-share) + guided + jnp.sum(z**2) / 2)


def guided_move(
    model: Model,
    proposal: Proposal | None,
    stream: Stream,
    x: State,
    p: Params,
    schedule: Schedule,
    counts: State,
) -> tuple[State, jax.Array]:
    """Particles at the next count, with the log ratio of the model's density to the proposal's.

    Only the last step before the count is guided. With no `proposal`, a state that is seen exactly
    is set to its count, and continuous ones are drawn from a Laplace approximation.
    """
    process = model.process
    assert isinstance(process, Map)
    n, seen_at = len(next(iter(x.values()))), schedule.times[0]
    first, last = (process.steps_until(schedule.origin, t) for t in (schedule.start, seen_at))
    lanes = stream.split((n,))
    before = process.run(lanes, x, p, schedule.origin, first, last - 1)
    t = schedule.origin + (last - 1) * process.dt
    guidable = guidable_states(model)
    pinned, steered = guidable.pinned, guidable.steered
    # The defensive particles are evenly spaced from a random start, so their number hardly varies.
    offset = compute_once(stream.bits(0)[0])
    defensive = (jnp.arange(n, dtype=jnp.uint32) + offset) % _DEFENSIVE_EVERY == 0

    def automatic(p: Params, stream: Stream, x: State, defensive: jax.Array) -> tuple:
        laws = process.laws(x, p, t)
        moved = {
            k: draw(stream.fold(i), laws[k]) for i, k in enumerate(sorted(x)) if k not in steered
        }
        ratio = jnp.zeros(())
        for variable, name in model.traits.exactly_observed.items():
            if name in pinned and variable in counts:
                missing = jnp.isnan(counts[variable])
                moved[name] = jnp.where(missing, moved[name], counts[variable])
                ratio += jnp.where(missing, 0, log_density(laws[name], moved[name]))
        if not steered:
            return moved, ratio

        def place(z: jax.Array, laws: Mapping[str, Any]) -> tuple[State, Any]:
            values, ratios = zip(*map(from_normal, (laws[k] for k in steered), z), strict=True)
            return dict(zip(steered, values, strict=True)), sum(ratios)

        # Any fixed proposal gives a right gradient, so none needs to flow through the search.
        still_laws, still_moved, still_p = jax.lax.stop_gradient((laws, moved, p))

        def target(z: jax.Array) -> jax.Array:
            values, ratio = place(z, still_laws)
            return (
                ratio
                - jnp.sum(z**2) / 2
                + model.score(still_moved | values, still_p, seen_at, counts)
            )

        z, correction = _steer(stream, target, len(steered), defensive)
        values, shape_ratio = place(z, laws)
        return moved | values, ratio + shape_ratio + correction

    def custom(p: Params, stream: Stream, x: State, _: jax.Array) -> tuple:
        assert proposal is not None
        laws, offered = process.laws(x, p, t), proposal(x, values_at(p, t), t, counts)
        if not isinstance(offered, Mapping) or set(offered) - set(x):
            raise JaxpopError(
                f"A proposal returns distributions for some of the states {listing(x)}."
            )
        blind = jnp.all(jnp.isnan(jnp.stack(list(counts.values()))))
        moved, ratio = {}, jnp.zeros(())
        for i, name in enumerate(sorted(x)):
            moved[name] = draw(stream.fold(i), laws[name])
            if name in offered:
                value = draw(stream.fold(i), offered[name])
                gain = log_density(laws[name], value) - log_density(offered[name], value)
                moved[name] = jnp.where(blind, moved[name], value)
                ratio += jnp.where(blind, 0, gain)
        return moved, ratio

    moved, ratio = each_path(
        custom if proposal else automatic, p, lanes.fold(last - 1), before, defensive
    )
    stepped = last > first
    return {name: jnp.where(stepped, moved[name], x[name]) for name in x}, jnp.where(
        stepped, ratio, 0
    )
