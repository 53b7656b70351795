"""The unbiased likelihood of any model, by a particle filter."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.devices import compiled, map_items
from jaxpop.base.gradients import forward_gradient
from jaxpop.data.counts import Counts
from jaxpop.filters.batches import filter_batch
from jaxpop.filters.cloud import Cloud, ParticleFilter, StepReport
from jaxpop.filters.guided import Proposal, guidable_states
from jaxpop.filters.laplace_filter import filter_for
from jaxpop.filters.passes import (
    Estimate,
    opening_stream,
    pass_streams,
    run_pass,
    trace_back,
)
from jaxpop.filters.resampling import pick
from jaxpop.filters.troubles import filter_troubles
from jaxpop.likelihoods.interface import Details, Likelihood, Point, Trial
from jaxpop.likelihoods.kind import Accuracy, LikelihoodKind
from jaxpop.model.model import Model, with_budget
from jaxpop.model.process import Params, State, split_params
from jaxpop.model.series import Series, series_of
from jaxpop.random.streams import Stream

_EVENTS_PER_INDIVIDUAL = 30
_LARGEST_KEPT_STATE = 12  # numbers: the paths of a long array, such as a delay's, would fill memory
_FEWEST_EVENTS, _MOST_EVENTS = 2**15, 2**30


def event_budget(data: Counts) -> int:
    """Events allowed between two counts when trying wild parameters, whose paths may explode."""
    largest = max(np.nanmax(np.abs(table), initial=0) for table in data.values.values())
    wanted = np.clip(_EVENTS_PER_INDIVIDUAL * largest + 1, _FEWEST_EVENTS, _MOST_EVENTS)
    return 2 ** int(np.ceil(np.log2(wanted)))  # a power of two, so that like data share a kernel


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Particles(Likelihood):
    particle_filter: ParticleFilter

    name = "particles"
    simulates = True

    @classmethod
    def build(
        cls,
        model: Model,
        data: Counts,
        n_particles: int | None = None,
        proposal: str | Proposal = "auto",
        default_particles: int = 1000,
    ) -> Self:
        series = series_of(model, data)
        if n_particles is None:
            n_particles = 1 if model.traits.has_one_path else default_particles
        budgeted = with_budget(model, event_budget(data))
        return cls(budgeted, series, filter_for(budgeted, series, n_particles, proposal))

    @property
    def n_particles(self) -> int:
        return self.particle_filter.n_particles

    def with_particles(self, n: int) -> Self:
        resized = dataclasses.replace(self.particle_filter, n_particles=n)
        return dataclasses.replace(self, particle_filter=resized)

    @property
    def lanes(self) -> int:
        return self.n_particles * self.n_units

    @property
    def _is_smooth(self) -> bool:
        return not (self.model.traits.why_no_gradient or self.model.traits.discrete_starts)

    @property
    def kind(self) -> LikelihoodKind:
        traits = self.model.traits
        densities = self.variables_of("normal", "lognormal")
        if exact := self.variables_of("exact"):  # seen without error, a state keeps its own law
            continuous = guidable_states(self.model).continuous
            densities += tuple(k for k in exact if traits.exactly_observed.get(k) in continuous)
        accuracy: Accuracy = "exact" if traits.has_one_path else "unbiased"
        return LikelihoodKind(self.name, accuracy, densities, self._is_smooth)

    def details(self, stream: Stream | None, point: Point) -> Details:
        assert stream is not None
        configured = dataclasses.replace(self.particle_filter, differentiable=self._is_smooth)
        steps = filter_batch(configured, stream, point.params, self.series, (1, 1))[0]
        return Details(steps.log_likelihood[0, 0])

    def by_unit(self, stream: Stream | None, point: Point) -> jax.Array:
        def scores(free: Params, constants: tuple) -> jax.Array:
            likelihood, stream, fixed = constants
            return jnp.sum(likelihood.details(stream, Point(free, fixed)).contributions, axis=1)

        differentiable = forward_gradient(scores, self.model.require_gradient)
        return differentiable(point.free, (self, stream, point.fixed))

    def trial(self, stream: Stream, point: Point, draw_path: bool, floor: Any) -> Trial:
        n_times = self.series.times.shape[1]
        estimate, _, states = self.filter_times(stream, point, None, 0, n_times, draw_path, floor)
        return Trial(estimate.total, estimate.total_if_uncut, estimate.cut, states)

    def filter_times(self, *arguments: Any, **options: Any) -> tuple[Estimate, Cloud, State]:
        """`filter_units`, with one estimate for all units together."""
        estimates, clouds, paths, _ = self.filter_units(*arguments, **options)
        return jax.tree.map(jnp.sum, estimates), clouds, paths

    def filter_units(
        self,
        stream: Stream,
        point: Point,
        clouds: Cloud | None,
        first: Any,
        until: Any,
        draw_path: bool = False,
        floor: Any = -np.inf,
    ) -> tuple[Estimate, Cloud, State, jax.Array | None]:
        """Carry each unit's cloud from the time number `first` up to `until`, as in `run_pass`.

        Returns each unit's estimate, its cloud and, if asked, a path and each time's score.
        """

        def keep_history(cloud: Cloud, step: StepReport, ancestors: jax.Array) -> tuple:
            return cloud.x, ancestors, step.log_likelihood

        def one(p: Params, unit: Series, streams: Stream, earlier: Cloud | None) -> tuple:
            cloud, estimate, history = run_pass(
                self.particle_filter, streams, p, unit, keep_history if draw_path else None,
                first=first, earlier=earlier, until=until, floor=floor,
            )  # fmt: skip
            if not draw_path:
                return estimate, cloud, {}, None
            own = opening_stream(streams).fold(self.n_particles)  # lower children draw the starts
            last = pick(own, jnp.exp(cloud.log_weights), 1)
            states = trace_back(history[0], history[1], last)[0]
            path = {
                name: table[:, 0]
                for name, table in states.items()
                if table[0, 0].size <= _LARGEST_KEPT_STATE
            }
            return estimate, cloud, path, history[2]

        return self._each_unit(one, stream, point, clouds)

    def _each_unit(self, function: Callable, stream: Stream, point: Point, *by_unit: Any) -> Any:
        """Map `function(p, unit, streams, *by_unit)` over the units."""
        shared, own = split_params(point.params)
        return map_items(
            lambda item: function(shared | item[0], *item[1:]),
            (own, self.series, pass_streams(stream, self.series), *by_unit),
            lanes_each=self.n_particles,
        )

    def explain_failure(self, stream: Stream, point: Point, data: Counts) -> str:
        troubles = filter_troubles(self.particle_filter, data, _reports(self, stream, point))
        return troubles[0] if troubles else ""


@compiled
def _reports(likelihood: Particles, stream: Stream, point: Point) -> StepReport:
    def one(p: Params, unit: Series, streams: Stream) -> StepReport:
        return run_pass(likelihood.particle_filter, streams, p, unit).records

    return likelihood._each_unit(one, stream, point)
