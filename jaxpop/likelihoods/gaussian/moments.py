"""The approximate likelihood of a model in steps, by a Gaussian filter on its moments."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.errors import JaxpopError
from jaxpop.data.counts import Counts
from jaxpop.distributions.moments import smooth_moments
from jaxpop.likelihoods.gaussian.stepping import StepFilter, with_noise
from jaxpop.likelihoods.interface import Details, Likelihood, Point
from jaxpop.likelihoods.kind import LikelihoodKind
from jaxpop.likelihoods.laplace.transitions import has_transitions
from jaxpop.likelihoods.timeline import Timeline, counts_of, timeline_of, variables_in
from jaxpop.model import cost
from jaxpop.model.model import Model
from jaxpop.model.process import Params, each_path
from jaxpop.model.series import Series, series_of
from jaxpop.random.streams import Stream
from jaxpop.steps.form import form_of, has_form

_MOST_NUMBERS = 200  # among the states and the draws, whose covariance costs their cube
_SPARSE = 0.5  # the share of the rows with a count, below which it pays to pass over the others


def n_numbers(model: Model) -> int:
    """Count those of the state and of one step's draws."""
    draws = form_of(model).step.draws
    return model.traits.state_size + sum(math.prod(each.shape) for each in draws)


def why_no_moments(model: Model, variables: Iterable[str]) -> str | None:
    """Say which draw, or which of these observed variables, has no moments that will serve."""
    return _why_no_moments(jax.tree.structure(model), tuple(variables))


@functools.lru_cache(maxsize=64)
def _why_no_moments(structure: Any, variables: tuple[str, ...]) -> str | None:
    model = structure.unflatten([])
    form, traits, lacking = form_of(model), model.traits, []
    if n_numbers(model) > _MOST_NUMBERS:
        return f"follows at most {_MOST_NUMBERS} numbers among the states and draws"

    def note(what: str, attempt: Callable[..., Any], *arguments: Any) -> None:
        try:
            attempt(*arguments)
        except (NotImplementedError, JaxpopError):
            lacking.append(what)

    def look(p: Params) -> None:
        x = {name: jnp.ones(shape) for name, shape in form.shapes.items()}
        for name, law in model.laws(x, p, jnp.zeros(())).items():
            if name in variables and form.hidden_from(name):
                note(f"the count {name!r}", smooth_moments, law)
                lacking.extend([f"the count {name!r}"] * (name in unusable))

    unusable = traits.without_moments + traits.partly_seen
    for draw in *form.start.draws, *form.step.draws:
        note(
            f"{draw.name} ({draw.family})",
            draw.ask,
            lambda law: with_noise(law, jnp.zeros(law.shape())),
        )
    jax.eval_shape(look, model.trial_values(1.0))
    return f"needs the mean and variance of {lacking[0]}" if lacking else None


def counted_rows(timeline: Timeline) -> np.ndarray | None:
    """Mark the rows at which any unit has a count, if those are few."""
    counted = np.any([~np.isnan(table) for table in timeline.rows.counts.values()], axis=(0, 1))
    return counted if counted.mean() < _SPARSE else None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Moments(Likelihood):
    """It does for steps what the closure does for networks."""

    timeline: Timeline
    counted_rows: Any

    name = "moments"
    check_name = "moments_check"

    @classmethod
    def suits(cls, model: Model, data: Counts) -> bool:
        is_random = has_form(model) and not model.traits.has_one_path
        if not is_random or (model.traits.deterministic and not model.traits.discrete_starts):
            return False
        return not has_transitions(model, data.values)

    @classmethod
    def require(cls, model: Model) -> None:
        form_of(model)

    @classmethod
    def build(cls, model: Model, data: Counts) -> Self:
        series = series_of(model, data)
        if cause := why_no_moments(model, variables_in(model, series)):
            raise JaxpopError(f"The Gaussian filter {cause}. Use jp.fit or jp.pmmh.")
        timeline = timeline_of(model, series)
        return cls(model, series, timeline, counted_rows(timeline))

    @property
    def kind(self) -> LikelihoodKind:
        hidden = filter(form_of(self.model).hidden_from, self.model.observed)
        stand_ins = counts_of(
            self.model, dict.fromkeys(self.variables_of("exact", "mass")), [*hidden]
        )
        densities = (*self.variables_of("normal", "lognormal"), *stand_ins)
        return LikelihoodKind(self.name, "approximate", densities, differentiable=True)

    @property
    def title(self) -> str:
        return "a Gaussian filter on moments"

    def work(self, varying: Params, events: float | None = None) -> float:
        size = self.model.traits.state_size * n_numbers(self.model)
        n_counts = sum(int(np.sum(~np.isnan(table))) for table in self.series.counts.values())
        return cost.MOMENT_STEP * size * self.n_units * self.timeline.n_rows + cost.COUNT * n_counts

    def details(self, stream: Stream | None, point: Point) -> Details:
        def one(p: Params, unit: Series, timeline: Timeline) -> jax.Array:
            own = StepFilter(self.model, {**p, **unit.known}, unit)
            return own.contributions(own.run(timeline.rows, self.counted_rows), timeline.places)

        return Details(each_path(one, point.params, self.series, self.timeline))
