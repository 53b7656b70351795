"""A particle filter that knows the whole series, through Laplace's approximation to the path.

Each transition's noise is drawn from its approximate law given the state and all the counts, and
particles are resampled by how well they suit the counts to come (the twisted filter of Guarniero,
Johansen and Lee 2017, as Vihola, Helske and Franks 2020 use it). The better the approximation, the
less the weights vary. An eighth of the moves and of the resampling ignore it, which bounds each
weight where it is poor. The estimate is unbiased either way.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.core.pytrees import take
from jaxpop.core.quadratics import Conditional, with_one
from jaxpop.distributions.unbounded import Unbounded
from jaxpop.likelihoods.laplace.kernel import PathProblem
from jaxpop.likelihoods.laplace.transitions import (
    Move,
    Setting,
    Transitions,
    bounded_variables,
    count_transitions,
    transitions_of,
)
from jaxpop.likelihoods.particle.cloud import Cloud, ParticleFilter, StepReport, reweight
from jaxpop.likelihoods.particle.proposals.defensive_mixture import (
    UNGUIDED_SHARE,
    defended_chances,
    log_weight_of_mixture,
    unguided_lanes,
)
from jaxpop.likelihoods.particle.proposals.guided import Proposal
from jaxpop.model.model import Model
from jaxpop.model.process import Params, State
from jaxpop.model.series import Series
from jaxpop.processes.maps import check_finite
from jaxpop.random.streams import Stream
from jaxpop.steps.program import Draw


class _Guide(NamedTuple):
    """What the approximation says of one transition, or with a leading axis, of each."""

    setting: Setting
    noise: jax.Array  # at the mode, as are the states before and after
    before: jax.Array
    after: jax.Array
    law: Conditional
    ahead: jax.Array


class GuidedCloud(NamedTuple):
    """The particles of a filter that follows Laplace's approximation.

    Its weights are those of an ordinary filter, and need not average 1.
    """

    x: State
    log_weights: jax.Array
    guides: _Guide
    found: jax.Array  # whether there is a mode; if not, every move is the model's own


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class LaplaceFilter(ParticleFilter):
    n_transitions: int = 0
    has_bounds: bool = False

    def _settle_proposal(self) -> None:
        transitions_of(self.model)

    @property
    def _stages(self) -> Transitions:
        return transitions_of(self.model, self.has_bounds)

    @property
    def _share(self) -> float:
        """Return the share of the particles that ignore the approximation.

        An exact one needs no defence.
        """
        return 0.0 if self._stages.is_gaussian else UNGUIDED_SHARE

    def _unguided(self, stream: Stream, guided_at_all: jax.Array) -> jax.Array:
        return (unguided_lanes(stream, self.n_particles) & (self._share > 0)) | ~guided_at_all

    def start(self, stream: Stream, p: Params, unit: Series) -> GuidedCloud:  # type: ignore[override]
        transitions, n = self._stages, self.n_particles
        # Any fixed guide gives a right gradient, so none needs to flow through the choice of one.
        problem = PathProblem.build(transitions, self.n_transitions, jax.lax.stop_gradient(p), unit)
        mode, p = problem.solve(), {**p, **unit.known}
        path, found = mode.path, jnp.isfinite(mode.log_likelihood)
        before = problem.before(path.states)
        guides = _Guide(
            problem.settings, path.noise, before, path.states, mode.noise_laws, mode.ahead
        )
        first = jax.tree.map(lambda leaf: leaf[0], guides)

        def one(lane: Stream, unguided: jax.Array) -> tuple:
            begin = functools.partial(transitions.begin, p=p, unit=unit, pins=first.setting.pins)
            return _moved(begin, lane, first, first.before, unguided)

        unguided = self._unguided(stream, found)
        states, log_ratio, log_pins = jax.vmap(one)(stream.split((n,)), unguided)
        log_weights = jnp.where(found, log_weight_of_mixture(log_ratio, self._share), 0) + log_pins
        return GuidedCloud(jax.vmap(transitions.decode)(states), log_weights, guides, found)

    def step(  # type: ignore[override]
        self, stream: Stream, cloud: GuidedCloud, p: Params, unit: Series, index: jax.Array
    ) -> tuple[GuidedCloud, StepReport, jax.Array]:
        transitions, n, p = self._stages, self.n_particles, {**p, **unit.known}
        since = jnp.where(index > 0, unit.times[index - 1], unit.start)
        first, last = (
            transitions.process.steps_until(unit.start, t) for t in (since, unit.times[index])
        )

        chances = self._chances(cloud, first)
        resampled, ancestors = self.resample(stream, Cloud(cloud.x, chances))
        corrections = jnp.where(chances > -jnp.inf, cloud.log_weights - chances, -jnp.inf)
        log_weights = resampled.log_weights + corrections[ancestors]
        lanes = stream.split((n,))
        guided_at_all = cloud.found & (last > first) & cloud.guides.setting.is_needed[last]
        unguided = self._unguided(stream, guided_at_all)

        def move(number: jax.Array, carry: tuple) -> tuple:
            guide = take(cloud.guides, number)

            def one(lane: Stream, state: jax.Array, unguided: jax.Array) -> tuple:
                known = {"p": p, "unit": unit, "setting": guide.setting}
                go_on = functools.partial(transitions.go_on, state, **known)
                return _moved(go_on, lane, guide, state, unguided)

            states, log_ratio, log_pins = jax.vmap(one)(lanes.fold(number), carry[0], unguided)
            return states, carry[1] + log_ratio, carry[2] + log_pins

        opening = jax.vmap(transitions.encode)(resampled.x), jnp.zeros(n), jnp.zeros(n)
        states, log_ratio, gain = jax.lax.fori_loop(first + 1, last + 1, move, opening)
        counts = {name: table[index] for name, table in unit.counts.items()}
        gain += jnp.where(guided_at_all, log_weight_of_mixture(log_ratio, self._share), 0)
        gain -= jax.vmap(lambda s: transitions.cost_of_counts(s, p, unit.times[index], counts))(
            states
        )
        x = jax.vmap(transitions.decode)(states)
        log_weights, report = reweight(log_weights, gain, check_finite(x))
        cloud = cloud._replace(x=x, log_weights=log_weights)
        # The estimate rests on the weights that look ahead, which are far more even than these.
        ess = n / jnp.mean(jnp.exp(2 * self._chances(cloud, last)))
        return cloud, report._replace(ess=jnp.where(report.ess > 0, ess, 0)), ancestors

    def _chances(self, cloud: GuidedCloud, transition: jax.Array) -> jax.Array:
        """Return the log of each particle's expected number of offspring."""
        x, log_weights = jax.lax.stop_gradient((cloud.x, cloud.log_weights))
        ahead, mode = cloud.guides.ahead[transition], cloud.guides.after[transition]

        def promise(x: State) -> jax.Array:
            gap = self._stages.encode(x) - mode
            bend = jnp.sum(gap[:, None] * ahead[:-1, :-1] * gap[None]) / 2
            return -jnp.sum(ahead[-1, :-1] * gap) - jnp.maximum(bend, 0)

        promises = jnp.where(cloud.found, jax.vmap(promise)(x), 0)
        return defended_chances(log_weights, promises, self._share)


