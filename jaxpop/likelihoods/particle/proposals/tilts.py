"""By how much to speed or slow each reaction, so that a path is drawn towards the next count.

Given the count, a reaction's rate is its own times the ratio of the count's probability after it
fires to that before (see Golightly and Sherlock 2019). Here the counted quantity is taken to be
its mean path's, plus each later firing's effect along that path, plus any counting error. Firings
are taken as Poisson, and the ratio comes from the saddle point of that sum. Unlike a Normal
approximation, this stays positive, and holds when only a few events are left.

Paths lie along the last axis of every array.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.small_matrices import cholesky, solve_lower, solve_upper
from jaxpop.data.slots import slot_of
from jaxpop.model.model import Model
from jaxpop.model.observation import series_moments
from jaxpop.model.process import Params, State, each_path
from jaxpop.processes.kinetics import kinetics_of
from jaxpop.processes.network_process import NetworkProcess

_PANELS = 4  # Runge-Kutta steps from now until the count
_NEWTON_STEPS = 3
_JITTER = 0.003  # the variance given to an exact count, so that a saddle point always exists
_LEAST_STATE = 0.3  # at which a count's error is read, since at zero it may vanish
_LARGEST_LOG_TILT = 25.0
#: Beyond so many of the fastest species' lifetimes, the panels cannot follow the mean path.
_HORIZON = 1.5 * _PANELS


class Tilt(NamedTuple):
    logs: jax.Array  # (reactions, paths): the log of the factor on each rate
    #: The share of the count's variance that the process brings, as against the counting.
    process_share: jax.Array
    #: The time that can pass before the count is near enough to aim at.
    blind_for: jax.Array


class NextCount(NamedTuple):
    """The counts at `time`, and what paths on their way there share."""

    model: Model
    p: Params
    time: jax.Array
    counts: State

    @property
    def process(self) -> NetworkProcess:
        assert isinstance(self.model.process, NetworkProcess)
        return self.model.process

    def tilt(self, packed: Any, left: jax.Array, ahead: Any = 0.0) -> Tilt:
        """Return the tilt for paths with the time `left`, as it should be once the share `ahead`
        has passed.
        """
        x, network = jnp.asarray(packed), self.process.network
        changes, width = jnp.asarray(network.changes, x.dtype), left / _PANELS

        def panel(x: jax.Array, number: jax.Array) -> tuple:
            t = self.time - left + (number + 0.5) * width
            first = self._drift(x, t)
            second = self._drift(x + width / 2 * first, t)
            third = self._drift(x + width / 2 * second, t)
            fourth = self._drift(x + width * third, t)
            end = jnp.maximum(x + width / 6 * (first + 2 * (second + third) + fourth), 0)
            return end, (jnp.maximum((x + end) / 2 + width / 8 * (first - fourth), 0), t)

        end, middles = jax.lax.scan(panel, x, jnp.arange(_PANELS, dtype=x.dtype))
        gaps, errors, slopes = self._misses(end)

        def earlier(slopes: jax.Array, middle: tuple) -> tuple:
            """Return how the counts answer to the state at a panel's start,
            given how at its end.
            """
            x, t = middle
            pull_back = jax.vmap(jax.vjp(lambda x: self._drift(x, t), x)[1])
            once = width * pull_back(slopes)[0]
            twice = width * pull_back(once)[0]
            midway = slopes + once / 2 + twice / 8
            start = slopes + once + twice / 2 + width * pull_back(twice)[0] / 6
            return start, (_effects(midway, changes), width * self._rates(x, t))

        now, (effects, expected) = jax.lax.scan(earlier, slopes, middles, reverse=True)
        soon = jnp.minimum(2 * _PANELS * ahead, 1)
        next_effects = soon * effects[0] + (1 - soon) * _effects(now, changes)
        logs, variances = _saddle_point(next_effects, effects, expected, gaps, errors)

        lifetimes = left * self._fastest_turnover(x, self.time - left)
        blind_for = jnp.where(lifetimes > 1.2 * _HORIZON, left * (1 - _HORIZON / lifetimes), 0)
        # Where the count is out of a path's reach, the saddle point runs away. It is left in peace.
        rates = self._rates(x, self.time - left)
        hurry = left * jnp.sum(rates * jnp.expm1(logs), axis=0)
        enough = left * jnp.sum(rates, axis=0) + jnp.sum(jnp.abs(gaps) / _largest(effects), axis=0)
        usable = jnp.all(jnp.isfinite(logs), axis=0) & (blind_for == 0) & (hurry < 3 * enough + 3)
        logs = jnp.clip(jnp.where(usable[None], logs, 0), -_LARGEST_LOG_TILT, _LARGEST_LOG_TILT)
        shares = jnp.max(variances / (variances + errors + 1e-30), axis=0)
        is_exact = jnp.any(errors == 0, axis=0)
        shares = jnp.where(is_exact | ~usable, 1, shares)
        return Tilt(jnp.where(self._overshoots(x), -_LARGEST_LOG_TILT, logs), shares, blind_for)

    def _rates(self, x: jax.Array, t: jax.Array) -> jax.Array:
        network = self.process.network
        rates = kinetics_of(network, False).rates(jnp.maximum(x, 0), network.scope(self.p, t, t))
        return jnp.maximum(jnp.asarray(rates), 0)

    def _drift(self, x: jax.Array, t: jax.Array) -> jax.Array:
        kinetics = kinetics_of(self.process.network, False)
        return jnp.asarray(kinetics.apply(jnp.zeros_like(x), self._rates(x, t)))

    def _fastest_turnover(self, x: jax.Array, t: jax.Array) -> jax.Array:
        """Return the highest rate at which a species is lost, for each of its individuals."""
        network = self.process.network
        some = jnp.maximum(x, 1)
        change = jax.linearize(lambda x: self._drift(x, t), some)[1]
        own = [change(jnp.zeros_like(x).at[k].set(1))[k] for k in range(len(network.species))]
        return jnp.nan_to_num(jnp.max(-jnp.stack(own), axis=0))

    def _misses(self, end: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return each count's gap from the mean path's, its error's variance, and its slopes."""
        species = self.process.network.species

        def moments(p: Params, x: jax.Array) -> tuple:
            laws = self.model.laws(dict(zip(species, x, strict=True)), p, self.time)
            means, variances = zip(
                *(series_moments(laws, k, self.counts) for k in self.counts), strict=True
            )
            return jnp.stack(means), (jnp.stack(means), jnp.stack(variances))

        def one(p: Params, x: jax.Array) -> tuple:
            some = jnp.maximum(x, _LEAST_STATE)
            slopes, (means, variances) = jax.jacfwd(moments, 1, has_aux=True)(p, some)
            means += jnp.sum(slopes * (x - some)[None], axis=1)
            gaps = jnp.stack(list(self.counts.values())) - means
            # A bound pulls only on a path that would end on its wrong side.
            sides = [slot_of(name, self.model.observed).bound for name in self.counts]
            if any(sides):
                signs = np.array([(">" in side) - ("<" in side) for side in sides], np.int32)
                gaps = jnp.where(signs * gaps < 0, jnp.nan, gaps)
            # A missing count, or one whose law has no moments, pulls on nothing.
            known = jnp.isfinite(gaps + variances + jnp.sum(slopes, axis=1))
            slopes = jnp.where(known[:, None], slopes, 0)
            return jnp.where(known, gaps, 0), jnp.where(known, variances, 1), slopes

        gaps, errors, slopes = each_path(one, self.p, end.T)
        return gaps.T, errors.T, jnp.moveaxis(slopes, 0, -1)

    def _overshoots(self, x: jax.Array) -> jax.Array:
        """Return the reactions that would take a species past its exact count, with no way back."""
        network = self.process.network
        assigned = {name for each in network.interventions for name in each.assignments}
        barred = jnp.zeros((len(network.reactions), x.shape[1]), bool)
        for name, state in self.model.traits.exactly_observed.items():
            row = network.species.index(state)
            changes = network.changes[row]
            if (
                name in self.counts
                and state not in assigned
                and not changes.min() < 0 < changes.max()
            ):
                gap = (self.counts[name] - x[row])[None]
                barred |= (changes[:, None] != 0) & (
                    gap / np.where(changes, changes, 1)[:, None] < 1
                )
        return barred


