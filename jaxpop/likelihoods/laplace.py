"""The likelihood of a Map with continuous states, by Laplace's method over its hidden path."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxpop.base.pytrees import static
from jaxpop.data.counts import Counts
from jaxpop.filters.laplace import PathProblem, laplace_log_likelihood, reading
from jaxpop.filters.stages import Stages, bounded_variables, count_stages, stages_of
from jaxpop.likelihoods.interface import Details, Likelihood, Point
from jaxpop.likelihoods.kind import Accuracy, LikelihoodKind
from jaxpop.model.model import Model
from jaxpop.model.process import Params, split_params
from jaxpop.model.series import Series, series_of
from jaxpop.processes.maps import Map
from jaxpop.random.streams import Stream

_LANES_OF_A_UNIT = 8  # so that 64 points run together, and share the cost of each loop's turn


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Laplace(Likelihood):
    """It is the Kalman filter, and exact, where the model is linear and Gaussian, or so in logs."""

    n_stages: int = static()

    name = "laplace"

    @classmethod
    def suits(cls, model: Model, data: Counts) -> bool:
        return isinstance(model.process, Map) and not model.traits.deterministic

    @classmethod
    def require(cls, model: Model) -> None:
        stages_of(model)

    @classmethod
    def build(cls, model: Model, data: Counts) -> Self:
        series = series_of(model, data)
        return cls(model, series, count_stages(model, series))

    @property
    def stages(self) -> Stages:
        return stages_of(self.model, bool(bounded_variables(self.model, self.series.counts)))

    @property
    def kind(self) -> LikelihoodKind:
        accuracy: Accuracy = "exact" if self.stages.is_gaussian else "approximate"
        densities = self.variables_of("normal", "lognormal", "exact")
        return LikelihoodKind(self.name, accuracy, densities, differentiable=True)

    @property
    def lanes(self) -> int:
        return _LANES_OF_A_UNIT * self.n_units

    def _each_unit(self, function: Callable, point: Point, *by_unit: Any) -> Any:
        shared, own = split_params(point.params)
        return jax.vmap(lambda p, *rest: function(shared | p, *rest))(own, self.series, *by_unit)

    def by_unit(self, stream: Stream | None, point: Point) -> jax.Array:
        def one(p: Params, unit: Series) -> jax.Array:
            return laplace_log_likelihood(self.stages, self.n_stages, p, unit)

        return self._each_unit(one, point)

    @property
    def no_guess(self) -> np.ndarray:
        return np.full((self.n_units, self.n_stages, self.stages.n_noises), np.nan)

    def from_guess(self, point: Point, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`by_unit` with no gradient, and the likeliest noise, as a guess for a point nearby."""

        def one(p: Params, unit: Series, guess: jax.Array) -> tuple:
            mode = PathProblem.build(self.stages, self.n_stages, p, unit).solve(guess)
            return reading(mode), mode.path.noise

        return self._each_unit(one, point, guess)

    def details(self, stream: Stream | None, point: Point) -> Details:
        def one(p: Params, unit: Series) -> jax.Array:
            problem = PathProblem.build(self.stages, self.n_stages, p, unit)
            return problem.contributions(problem.solve())

        return Details(self._each_unit(one, point))