def _moved(
    move: Callable[..., tuple[Move, jax.Array]],
    lane: Stream,
    guide: _Guide,
    state: jax.Array,
    unguided: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Make one path's transition, by `move(noise, rule=...)`.

    Returns the state, the log of the guide's density over the model's, and that of any exact
    counts.
    """
    shocks, gap = lane.normal(jnp.arange(len(guide.noise))), with_one(state - guide.before)
    streams = map(lane.fold, itertools.count())

    def own_if_unguided(draw: Draw, law: Unbounded, steered: jax.Array) -> jax.Array:
        return jnp.where(unguided, law.draw_noise(next(streams)), steered)

    # Noise that the model does not use follows the shocks.
    offered = jnp.where(unguided, shocks, guide.noise + guide.law.solve(gap, shocks))
    made, noise = move(offered, rule=own_if_unguided)
    log_guide = guide.law.log_density(noise - guide.noise, gap)
    # A draw that has rounded onto a bound is out of the guide's reach.
    log_ratio = jnp.where(jnp.isfinite(log_guide), log_guide + made.noise_cost, -jnp.inf)
    return made.state, log_ratio, -made.pin_cost


def filter_for(
    model: Model, series: Series, n_particles: int, proposal: str | Proposal, *choices: Any
) -> ParticleFilter:
    """Return a filter for a caller who runs each series whole, and so may have any proposal."""
    if proposal != "laplace":
        return ParticleFilter(model, n_particles, proposal, *choices)
    bare = LaplaceFilter(model, n_particles, proposal, *choices)
    return dataclasses.replace(
        bare,
        n_transitions=count_transitions(model, series),
        has_bounds=bool(bounded_variables(model, series.counts)),
    )
