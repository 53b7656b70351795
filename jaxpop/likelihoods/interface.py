"""The one interface that every likelihood offers to stages, comparisons and reports.

To add a likelihood, write a subclass in a file of its own, and list it in `choice.py`. It needs a
`name`, a `kind` and `details`. Everything else has a default. Callers ask a likelihood what it can
do, and never test its type.
"""

import abc
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.core.devices import CPU_LANES
from jaxpop.core.errors import JaxpopError
from jaxpop.core.status import Status
from jaxpop.data.counts import Counts
from jaxpop.data.slots import series_of_variables
from jaxpop.likelihoods import integration_steps
from jaxpop.likelihoods.gaussian.update import Prediction
from jaxpop.likelihoods.integration_steps import Solver
from jaxpop.likelihoods.kind import LikelihoodKind
from jaxpop.model import cost
from jaxpop.model.model import Model
from jaxpop.model.process import Params, State
from jaxpop.model.series import Series, series_of
from jaxpop.processes.ode import ODE
from jaxpop.random.streams import Stream

_USUAL_STEPS = 32  # for a fit that did not record a number of its own
_STIFF_STEPS = 1024  # if so many steps find no possible point, more will not
_FIRST_IMPLICIT_STEPS = 32
_LEAST_BATCH = 8  # points, which is as many as one step of Newton's method tries
_LANES_OF_A_UNIT = 8  # so that 64 points of one unit run together
FEW_UNITS = 8
"""Below this, points run side by side, since the units of one would not fill a vector."""


class TooLargeError(JaxpopError):
    """A likelihood would need more room than it is allowed."""


class Point(NamedTuple):
    """Where a likelihood is evaluated. Each parameter is a scalar, or has a value for each unit."""

    free: Params
    fixed: Params = {}  # kept apart, so that no work goes into their derivatives
    hidden: Mapping[str, Any] = {}  # a value for each of the likelihood's `hidden_sites`

    @property
    def params(self) -> dict[str, Any]:
        return {**self.fixed, **self.free}


class Details(NamedTuple):
    """A likelihood count by count. Each array is (units, times)."""

    contributions: Any  # the log-likelihood of each time's counts, given the earlier ones
    predictions: dict[str, Prediction] = {}  # of each count from the earlier ones, if it `predicts`
    mean: State = {}  # of each state after each count, where that is known
    variance: State = {}


class Trial(NamedTuple):
    """What a stage learns of one point that it tries."""

    by_unit: Any  # each unit's log-likelihood
    if_uncut: Any  # their sum, had the cut paths been scored where they stopped
    cut: Any = np.int32(0)  # simulated paths that ran out of events or overflowed
    states: State = {}  # one hidden path for each unit, if that was asked for and can be drawn
    reports: Any = None  # a filter's `StepReport` of each unit and time
    guess: Any = None  # from which a point nearby is quicker to score
    truncation: Any = None  # bounds on the error of the log-likelihood, if it `truncates`


class Signs(NamedTuple):
    """What an approximation shows at one point of its own accuracy, and of a simulation's cost.

    The shares are of the intervals before counts.
    """

    doubtful_share: Any  # in which a condition of the approximation fails
    sparse_share: Any  # in which a precise count follows next to no event
    law_mismatch: Any  # the counts' own log-likelihood, less that of their stand-ins
    events_per_path: Any  # over every unit's whole series
    particles_needed: Any  # for a bootstrap filter's log-likelihood to have a variance near 1


class Variant(NamedTuple):
    """One way in which `jp.fit` and `jp.maximize` may build a likelihood."""

    options: Mapping[str, Any] = {}  # for `build`
    needs_float64: bool = True


Probe = Callable[[Any, np.ndarray], tuple[np.ndarray, Any]]
"""From a likelihood and some points, their log posterior densities and their `truncation`."""


