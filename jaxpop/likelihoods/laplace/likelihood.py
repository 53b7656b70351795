"""The likelihood of a step with continuous draws, by Laplace's method over its hidden path."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxpop.core.pytrees import static
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.interface import Details, Likelihood, Point, Trial
from jaxpop.likelihoods.kind import Accuracy, LikelihoodKind
from jaxpop.likelihoods.laplace.kernel import PathProblem, laplace_log_likelihood, reading
from jaxpop.likelihoods.laplace.transitions import (
    Transitions,
    bounded_variables,
    count_transitions,
    transitions_of,
)
from jaxpop.model import cost
from jaxpop.model.model import Model
from jaxpop.model.process import Params, split_params
from jaxpop.model.series import Series, series_of
from jaxpop.random.streams import Stream
from jaxpop.steps.form import has_form


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Laplace(Likelihood):
    """Laplace's approximation to the likelihood.

    It is the Kalman filter, and exact, where the model is linear and Gaussian, or so in logs.
    """

    n_transitions: int = static()

    name = "laplace"
    check_name = "laplace_check"

    @classmethod
    def suits(cls, model: Model, data: Counts) -> bool:
        return has_form(model) and not model.traits.deterministic

    @classmethod
    def require(cls, model: Model) -> None:
        transitions_of(model)

    @classmethod
    def build(cls, model: Model, data: Counts) -> Self:
        series = series_of(model, data)
        return cls(model, series, count_transitions(model, series))

    @property
    def transitions(self) -> Transitions:
        return transitions_of(self.model, bool(bounded_variables(self.model, self.series.counts)))

    @property
    def kind(self) -> LikelihoodKind:
        accuracy: Accuracy = "exact" if self.transitions.is_gaussian else "approximate"
        densities = self.variables_of("normal", "lognormal", "exact")
        return LikelihoodKind(self.name, accuracy, densities, differentiable=True)

    @property
    def title(self) -> str:
        return "the Kalman filter" if self.transitions.is_gaussian else "Laplace's approximation"

    def work(self, varying: Params, events: float | None = None) -> float:
        return cost.LAPLACE_MODE * self.n_units * self.n_transitions

    def _each_unit(self, function: Callable, point: Point, *by_unit: Any) -> Any:
        shared, own = split_params(point.params)
        return jax.vmap(lambda p, *rest: function(shared | p, *rest))(own, self.series, *by_unit)

    def by_unit(self, stream: Stream | None, point: Point) -> jax.Array:
        def one(p: Params, unit: Series) -> jax.Array:
            return laplace_log_likelihood(self.transitions, self.n_transitions, p, unit)

        return self._each_unit(one, point)

    @property
    def first_guess(self) -> np.ndarray:
        return np.full((self.n_units, self.n_transitions, self.transitions.n_noises), np.nan)

    def trial(
        self, stream: Stream, point: Point, draws_path: bool, floor: Any, guess: Any
    ) -> Trial:
        """Score one point.

        The guess is of the likeliest noise, from which Newton's method then starts.
        """

        def one(p: Params, unit: Series, guess: jax.Array) -> tuple:
            mode = PathProblem.build(self.transitions, self.n_transitions, p, unit).solve(guess)
            return reading(mode), mode.path.noise

        by_unit, noise = self._each_unit(one, point, guess)
        return Trial(by_unit, by_unit.sum(), guess=noise)

    def details(self, stream: Stream | None, point: Point) -> Details:
        def one(p: Params, unit: Series) -> jax.Array:
            problem = PathProblem.build(self.transitions, self.n_transitions, p, unit)
            return problem.contributions(problem.solve())

        return Details(self._each_unit(one, point))
