"""The unbiased likelihood of any model, by a particle filter."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.cautions import Caution
from jaxpop.core.devices import CPU_LANES, map_items
from jaxpop.core.gradients import forward_gradient
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.interface import Details, Likelihood, Point, Signs, Trial, Variant
from jaxpop.likelihoods.kind import Accuracy, LikelihoodKind
from jaxpop.likelihoods.laplace.transitions import has_transitions
from jaxpop.likelihoods.particle.batches import filter_batch
from jaxpop.likelihoods.particle.cloud import Cloud, ParticleFilter, StepReport
from jaxpop.likelihoods.particle.passes import (
    Estimate,
    opening_stream,
    pass_streams,
    run_pass,
    trace_back,
)
from jaxpop.likelihoods.particle.proposals.bridges import can_bridge
from jaxpop.likelihoods.particle.proposals.guided import Proposal, guidable_states
from jaxpop.likelihoods.particle.proposals.laplace import filter_for
from jaxpop.likelihoods.particle.proposals.look_ahead import (
    LookAheadFilter,
    can_look_ahead,
    n_substeps,
)
from jaxpop.likelihoods.particle.resampling import pick
from jaxpop.likelihoods.particle.troubles import filter_troubles
from jaxpop.likelihoods.particle.tuning import AIMED_VARIANCE, FEWEST_PARTICLES
from jaxpop.likelihoods.timeline import timeline_of
from jaxpop.model import cost
from jaxpop.model.model import Model, with_budget
from jaxpop.model.process import Params, State, split_params
from jaxpop.model.series import Series, series_of, work_of_a_path, workload
from jaxpop.processes.network_process import NetworkProcess
from jaxpop.random.streams import Stream

LOOK_AHEAD = "look-ahead"
_EVENTS_PER_INDIVIDUAL = 30
_LARGEST_KEPT_STATE = 12  # numbers: the paths of a long array, such as a delay's, would fill memory
_FEWEST_EVENTS = 2**15  # of a budget, which a path spends in a third of a millisecond
_MOST_EVENTS = 2**30  # of one path, or of all those of a filter whose budget has been raised
#: First guesses at the particles, which a tuner then measures and corrects.
_USUAL_PARTICLES = 128
_PARTICLES_FOR_EXACT_COUNTS = 8192  # of a bootstrap filter, which has to hit each count by luck
_BRIDGES_FOR_A_COUNT = 2.5
_PLAIN_PATHS_OF_A_BRIDGE = 4  # the least that one is worth
_PLAIN_PATHS_OF_ONE_THAT_LOOKS_AHEAD = 8  # the least that one is worth, where either is dear
_WORK_WORTH_LOOKING_AHEAD = 2e5  # of one filter
_FEW_SPECIES = 4  # beyond which a bridge's unrolled matrices take ever longer to compile
_MANY_PARTICLES = 2048  # if so many find no possible point, more will not


def event_budget(data: Counts) -> int:
    """Return the events allowed between two counts when trying wild parameters, whose paths may
    explode.
    """
    largest = max(np.nanmax(np.abs(table), initial=0) for table in data.values.values())
    wanted = np.clip(_EVENTS_PER_INDIVIDUAL * largest + 1, _FEWEST_EVENTS, _MOST_EVENTS)
    return 2 ** int(np.ceil(np.log2(wanted)))  # a power of two, so that like data share a kernel


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Particles(Likelihood):
    particle_filter: ParticleFilter
    #: The events of a path between two counts, or 0 if it has no budget, or one of the user's.
    budget: int = dataclasses.field(default=0, kw_only=True, metadata={"static": True})

    name = "particles"
    simulates = True
    is_costly = True

    @classmethod
    def variants(cls, model: Model, data: Counts) -> list[Variant]:
        if has_transitions(model, data.values):
            return [Variant({"proposal": "laplace"}), Variant({"proposal": "auto"}, False)]
        if can_bridge(model):
            return [Variant({"proposal": name}, False) for name in ("bootstrap", "guided")]
        if can_look_ahead(model):
            return [Variant({"proposal": name}, False) for name in ("auto", LOOK_AHEAD)]
        has_exact_count = any(model.family(name) == "exact" for name in data.values)
        is_continuous = isinstance(model.process, NetworkProcess) and not model.traits.deterministic
        # No particle ever lands on an exact count if its states are continuous.
        return [] if has_exact_count and is_continuous else [Variant({"proposal": "auto"}, False)]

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
        own: ParticleFilter
        if proposal == LOOK_AHEAD:
            series = series._replace(rows=timeline_of(model, series).rows)
            own = LookAheadFilter(
                model, n_particles, proposal, n_substeps=n_substeps(model, series)
            )
        else:
            own = filter_for(budgeted, series, n_particles, proposal)
        budget = 0 if budgeted.process is model.process else event_budget(data)
        return cls(budgeted, series, own, budget=budget)

    @property
    def n_particles(self) -> int:
        return self.particle_filter.n_particles

    def with_particles(self, n: int) -> Self:
        resized = dataclasses.replace(self.particle_filter, n_particles=n)
        return dataclasses.replace(self, particle_filter=resized)

    def record(self) -> dict[str, Any]:
        return {"n_particles": self.n_particles} | (
            {"max_events": self.budget} if self.budget else {}
        )

    def as_recorded(self, record: Mapping[str, Any]) -> Self:
        budgeted = self._with_budget(int(record.get("max_events", self.budget)))
        return budgeted.with_particles(int(record["n_particles"]))

    def strengthened(self) -> Self | None:
        may_grow = self.is_noisy and self.n_particles < _MANY_PARTICLES
        return self.with_particles(8 * self.n_particles) if may_grow else None

    def _with_budget(self, events: int) -> Self:
        if events == self.budget:
            return self
        model = with_budget(self.model, events, in_place_of=self.budget)
        own = dataclasses.replace(self.particle_filter, model=model)
        return dataclasses.replace(self, model=model, particle_filter=own, budget=events)

    def with_more_events(self, growth: int) -> Self | None:
        if self.budget:
            growth = min(_MOST_EVENTS // (self.budget * self.n_particles * self.n_units), growth)
        if not self.budget or growth < 2:
            return None
        return self._with_budget(self.budget << int(np.log2(growth)))

    @property
    def _proposal(self) -> str:
        """Return the name of its proposal, which tells a network's bridges from a map's guide."""
        proposal = self.particle_filter.proposal
        if callable(proposal):
            return "guided"
        return "bridge" if proposal == "guided" and can_bridge(self.model) else proposal

    @property
    def title(self) -> str:
        if not self.is_noisy:
            return "the model's one path"
        name = self._proposal.replace("laplace", "Laplace")
        return f"a {name} filter of {self.n_particles} particles"

    def work(self, varying: Params, events: float | None = None) -> float:
        load = workload(self.model, self.series, events)
        process = self.model.process
        match self._proposal:
            case "guided":
                moves = cost.GUIDED_STEP * process.n_steps(load)
            case "laplace":
                moves = cost.LAPLACE_STEP * process.n_steps(load)
            case "bridge" if process.step_length:
                moves = cost.TILTED_LEAP * process.n_steps(load)
            case "bridge":
                moves = cost.TILTED_EVENT * load.events + cost.BRIDGE * load.n_counts
            case "look-ahead":
                n_resamplings = n_substeps(self.model, self.series) * load.n_counts
                moves = process.work(load) + cost.SUBSTEP * n_resamplings
            case _:
                return work_of_a_path(self.model, self.series, events)
        return moves + cost.COUNT * load.n_counts

    def particles_expected(self, signs: Signs | None) -> float:
        if not self.is_noisy:
            return 1
        if self._proposal == "laplace":
            return FEWEST_PARTICLES
        n_counts = sum(np.count_nonzero(~np.isnan(table)) for table in self.series.counts.values())
        plain: float = _USUAL_PARTICLES
        if signs is not None:
            needed = np.nan_to_num(np.median(signs.particles_needed), nan=np.inf)
            plain = (needed - n_counts) / AIMED_VARIANCE
        elif self.variables_of("exact") and can_bridge(self.model):
            plain = _PARTICLES_FOR_EXACT_COUNTS
        elif self._proposal == "bootstrap" and can_look_ahead(self.model):
            # Looking ahead takes longer to compile, which only a dear filter is sure to repay.
            is_dear = plain * self.work({}) > _WORK_WORTH_LOOKING_AHEAD
            plain *= _PLAIN_PATHS_OF_ONE_THAT_LOOKS_AHEAD if is_dear else 1
        if self._proposal == "bridge":
            plain = min(plain / _PLAIN_PATHS_OF_A_BRIDGE, _BRIDGES_FOR_A_COUNT * n_counts)
        return max(plain, FEWEST_PARTICLES)

    @property
    def compiling(self) -> float:
        n_species = len(self.model.initial) if self._proposal == "bridge" else 1
        return max(n_species / _FEW_SPECIES, 1) ** 2

    @property
    def lanes(self) -> int:
        # These gain nothing from having other points beside them, and would compile slower.
        fires_events = self._proposal == "bootstrap" and self.model.process.fires_events
        if self._proposal == "laplace" or fires_events:
            return CPU_LANES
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

    def trial(
        self, stream: Stream, point: Point, draws_path: bool, floor: Any, guess: Any
    ) -> Trial:
        n_times = self.series.times.shape[1]
        found, _, states, reports = self.filter_units(
            stream, point, None, 0, n_times, draws_path, floor
        )
        if draws_path:
            # Samplers never read the ESS, and its sum costs a filter of 32 particles a fifth more.
            reports = reports._replace(ess=jnp.full_like(reports.ess, jnp.nan))
        return Trial(found.total, found.total_if_uncut.sum(), found.cut.sum(), states, reports)

    def filter_units(
        self,
        stream: Stream,
        point: Point,
        clouds: Cloud | None,
        first: Any,
        until: Any,
        draws_path: bool = False,
        floor: Any = -np.inf,
    ) -> tuple[Estimate, Cloud, State, StepReport]:
        """Carry each unit's cloud from the time number `first` up to `until`, as in `run_pass`.

        Returns each unit's estimate, its cloud, a path if one was asked for, and its reports.
        """

        def record(cloud: Cloud, step: StepReport, ancestors: jax.Array) -> tuple:
            return step, (cloud.x, ancestors) if draws_path else None

        def one(p: Params, unit: Series, streams: Stream, earlier: Cloud | None) -> tuple:
            cloud, estimate, (reports, history) = run_pass(
                self.particle_filter, streams, p, unit, record,
                first=first, earlier=earlier, until=until, floor=floor,
            )  # fmt: skip
            if not draws_path:
                return estimate, cloud, {}, reports
            own = opening_stream(streams).fold(self.n_particles)  # lower children draw the starts
            last = pick(own, jnp.exp(cloud.log_weights), 1)
            states = trace_back(history[0], history[1], last)[0]
            path = {
                name: table[:, 0]
                for name, table in states.items()
                if table[0, 0].size <= _LARGEST_KEPT_STATE
            }
            return estimate, cloud, path, reports

        return self._each_unit(one, stream, point, clouds)

    def _each_unit(self, function: Callable, stream: Stream, point: Point, *by_unit: Any) -> Any:
        """Map `function(p, unit, streams, *by_unit)` over the units."""
        shared, own = split_params(point.params)
        return map_items(
            lambda item: function(shared | item[0], *item[1:]),
            (own, self.series, pass_streams(stream, self.series), *by_unit),
            lanes_each=self.n_particles,
        )

    def cautions(self, data: Counts, reports: StepReport) -> list[Caution]:
        return filter_troubles(self.particle_filter, data, reports)