@dataclasses.dataclass(frozen=True)
class Likelihood(abc.ABC):
    """A way of scoring one data set under one model.

    Each subclass is a registered dataclass, so a kernel takes it as an argument, and new counts of
    the same shape compile nothing. `details`, `by_unit`, `trial` and `signs` are kernels. Their
    `stream` is used only by a likelihood that simulates, and may be None for the others.
    """

    model: Model
    series: Series
    #: Runge-Kutta steps between counts. Only a likelihood that `takes_steps` reads this.
    steps: Any = dataclasses.field(default=np.int32(1), kw_only=True)

    name: ClassVar[str]
    #: Whether it needs random numbers, which rules out `nuts` and a search for the mode.
    simulates: ClassVar[bool] = False
    #: Whether `details` predicts each count from the earlier ones, as residuals need.
    predicts: ClassVar[bool] = False
    #: Whether it scores the hidden path together with the counts, so that a sampler must move both.
    is_joint: ClassVar[bool] = False
    #: Whether one point is so much work that a cheaper likelihood should find the posterior first.
    #: One whose size depends on the counts says so only once it is built.
    is_costly: ClassVar[bool] = False
    #: Whether it sums over a finite part of the states, and bounds what that leaves out.
    truncates: ClassVar[bool] = False
    #: Whether it gives `signs`.
    has_signs: ClassVar[bool] = False
    #: If it is approximate, the key in a fit's `diagnostics` for the outcome of its check.
    check_name: ClassVar[str] = "approximation_check"

    # Which models it takes

    @classmethod
    def suits(cls, model: Model, data: Counts) -> bool:
        """Say whether to consider this likelihood when the user names none."""
        return True

    @classmethod
    def require(cls, model: Model) -> None:
        """Refuse a model that this likelihood cannot score, with the cause and the remedy."""
        return

    @classmethod
    def variants(cls, model: Model, data: Counts) -> list[Variant]:
        """List the ways of building it that a plan may choose among."""
        return [Variant()]

    @classmethod
    def build(cls, model: Model, data: Counts) -> Self:
        """Check the counts against the model, and compile nothing."""
        return cls(model, series_of(model, data))

    # What it is

    @property
    @abc.abstractmethod
    def kind(self) -> LikelihoodKind:
        """Say whether it is exact, unbiased or approximate; a mass or a density; differentiable or
        not.
        """

    @property
    def title(self) -> str:
        """Return the words for it in a sentence."""
        return f"the {self.name} likelihood"

    @property
    def uncorrected(self) -> "Likelihood":
        """Return the likelihood under any correction that has been learnt for it."""
        return self

    @property
    def is_corrected(self) -> bool:
        return False

    @property
    def n_units(self) -> int:
        return len(self.series.times)

    def variables_of(self, *families: str) -> tuple[str, ...]:
        """Return the variables in the data whose observations are of these families."""
        return tuple(k for k in self.series.counts if self.model.family(k) in families)

    @property
    def hidden_sites(self) -> dict[str, Any]:
        """Return the priors of any variables, beyond the parameters, that a sampler has to move."""
        return {}

    @property
    def settled_states(self) -> list[str]:
        """Return the states that a point fixes, so that `details` gives a draw of them as their
        mean.
        """
        return []

    # Kernels

    @abc.abstractmethod
    def details(self, stream: Stream | None, point: Point) -> Details:
        """Score each count: -inf if it is impossible, and NaN if it could not be computed."""

    def by_unit(self, stream: Stream | None, point: Point) -> jax.Array:
        """Score each unit. `jax.grad` passes through this if the likelihood is differentiable."""
        return jnp.sum(self.details(stream, point).contributions, axis=1)

    def trial(
        self, stream: Stream, point: Point, draws_path: bool, floor: Any, guess: Any
    ) -> Trial:
        """Score a proposed point. The work on a unit may stop once it has fallen to `floor`."""
        by_unit = self.by_unit(stream, point)
        return Trial(by_unit, jnp.sum(by_unit))

    @property
    def first_guess(self) -> Any:
        """Return what `trial` takes as its `guess` when no point nearby has been scored."""
        return None

    def signs(self, params: Params, details: Details) -> Signs | None:
        return None

    # What it costs

    def work(self, varying: Params, events: float | None = None) -> float:
        """Price one point, or one particle of it, by the cost model.

        `varying` holds an array for each parameter that differs by unit. `events` are those of one
        path through all the units, if they are known.
        """
        return self.series.times.size * (cost.COUNT + cost.RUNGE_KUTTA_STEP * self.resolution)

    @property
    def compiling(self) -> float:
        """Guess how many times longer than usual its kernel takes to compile."""
        return 1.0

    @property
    def lanes(self) -> int:
        """Return the paths that one point advances, which sets how many points run together."""
        return _LANES_OF_A_UNIT * self.n_units if self.n_units < FEW_UNITS else CPU_LANES

    @property
    def least_batch(self) -> int:
        """Return the points of one call for a search that has few to try at once."""
        return _LEAST_BATCH

    @property
    def n_states(self) -> int:
        """Return the states whose probabilities it follows, if it `truncates`."""
        return 1

    # Its numerical settings

    @property
    def n_particles(self) -> int:
        return 1

    @property
    def is_noisy(self) -> bool:
        return self.n_particles > 1

    def with_particles(self, n: int) -> Self:
        return self

    def particles_expected(self, signs: Signs | None) -> float:
        """Guess the particles that a tuner would give it."""
        return 1

    @property
    def takes_steps(self) -> bool:
        """Say whether it integrates by fixed steps,
        whose number its caller must choose and check.
        """
        return False

    def with_steps(self, steps: Any) -> Self:
        traced = isinstance(steps, jax.core.Tracer)
        return dataclasses.replace(self, steps=steps if traced else np.int32(steps))

    @property
    def solver(self) -> Solver:
        return Solver(int(self.steps))

    def with_solver(self, solver: Solver) -> Self:
        return self.with_steps(solver.steps)

    @property
    def may_be_implicit(self) -> bool:
        return False

    def solvers(self, ladder: Iterable[int]) -> Iterator[Solver]:
        return integration_steps.solvers(ladder, self.may_be_implicit)

    @property
    def resolution(self) -> int:
        """Return a number that grows as `adapted_to` refines it, in proportion to its work."""
        price = integration_steps.PRICE_OF_AN_IMPLICIT_STEP if self.solver.is_implicit else 1
        return price * int(self.steps) * self.n_states

    def is_finer_than(self, other: Self) -> bool:
        if self.solver.is_implicit != other.solver.is_implicit:
            return self.solver.is_implicit or self.resolution > other.resolution
        return self.resolution > other.resolution

    def record(self) -> dict[str, Any]:
        """Return its numerical settings, for a checkpoint or a fit's `diagnostics`."""
        return {"steps": int(self.steps)} | ({"implicit": True} if self.solver.is_implicit else {})

    def as_recorded(self, record: Mapping[str, Any]) -> Self:
        return self.with_solver(Solver(record.get("steps", _USUAL_STEPS), "implicit" in record))

    def strengthened(self) -> Self | None:
        """Return it with more of whatever could make every point look impossible, if it can be."""
        if not self.takes_steps or self.solver.is_implicit:
            return None
        if self.may_be_implicit and self.steps >= integration_steps.MOST_EXPLICIT_STEPS // 2:
            return self.with_solver(Solver(_FIRST_IMPLICIT_STEPS, is_implicit=True))
        return self.with_steps(8 * int(self.steps)) if self.steps < _STIFF_STEPS else None

    def _suits(self, probe: Probe, solver: Solver, draws: np.ndarray, is_an_audit: bool) -> bool:
        tolerances = integration_steps.FOR_A_SAMPLER, integration_steps.FOR_DRAWS
        if self.kind.accuracy == "exact":
            tolerances = integration_steps.FOR_AN_EXACT_SAMPLER, integration_steps.FOR_EXACT_DRAWS
        if self.is_corrected:
            tolerances = (integration_steps.FOR_CORRECTED_DRAWS,) * 2
        return integration_steps.suits_draws(
            lambda solver, points: probe(self.with_solver(solver), points)[0],
            solver,
            draws,
            tolerances[is_an_audit],
            in_use=self.solver,
        )

    def adapted_to(self, probe: Probe, draws: np.ndarray, only_finer: bool = False) -> Self:
        """Return it with the cheapest numerical settings that suit a posterior with these draws."""
        if not self.takes_steps:
            return self
        tried = self
        for solver in self.solvers((2, 4, *integration_steps.DOUBLINGS)):
            if not only_finer or self.with_solver(solver).is_finer_than(self):
                tried = self.with_solver(solver)
                if self._suits(probe, solver, draws, is_an_audit=False):
                    break
        return tried

    def shaped(self, probe: Probe, draws: np.ndarray) -> bool:
        """Say whether its numerical settings shaped these draws, which were made under them."""
        return self.takes_steps and not self._suits(probe, self.solver, draws, is_an_audit=True)

    @property
    def may_outgrow(self) -> bool:
        """Say whether it could come to need more states than it is allowed."""
        return self.truncates

    def widened(self, error_bounds: np.ndarray) -> Self:
        """Return it with more states wherever these bounds are too large, if it `truncates`."""
        return self

    def with_more_events(self, growth: int) -> Self | None:
        """Return it with up to so many times its budget of events, unless that is the user's."""
        return None

    # What is wrong at a point

    def cautions(self, data: Counts, reports: Any) -> list[Caution]:
        """Return the warnings that the reports of one `trial`, which drew no path, call for."""
        return []


def impossible_count(model: Model, data: Counts, contributions: np.ndarray) -> Caution | None:
    """Name the first count that a likelihood without simulation could not score."""
    for unit, index in np.argwhere(~np.isfinite(contributions))[:1]:
        seen = [name for name, table in data.values.items() if not np.isnan(table[unit, index])]
        place = data.place((seen or list(data.values))[0], unit, index)
        if np.isneginf(contributions[unit, index]):
            return Code.IMPOSSIBLE_COUNT(place=place)
        if series_of_variables(seen, model.traits.partly_seen) and not model.traits.deterministic:
            return Code.CENSORED_COUNT(place=place)
        if isinstance(model.process, ODE):
            advice = model.process.advice(Status.SOLVER_FAILED)
            return Code.UNSOLVED_COUNT(place=place, advice=advice)
        if model.traits.deterministic:
            return Code.INVALID_COUNT(place=place, advice=Status.NOT_A_NUMBER.advice)
        return Code.MOMENTS_FAILED(place=place)
    return None
