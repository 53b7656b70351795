"""The one interface that every likelihood offers to methods, comparisons and reports.

To add a likelihood, write a subclass in a file of its own, and list it in `choice.py`. It needs a
`name`, a `kind` and `details`. Everything else has a default.
"""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.devices import CPU_LANES
from jaxpop.base.status import Status
from jaxpop.data.counts import Counts
from jaxpop.data.slots import series_of_variables
from jaxpop.filters.gaussian_update import Prediction
from jaxpop.likelihoods.kind import LikelihoodKind
from jaxpop.model.model import Model
from jaxpop.model.process import Params, State
from jaxpop.model.series import Series, series_of
from jaxpop.processes.ode import ODE
from jaxpop.random.streams import Stream

_USUAL_STEPS = 32  # for a fit that did not record a number of its own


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

    contributions: jax.Array  # the log-likelihood of each time's counts, given the earlier ones
    predictions: dict[str, Prediction] = {}  # of each count from the earlier ones, if it `predicts`
    mean: State = {}  # of each state after each count, where that is known
    variance: State = {}


class Trial(NamedTuple):
    """What a sampler learns of one point that it tries."""

    log_likelihood: jax.Array
    log_likelihood_if_uncut: jax.Array  # had the cut paths been scored where they stopped
    cut: jax.Array  # simulated paths that ran out of events or overflowed, and so got no weight
    states: State  # one hidden path for each unit, where the likelihood can draw one


@dataclasses.dataclass(frozen=True)
class Likelihood(abc.ABC):
    """A way of scoring one data set under one model.

    Each subclass is a registered dataclass, so a kernel takes it as an argument, and new counts of
    the same shape compile nothing. `details`, `by_unit` and `trial` are kernels. Their `stream` is
    used only by a likelihood that simulates, and may be None for the others.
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
    #: Whether "auto" passes it over, though it suits the model.
    only_if_named: ClassVar[bool] = False

    @classmethod
    def suits(cls, model: Model, data: Counts) -> bool:
        """Whether to use this likelihood when the user names none."""
        return True

    @classmethod
    def require(cls, model: Model) -> None:
        """Refuse a model that this likelihood cannot score, with the cause and the remedy."""
        return

    @classmethod
    def build(cls, model: Model, data: Counts) -> Self:
        """Check the counts against the model, and compile nothing."""
        return cls(model, series_of(model, data))

    @property
    @abc.abstractmethod
    def kind(self) -> LikelihoodKind:
        """Exact, unbiased or approximate; a mass or a density; differentiable or not."""

    @abc.abstractmethod
    def details(self, stream: Stream | None, point: Point) -> Details:
        """Each count's score: -inf if it is impossible, NaN if it could not be computed."""

    def by_unit(self, stream: Stream | None, point: Point) -> jax.Array:
        """Each unit's log-likelihood. `jax.grad` passes through this if it is differentiable."""
        return jnp.sum(self.details(stream, point).contributions, axis=1)

    def trial(self, stream: Stream, point: Point, draw_path: bool, floor: Any) -> Trial:
        """Score a proposed point. The work may stop once the score has fallen to `floor`."""
        total = jnp.sum(self.by_unit(stream, point))
        return Trial(total, total, jnp.int32(0), {})

    def explain_failure(self, stream: Stream, point: Point, data: Counts) -> str:
        """Words on why the likelihood is not finite at a point."""
        contributions = jax.jit(type(self).details)(self, stream, point).contributions
        return impossible_count(self.model, data, np.asarray(contributions)) or ""

    @property
    def hidden_sites(self) -> dict[str, Any]:
        """The priors of any variables, beyond the parameters, that a sampler has to move."""
        return {}

    @property
    def settled_states(self) -> list[str]:
        """The states that a point fixes, so that `details` gives a draw of them as their mean."""
        return []

    @property
    def takes_steps(self) -> bool:
        """Whether it integrates by fixed steps, whose number its caller must choose and check."""
        return False

    def with_steps(self, steps: Any) -> Self:
        traced = isinstance(steps, jax.core.Tracer)
        return dataclasses.replace(self, steps=steps if traced else np.int32(steps))

    def record(self) -> dict[str, Any]:
        """Its numerical settings, for a fit's `diagnostics`."""
        return {"steps": int(self.steps)}

    def as_recorded(self, record: Mapping[str, Any]) -> Self:
        return self.with_steps(record.get("steps", _USUAL_STEPS))

    @property
    def lanes(self) -> int:
        """The paths that one evaluation advances, which sets how many points run together."""
        return CPU_LANES

    @property
    def n_units(self) -> int:
        return len(self.series.times)

    def variables_of(self, *families: str) -> tuple[str, ...]:
        """The variables in the data whose observations are of these families."""
        return tuple(k for k in self.series.counts if self.model.family(k) in families)


def impossible_count(model: Model, data: Counts, contributions: np.ndarray) -> str | None:
    """Words on the first count that a likelihood without simulation could not score."""
    for unit, index in np.argwhere(~np.isfinite(contributions))[:1]:
        seen = [name for name, table in data.values.items() if not np.isnan(table[unit, index])]
        place = data.place((seen or list(data.values))[0], unit, index)
        if np.isneginf(contributions[unit, index]):
            return (
                f"{place} is impossible under this model, as when a count follows an exact zero or "
                "is zero on a log scale. Allow for counting error or immigration (--error, "
                "--immigration), or correct the count."
            )
        if series_of_variables(seen, model.traits.partly_seen) and not model.traits.deterministic:
            return (
                f"{place} gave NaN. A Gaussian filter cannot score a count that is censored or "
                "masked. Use a particle method, such as jp.pmmh or jp.particle_filter."
            )
        if isinstance(model.process, ODE):
            return (
                f"{place} gave NaN. Either observe has an invalid argument there, or the path "
                f"{model.process.advice(Status.SOLVER_FAILED)}."
            )
        if model.traits.deterministic:
            return f"{place} {Status.NOT_A_NUMBER.advice}."
        return (
            f"{place} gave NaN: a rate, scale or variance went negative, or the equations blew up. "
            "Check the parameters, or try jp.MomentClosure(network, closure='lna')."
        )
    return None