def _effects(slopes: jax.Array, changes: jax.Array) -> jax.Array:
    """Return the effect of one firing of each reaction on each count, (counts, reactions,
    paths).
    """
    return sum(
        (slopes[:, k, None] * changes[k][None, :, None] for k in range(len(changes))), jnp.zeros(())
    )


def _largest(effects: jax.Array) -> jax.Array:
    """Return the most that one firing does to each count."""
    return jnp.max(jnp.abs(effects), axis=(0, 2)) + 1e-30


def _saddle_point(
    now: jax.Array, effects: jax.Array, expected: jax.Array, gaps: jax.Array, errors: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the log tilt of reactions that have the effects `now`, and the variance that firings
    add.

    `effects` is (panels, counts, reactions, paths), and `expected` lacks the counts' axis.
    """
    n = len(gaps)
    effects = jnp.moveaxis(effects, 1, 0).reshape(n, -1, gaps.shape[1])
    expected = expected.reshape(-1, gaps.shape[1])
    errors = jnp.where(errors == 0, _JITTER, errors)

    def total(terms: jax.Array) -> jax.Array:
        """Sum over the firings. Written out, since XLA is slow to reduce along an inner axis."""
        return sum(terms[..., k, :] for k in range(terms.shape[-2]))  # type: ignore[return-value]

    def root_of_variance(tilted: jax.Array) -> list[list[jax.Array]]:
        spread = total(effects[:, None] * effects[None] * tilted[None, None])
        return cholesky(spread + jnp.eye(n)[..., None] * errors[None], 1e-30)

    def improve(_: Any, carry: tuple) -> tuple:
        pulls, tilted = carry
        shortfall = gaps - errors * pulls - total(effects * (tilted - expected)[None])
        factor = root_of_variance(tilted)
        step = solve_upper(factor, solve_lower(factor, shortfall))
        exponents = sum(step[k][None] * effects[k] for k in range(n))
        # Newton's method overshoots on an exponential. For a single reaction this step is exact.
        rise = jnp.maximum(jnp.max(jnp.where(expected > 0, exponents, 0), axis=0), 1e-6)
        share = (jnp.log1p(rise) / rise)[None]
        return pulls + share * step, tilted * jnp.exp(jnp.minimum(share * exponents, 30))

    pulls, tilted = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, (jnp.zeros_like(gaps), expected))
    logs, variances = jnp.asarray(sum(pulls[:, None] * now)), total(effects**2 * tilted[None])
    if n == 1:
        # The next term of the expansion slows a firing that a later one would have to undo. With
        # several counts their own tilts see to that, and it only adds noise.
        spread = variances + errors
        skew = total(effects**3 * tilted[None]) / spread
        detour = jnp.maximum(now[0] * (now[0] - skew) / (2 * spread), 0)
        logs -= jnp.log1p(detour + detour**2)
    return logs, variances
