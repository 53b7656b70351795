"""The exact likelihood of a network with few states, by its master equation."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.errors import JaxpopError, listing
from jaxpop.core.gradients import forward_gradient
from jaxpop.core.pytrees import static
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.interface import Details, Point, TooLargeError, Trial
from jaxpop.likelihoods.kind import Accuracy, LikelihoodKind
from jaxpop.likelihoods.master.forward import Forward, ForwardPass
from jaxpop.likelihoods.master.network_box import NetworkBox, box_for
from jaxpop.likelihoods.state_box import GROWTH, OnABox, are_too_large
from jaxpop.model import cost
from jaxpop.model.model import Model
from jaxpop.model.process import Params, each_path, split_params
from jaxpop.model.rounding import MOST_BRANCHINGS
from jaxpop.model.series import Series, series_of, workload
from jaxpop.processes.gillespie import Gillespie
from jaxpop.processes.kinetics import DenseKinetics
from jaxpop.processes.master import refuse_draws
from jaxpop.processes.network_process import NetworkProcess
from jaxpop.processes.tau_leap import TauLeap
from jaxpop.random.streams import Stream
from jaxpop.steps.form import is_in_steps

_FIRST_EVENTS_FOR_EACH_COUNT, _EVENT_GROWTH, _MOST_EVENTS = 16, 4, 2**18
_STATES_FOR_A_LANE = 16
#: Every state is advanced at the pace of the busiest, and for longer than its mean.
_ROUNDS_OF_AN_EVENT = 6
_ROUNDS_OF_A_COUNT = 30


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Master(OnABox):
    """The likelihood by the master equation."""

    corners: Any
    most_events: Any
    levels: Any  # the distinct counts, if they are few beside the units
    box: NetworkBox = static()
    #: Whether all units have the same times and the same box.
    units_are_alike: bool = static()

    name = "master"
    is_costly = True

    @classmethod
    def suits(cls, model: Model, data: Counts) -> bool:
        return not (is_in_steps(model) or model.traits.has_one_path)

    @classmethod
    def require(cls, model: Model) -> None:
        process, traits = model.process, model.traits
        if not isinstance(process, Gillespie | TauLeap):
            cause = "needs a network of whole individuals, as jp.Gillespie(network) has"
        elif continuous := set(traits.random_starts) - set(traits.discrete_starts):
            cause = f"needs a whole-number start for {listing(continuous)}"
        elif process.network.unscheduled(model.covariates):
            cause = "cannot follow an intervention that a threshold sets off"
        elif process.network.n_roundings > MOST_BRANCHINGS:
            cause = f"follows at most {MOST_BRANCHINGS} interventions that leave fractions"
        elif process.network.drifting(model.covariates):
            cause = "cannot score counts under rates that vary smoothly in time"
        else:
            return refuse_draws(process.network)
        raise JaxpopError(f"The master equation {cause}. Use jp.fit or jp.pmmh.")

    @classmethod
    def build(cls, model: Model, data: Counts) -> Self:
        series = series_of(model, data)
        box, corners = box_for(model, series)
        most_events = np.asarray(_FIRST_EVENTS_FOR_EACH_COUNT * max(box.sizes), corners.dtype)
        layout = jax.tree.leaves((series.start, series.times, series.zero_at, corners))
        are_alike = not series.first and all((table == table[:1]).all() for table in layout)
        return cls(model, series, corners, most_events, _levels(model, series), box, are_alike)

    @property
    def kind(self) -> LikelihoodKind:
        # Leaps follow the master equation only as their steps shrink.
        accuracy: Accuracy = "exact" if isinstance(self.model.process, Gillespie) else "approximate"
        return LikelihoodKind(self.name, accuracy, self.variables_of("normal", "lognormal"), True)

    @property
    def title(self) -> str:
        return "the master equation"

    @property
    def n_states(self) -> int:
        return self.box.n_states

    def work(self, varying: Params, events: float | None = None) -> float:
        assert isinstance(self.model.process, NetworkProcess)
        load = workload(self.model, self.series, events)
        rounds = _ROUNDS_OF_AN_EVENT * load.events + _ROUNDS_OF_A_COUNT * load.n_counts
        n_flows = self.n_states * (len(self.model.process.network.reactions) + 1)
        work = cost.FLOW * rounds * n_flows
        if not self.shares_moves(varying):
            return work
        # One table of moves for all the units takes a pass from each state, and not for each unit.
        return self.n_states * (work / self.n_units + load.n_counts)

    @property
    def lanes(self) -> int:
        return max(self.n_units * self.box.n_states // _STATES_FOR_A_LANE, 1)

    def shares_moves(self, p: Params) -> bool:
        """Say whether one table of moves serves all units, and is less work than following each."""
        process, by_unit = self.model.process, split_params({**p, **self.series.known})[1]
        assert isinstance(process, NetworkProcess)
        # In these two layouts, a start that differs by unit would reach the rates.
        is_tangled = self.box.dependent or isinstance(process.kinetics, DenseKinetics)
        differ = by_unit and (is_tangled or by_unit.keys() & set(process.network.reads))
        return self.units_are_alike and not differ and self.n_units > self.box.n_states

    def forward(self, p: Params) -> Forward:
        series, shares = self.series, self.shares_moves(p)
        levels = self.levels if shares and not split_params({**p, **series.known})[1] else None

        def one(p: Params, unit: Any, corners: jax.Array) -> Forward:
            if shares:  # what is the same for every unit, `vmap` computes only once
                first, corners = jax.tree.map(lambda table: table[0], (series, self.corners))
                unit = unit._replace(start=first.start, times=first.times, zero_at=first.zero_at)
            p = {**p, **unit.known}
            return ForwardPass(self.model, self.box, self.most_events, p, unit, shares, levels).run(
                corners
            )

        return each_path(one, p, self.series, self.corners)

    def details(self, stream: Stream | None, point: Point) -> Details:
        run = self.forward(point.params)
        return Details(run.contributions, {}, run.mean, run.variance)

    def by_unit(self, stream: Stream | None, point: Point) -> jax.Array:
        if self.shares_moves(point.params) and not split_params(point.free)[1]:
            return _shared_scores(point.free, (self, point.fixed))
        free = {name: jnp.broadcast_to(value, self.n_units) for name, value in point.free.items()}
        return _differentiable_scores(free, (self, point.fixed))

    def trial(
        self, stream: Stream, point: Point, draws_path: bool, floor: Any, guess: Any
    ) -> Trial:
        """Score one point.

        The bounds on its error come from each axis of the box, and last from `most_events`.
        """
        run = self.forward(point.params)
        by_unit = jnp.sum(run.contributions, axis=1)
        bounds = jnp.sum(jnp.log1p(run.errors), axis=(0, 1))
        return Trial(by_unit, jnp.sum(by_unit), truncation=bounds)

    def widened(self, error_bounds: np.ndarray) -> Self:
        """Return it with more room wherever too much was lost."""
        *too_small, too_busy = are_too_large(error_bounds)
        if too_busy and self.most_events >= _MOST_EVENTS:
            raise TooLargeError(
                f"The master equation would need over {_MOST_EVENTS:,} events between two counts. "
                "Use jp.fit, which then takes another route."
            )
        sizes = np.ceil(np.where(too_small, GROWTH, 1) * self.box.sizes)
        most_events = self.most_events * (_EVENT_GROWTH if too_busy else 1)
        return self.as_recorded({"box_sizes": sizes, "most_events": most_events})

    def is_finer_than(self, other: Self) -> bool:
        return super().is_finer_than(other) or bool(self.most_events > other.most_events)

    def record(self) -> dict[str, Any]:
        return {"box_sizes": list(self.box.sizes), "most_events": float(self.most_events)}

    def as_recorded(self, record: Mapping[str, Any]) -> Self:
        most_events = np.asarray(record["most_events"], self.corners.dtype)
        box = self.box.with_sizes(record["box_sizes"])
        return dataclasses.replace(self, box=box, most_events=most_events)


def _levels(model: Model, series: Series) -> np.ndarray | None:
    """Return the levels, padded with NaN to a power of two, so that like data share a kernel."""
    distinct = np.unique(np.concatenate([v[~np.isnan(v)] for v in series.counts.values()]))
    size = 2 ** int(np.ceil(np.log2(len(distinct) + 1)))
    if model.traits.joint_axes or size > len(series.times):
        return None
    return np.pad(distinct, (0, size - len(distinct)), constant_values=np.nan)


def _scores(free: Params, constants: tuple[Master, Params]) -> jax.Array:
    likelihood, fixed = constants
    return jnp.sum(likelihood.forward({**fixed, **free}).contributions, axis=1)


_differentiable_scores = forward_gradient(_scores, by_unit=True)
_shared_scores = forward_gradient(_scores)
