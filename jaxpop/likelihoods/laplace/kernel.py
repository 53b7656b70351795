"""Laplace's method over the whole hidden path, in time linear in its length.

Newton's method finds the most likely noise. Each step is one backward sweep, which eliminates the
noise of each transition in turn, and one forward pass through the model itself, in which the noise
answers to the state that is reached (Jacobson and Mayne's differential dynamic programming, 1970).
The sweep's pivots give the determinant. If the cost is quadratic, this is the Kalman filter.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.core.fusion import as_one_kernel
from jaxpop.core.quadratics import Conditional, eliminate, expand, product, with_one
from jaxpop.likelihoods.laplace.transitions import Setting, Transitions
from jaxpop.model.process import Params
from jaxpop.model.series import Series, has_counts

_MOST_STEPS = 200
#: A Newton step that promises less than this is the last. It leaves about the square of it.
_LAST_GAIN = {"float64": 1e-7, "float32": 1e-2}
_NEAR = 10.0  # a path is near the mode if the step to it promised less than this
_SHORTEST_STEP = 1e-9
_FIRST_STIFFNESS, _STIFFENING = 4.0**-3, 4.0
_ROUGH_GAIN = 0.3  # for each transition: close enough to a looser model's mode to stiffen it
#: Of a linear model's first path, beyond the size of its start. Even as a log it overflows nothing.
_FURTHEST = 30.0


class Path(NamedTuple):
    """The first three have one row for each transition.

    A linear model has the same quadratic about any path, so its first one need not follow it. That
    one is held where the model would explode, since the sweep would then lose every digit.
    """

    noise: jax.Array
    states: jax.Array  # after the transition
    #: The slope of all later costs in those states, by which their dynamics bend the total cost.
    slopes: jax.Array
    #: Far from the mode, that bending misleads, and is left out as in the Gauss-Newton method.
    is_near: jax.Array


class Expansion(NamedTuple):
    """The cost to second order about a path, transition by transition."""

    costs: jax.Array
    own: jax.Array  # each transition's quadratic, in its noise and the state before it
    moves: jax.Array  # the linear map from those, and a 1, to the next state and a 1
    count_costs: jax.Array  # for each of the unit's times
    of_counts: jax.Array  # and the quadratic of each, in its state


class Sweep(NamedTuple):
    """The Normal approximation about a path, in differences from it."""

    path: Path
    cost: jax.Array
    gain: jax.Array  # twice the fall in cost that the Newton step promises
    noise_laws: Conditional  # of each transition's noise, given the state before it and all counts
    ahead: (
        jax.Array
    )  # after each transition, the quadratic cost of all later transitions and their counts
    counted: jax.Array  # and that of the counts after this transition itself

    @property
    def log_likelihood(self) -> jax.Array:
        widths = jnp.sum(jnp.log(2 * jnp.pi / self.noise_laws.precisions))
        return (self.gain + widths) / 2 - self.cost


class _Search(NamedTuple):
    best: Sweep
    stiffness: jax.Array
    share: jax.Array  # of the Newton step, to try next
    settled: jax.Array
    number: jax.Array


@dataclasses.dataclass(frozen=True)
class PathProblem:
    """One unit's counts, at one set of parameters."""

    transitions: Transitions
    p: Params
    unit: Series
    settings: Setting
    origin: jax.Array  # stands in for the state before the first transition
    first_guess: jax.Array
    #: Whether its loops may be fused, which doubles their speed but lets no derivative through.
    is_fused: bool = False

    @classmethod
    def build(
        cls, transitions: Transitions, n_transitions: int, p: Params, unit: Series
    ) -> "PathProblem":
        p, settings = {**p, **unit.known}, transitions.settings(unit, n_transitions)
        origin, starting, stepping = jax.lax.stop_gradient(transitions.typical(p, unit))
        guess = jnp.where(settings.number[:, None] == 0, starting[None], stepping[None])
        return cls(transitions, p, unit, settings, origin, guess)

    def _scan(self, *arguments: Any, **options: Any) -> tuple:
        loop = functools.partial(jax.lax.scan, *arguments, **options)
        return as_one_kernel(lambda: loop()) if self.is_fused else loop()

    def before(self, states: jax.Array) -> jax.Array:
        return jnp.concatenate([self.origin[None], states[:-1]])

    def blank_sweep(self) -> Sweep:
        """Return a sweep from which the next path is the first guess."""
        (n, m), d = self.first_guess.shape, len(self.origin)
        states = jnp.tile(self.origin, (n, 1))
        path = Path(self.first_guess, states, jnp.zeros((n, d)), jnp.array(False))
        laws = Conditional(jnp.zeros((n, m, m + d + 1)), jnp.ones((n, m)))
        endless, flat = jnp.full((), jnp.inf, float), jnp.zeros((n, d + 1, d + 1))
        return Sweep(path, endless, endless, laws, flat, flat)

    def follow(self, sweep: Sweep, share: Any, shocks: jax.Array | None = None) -> Path:
        """Return the path after this share of the Newton step or, given Normal `shocks`, a random
        one.
        """
        transitions, old = self.transitions, sweep.path
        squashes, is_near = shocks is None and not transitions.is_gaussian, sweep.gain < _NEAR

        def transition(state: jax.Array, item: tuple) -> tuple:
            noise, earlier, law, setting, shock = item
            # The first guess has no feedback, and must not lose its noise to 0 * inf.
            change = law.solve(with_one(jnp.nan_to_num(state - earlier), share), shock)
            if squashes:  # a long step in a log is shortened, since its exponential overshoots
                shortened = jnp.sign(change) * jnp.log(jnp.abs(change) + jnp.sqrt(change**2 + 1))
                is_log = transitions.noise_is_a_log(setting.number)
                change = jnp.where(is_log & ~is_near, shortened, change)
            after = transitions.advance(state, noise + change, self.p, self.unit, setting).state
            if transitions.is_gaussian:
                is_far = ~(jnp.abs(after) < jnp.abs(self.origin) + _FURTHEST)
                after = jnp.where(is_far & (sweep.gain == jnp.inf), state, after)
            return after, (noise + change, after)

        items = old.noise, self.before(old.states), sweep.noise_laws, self.settings, shocks
        noise, states = self._scan(transition, self.origin, items)[1]
        moved = jax.vmap(lambda change: with_one(change, share))(states - old.states)
        slopes = jnp.sum((sweep.ahead + sweep.counted)[:, :-1] * moved[:, None], axis=2)
        slopes += (1 - share) * old.slopes
        return Path(noise, states, jnp.where(is_near, slopes, 0), is_near)

    def expansion(self, path: Path, stiffness: Any = 1.0) -> Expansion:
        transitions, p, unit, m = self.transitions, self.p, self.unit, self.transitions.n_noises

        def of_stage(z: jax.Array, end: jax.Array, slope: jax.Array, setting: Setting) -> tuple:
            def bent_cost(z: jax.Array) -> tuple:
                after, *costs = transitions.advance(z[m:], z[:m], p, unit, setting)
                cost = stiffness * sum(costs)
                return cost + jnp.sum(slope * after), (cost, after)

            quadratic, (cost, after), (_, jacobian) = expand(bent_cost, z)
            # The slope was added for the sake of its curvature alone.
            pull = jnp.sum(slope[:, None] * jacobian, axis=0)
            quadratic = quadratic.at[-1, :-1].add(-pull).at[:-1, -1].add(-pull)
            move = jnp.pad(jacobian, (0, 1)).at[-1, -1].set(1)
            if transitions.is_gaussian:
                move = move.at[:-1, -1].set(after - end)
            else:
                bending = eliminate(quadratic, jnp.diagonal(quadratic)[:m])[0][:-1, :-1]
                quadratic -= jnp.pad(jnp.where(path.is_near, 0, bending), (m, 1))
            return cost, quadratic, move

        def of_count(state: jax.Array, t: jax.Array, counts: dict) -> tuple:
            quadratic, cost, _ = expand(
                lambda state: (transitions.cost_of_counts(state, p, t, counts),) * 2, state
            )
            # With nothing counted, the laws may be of a state that the path never reached.
            return cost, jnp.where(has_counts(counts), quadratic, 0)

        z = jnp.concatenate([path.noise, self.before(path.states)], axis=1)
        seen = path.states[transitions.stage_of_counts(unit)]
        by_stage = jax.vmap(of_stage)(z, path.states, path.slopes, self.settings)
        return Expansion(*by_stage, *jax.vmap(of_count)(seen, unit.times, unit.counts))

    def sweep(self, path: Path, stiffness: Any = 1.0) -> Sweep:
        """Make one sweep.

        The transitions' costs are multiplied by `stiffness`, and the counts' are not.
        """
        terms, m = self.expansion(path, stiffness), self.transitions.n_noises
        flat = jnp.zeros_like(terms.of_counts[0])
        places = self.transitions.stage_of_counts(self.unit)
        counted = jnp.tile(flat, (len(path.noise), 1, 1)).at[places].add(terms.of_counts)

        def transition(ahead: jax.Array, item: tuple) -> tuple:
            own, move, counted, usual = item
            whole = own + product(move.T, product(ahead + counted, move))
            earlier, law = eliminate(whole, usual)
            return earlier, (law, ahead)

        items = terms.own, terms.moves, counted, jnp.diagonal(terms.own, 0, 1, 2)[:, :m]
        whole, (laws, ahead) = self._scan(transition, flat, items, reverse=True)
        cost = jnp.sum(terms.costs) + jnp.sum(terms.count_costs)
        return Sweep(path, cost, -whole[-1, -1], laws, ahead, counted)

    def polished(self, sweep: Sweep) -> Sweep:
        """Return the sweep after two whole Newton steps, through which derivatives can pass in
        either direction.

        From the mode, the first finds how that moves with the parameters. The second scores it.
        """

        def step(sweep: Sweep, _: None) -> tuple:
            return self.sweep(self.follow(sweep, 1.0)), None

        return jax.lax.scan(step, sweep, length=2)[0]

    def solve(self, guess: jax.Array | None = None) -> Sweep:
        """Return the sweep at the mode. Its gain is NaN if none was found.

        A chaotic map has many lesser modes, in which the path is out of step with the counts. So
        the search starts with far looser dynamics, under which the path follows the counts, and
        stiffens them by turns. It skips that if it has a `guess` at the noise, with no NaN in it.
        """
        if self.transitions.is_gaussian:
            mode = self.polished(self.blank_sweep())
            # The last sweep is made at the mode, so a large gain shows that rounding has won.
            most = jnp.abs(mode.cost) + jnp.finfo(mode.cost.dtype).eps ** -0.5
            return mode._replace(gain=jnp.where(jnp.abs(mode.gain) < most, mode.gain, jnp.nan))
        is_close = guess is not None and ~jnp.isnan(guess).any()
        guess = self.first_guess if guess is None else jnp.where(is_close, guess, self.first_guess)
        fused = dataclasses.replace(self, first_guess=guess, is_fused=True)
        return fused._search(jnp.where(is_close, jnp.ones(()), _FIRST_STIFFNESS))

    def _search(self, stiffness: jax.Array) -> Sweep:
        last_gain, rounding = _LAST_GAIN[self.origin.dtype.name], jnp.finfo(self.origin.dtype).eps
        n_needed = jnp.sum(self.settings.is_needed)

        def improve(search: _Search) -> _Search:
            best, share, loose = search.best, search.share, search.stiffness < 1
            stiffens = loose & (best.gain < _ROUGH_GAIN * n_needed) & (share == 1)
            stiffness = jnp.where(stiffens, _STIFFENING, 1) * search.stiffness
            path = self.follow(best, share)
            trial = self.sweep(path._replace(is_near=path.is_near & ~loose), stiffness)
            usable = jnp.isfinite(trial.log_likelihood)
            settled = usable & ~loose & (best.gain < last_gain)
            slack = 30 * rounding * (jnp.abs(best.cost) + len(self.first_guess))
            better = usable & (stiffens | (trial.cost < best.cost + slack))
            kept = better | settled | (search.number == 0)
            return _Search(
                jax.tree.map(lambda new, old: jnp.where(kept, new, old), trial, best),
                jnp.where(kept, stiffness, search.stiffness),
                jnp.where(kept, jnp.minimum(4 * share, 1), share / 4),
                settled,
                search.number + 1,
            )

        def unfinished(search: _Search) -> jax.Array:
            best, number = search.best, search.number
            hopeful = jnp.isfinite(best.cost + best.gain) & (search.share > _SHORTEST_STEP)
            return (number == 0) | (hopeful & ~search.settled & (number < _MOST_STEPS))

        one = jnp.ones(())
        opening = _Search(self.blank_sweep(), stiffness, one, one < 0, jnp.int32(0))
        best, stiffness, *_ = jax.lax.while_loop(unfinished, improve, opening)
        found = (stiffness == 1) & (best.gain < math.sqrt(last_gain))
        return best._replace(gain=jnp.where(found, best.gain, jnp.nan))

    def contributions(self, sweep: Sweep) -> jax.Array:
        """Return the log-likelihood of each time's counts given the earlier ones, under the
        expansion.

        This is a Kalman filter forwards, whose Normal weights need not be densities.
        """
        terms, m = self.expansion(sweep.path), self.transitions.n_noises
        d, places = len(self.origin), self.transitions.stage_of_counts(self.unit)

        def weighted(mean: jax.Array, covariance: jax.Array, quadratic: jax.Array) -> tuple:
            """Return a Normal times `exp(-quadratic)`,
            as another Normal and the log of its mass.
            """
            curvature, one = quadratic[:-1, :-1], with_one(mean)
            slope, spread = (quadratic @ one)[:-1], jnp.eye(d) + covariance @ curvature
            covariance = jnp.linalg.solve(spread, covariance)
            fall = one @ quadratic @ one - slope @ covariance @ slope
            log_mass = -(fall + jnp.linalg.slogdet(spread)[1]) / 2
            return mean - covariance @ slope, covariance, log_mass

        def transition(carry: tuple, item: tuple) -> tuple:
            cost, own, move, counted = item
            leftover, law = eliminate(own, jnp.diagonal(own)[:m])
            mean, covariance, log_mass = weighted(carry[0], carry[1], leftover)
            by_state = jax.vmap(law.solve, 1, 1)(jnp.eye(d + 1))
            by_shock = jax.vmap(lambda e: law.solve(jnp.zeros(d + 1), e), 1, 1)(jnp.eye(m))
            onward, shocks = move[:-1, :m] @ by_state + move[:-1, m:], move[:-1, :m] @ by_shock
            covariance = onward[:, :-1] @ covariance @ onward[:, :-1].T + shocks @ shocks.T
            *carry_on, seen = weighted(onward @ with_one(mean), covariance, counted)
            widths = jnp.sum(jnp.log(2 * jnp.pi / law.precisions)) / 2
            return tuple(carry_on), log_mass + widths + seen - cost

        items = terms.costs, terms.own, terms.moves, sweep.counted
        by_stage = jax.lax.scan(transition, (jnp.zeros(d), jnp.zeros((d, d))), items)[1]
        # Each transition goes to the next time with a count, and those beyond the last add nothing.
        reached = jax.lax.cummax(jnp.where(has_counts(self.unit.counts), places, -1))
        owners = jnp.searchsorted(reached, self.settings.number)
        return (-terms.count_costs).at[owners].add(by_stage, mode="drop")


def reading(sweep: Sweep) -> jax.Array:
    """Return the log-likelihood: -inf if a count is impossible, and NaN if no mode was found."""
    return jnp.where(sweep.cost == jnp.inf, -jnp.inf, sweep.log_likelihood)


def laplace_log_likelihood(
    transitions: Transitions, n_transitions: int, p: Params, unit: Series
) -> jax.Array:
    """Return one unit's `reading` at the mode, with its derivatives."""

    def plain(p: Params, unit: Series) -> jax.Array:
        return reading(PathProblem.build(transitions, n_transitions, p, unit).solve())

    if transitions.is_gaussian:
        return plain(p, unit)
    differentiable = jax.custom_jvp(plain)

    @differentiable.defjvp
    def at_the_mode(primals: tuple, tangents: tuple) -> tuple:
        p, unit = primals
        mode = PathProblem.build(
            transitions, n_transitions, *jax.lax.stop_gradient(primals)
        ).solve()

        def near(p: Params) -> jax.Array:
            return (
                PathProblem.build(transitions, n_transitions, p, unit).polished(mode).log_likelihood
            )

        return reading(mode), jax.jvp(near, (p,), (tangents[0],))[1]

    return differentiable(p, unit)
