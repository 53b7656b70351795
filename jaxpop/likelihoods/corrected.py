"""An approximate likelihood, plus a smooth estimate of each unit's gap from the exact one.

A unit's gap depends only on its own few parameters, however many the whole trial has. So a low
polynomial in those can follow it over the posterior. Further terms are the unit's approximate
log-likelihood, or score, alone and times each parameter. Where that bends or dips as no polynomial
does, the exact one seldom follows.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.likelihoods.integration_steps import Solver
from jaxpop.likelihoods.interface import Details, Likelihood, Point
from jaxpop.likelihoods.kind import LikelihoodKind
from jaxpop.model.process import Params
from jaxpop.random.streams import Stream

_REACH = 4.0  # in sds of the points that were fitted, beyond which the polynomial levels off
_SCORE_REACH = 30.0  # in log units, which is further than the score of any such point falls
_FAR = 1e3  # times a reach, at which a term is level and its fourth power is still finite
_MOST_FOR_A_CUBIC, _MOST_FOR_PRODUCTS = 4, 16  # parameters


def term_factors(n_parameters: int) -> np.ndarray:
    """Return the three factors of each term, by rising degree. Factor 0 is the number 1."""
    rows = np.array(list(itertools.combinations_with_replacement(range(n_parameters + 1), 3)))
    if n_parameters > _MOST_FOR_A_CUBIC:
        rows = rows[rows[:, 0] == 0]
    if n_parameters > _MOST_FOR_PRODUCTS:
        rows = rows[(rows[:, 1] == 0) | (rows[:, 1] == rows[:, 2])]
    return rows


def _levelling_off(z: Any, reach: float, xp: Any) -> Any:
    z = xp.clip(z, -_FAR * reach, _FAR * reach)
    return z / xp.sqrt(xp.sqrt(1 + (z / reach) ** 4))


class Correction(NamedTuple):
    """A polynomial for the gap of each unit.

    Its methods take each unit's free parameters, in order of name, as (..., units, parameters).
    `scores` are the approximate log-likelihoods there, as (..., units).

    `xp` is NumPy for a driver, or `jax.numpy` in a kernel.
    """

    logged: Any  # (parameters,): which of them enter by their logs
    #: (units, parameters): added before a log is taken. A gap stops changing as a rate nears zero,
    #: so a rate that the counts bound only from above stays within reach however small it gets.
    floors: Any
    centres: Any  # (units, parameters)
    whiteners: Any  # (units, parameters, parameters)
    usual_scores: Any  # (units,)
    coefficients: Any  # (units, terms), of which the last are those of the score
    #: (units,): the polynomial's largest value where it was measured, just past which it levels
    #: off. The score's terms are left out, so that a dip deeper than any seen is still filled in.
    ceilings: Any
    reach: Any  # the squared distance from the centre within which it was measured
    #: The squared distance from the centre beyond which the likelihood is made to fall away, so
    #: that a sampler cannot run off to where the polynomial was never measured.
    trust_radius: Any

    @classmethod
    def none(cls, n_units: int, n_parameters: int) -> "Correction":
        shape = n_units, n_parameters
        return cls(
            np.zeros(n_parameters, bool),
            np.zeros(shape),
            np.zeros(shape),
            np.zeros((*shape, n_parameters)),
            np.zeros(n_units),
            np.zeros((n_units, len(term_factors(n_parameters)) + 1 + n_parameters)),
            np.zeros(n_units),
            np.float64(0),
            np.float64(0),
        )

    @property
    def n_powers(self) -> int:
        """Return the number of the polynomial's terms, which come before those of the score."""
        return len(term_factors(len(self.logged)))

    def scaled(self, values: Any, xp: Any = np) -> Any:
        return xp.where(self.logged, xp.log(xp.where(self.logged, values + self.floors, 1)), values)

    def whitened(self, values: Any, xp: Any = np) -> Any:
        gaps = self.scaled(values, xp) - self.centres
        return xp.sum(self.whiteners * gaps[..., None, :], axis=-1)

    def squared_distances(self, values: Any, xp: Any = np) -> Any:
        return xp.sum(self.whitened(values, xp) ** 2, axis=-1)

    def is_beyond_reach(self, values: Any) -> np.ndarray:
        return self.squared_distances(values) > self.reach

    def terms(self, values: Any, scores: Any, xp: Any = np) -> Any:
        z = _levelling_off(self.whitened(values, xp), _REACH, xp)
        factors = xp.concatenate([xp.ones_like(z[..., :1]), z], axis=-1)
        first, second, third = term_factors(len(self.logged)).T
        products = factors[..., first] * factors[..., second] * factors[..., third]
        height = _levelling_off(scores - self.usual_scores, _SCORE_REACH, xp)
        return xp.concatenate([products, height[..., None] * factors], axis=-1)

    def gaps(self, values: Any, scores: Any, xp: Any = np) -> Any:
        squares = self.squared_distances(values, xp)
        beyond = xp.maximum(squares - self.trust_radius, 0)
        # Among many parameters the points lie on a shell, and the top may well be inside it.
        headroom = xp.maximum(len(self.logged) - squares, 0) ** 2
        parts = self.terms(values, scores, xp) * self.coefficients
        polynomial = xp.sum(parts[..., : self.n_powers], axis=-1)
        excess = xp.maximum(polynomial - self.ceilings - headroom, 0)
        return xp.sum(parts, axis=-1) - excess + xp.tanh(excess) - beyond**2 / 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Corrected(Likelihood):
    """An approximation with a learnt correction.

    It starts with no correction, so that one compiled sampler serves before and after.
    """

    base: Likelihood
    correction: Correction

    name = "corrected"

    @classmethod
    def of(cls, likelihood: Likelihood, n_parameters: int) -> Self:
        """Wrap a likelihood with a correction of zero, in place of any that it has."""
        base = likelihood.uncorrected
        nothing = Correction.none(base.n_units, n_parameters)
        return cls(base.model, base.series, base, nothing, steps=base.steps)

    def with_correction(self, correction: Correction) -> Self:
        return dataclasses.replace(self, correction=correction)

    @property
    def uncorrected(self) -> Likelihood:
        return self.base.with_steps(self.steps)

    @property
    def is_corrected(self) -> bool:
        return bool(np.any(self.correction.whiteners))

    @property
    def kind(self) -> LikelihoodKind:
        return self.base.kind

    @property
    def title(self) -> str:
        return self.base.title

    def work(self, varying: Params, events: float | None = None) -> float:
        return self.uncorrected.work(varying, events)

    @property
    def takes_steps(self) -> bool:
        return self.base.takes_steps

    @property
    def solver(self) -> Solver:
        return self.uncorrected.solver

    def with_solver(self, solver: Solver) -> Self:
        return dataclasses.replace(
            self.with_steps(solver.steps), base=self.base.with_solver(solver)
        )

    @property
    def may_be_implicit(self) -> bool:
        return self.base.may_be_implicit

    def details(self, stream: Stream | None, point: Point) -> Details:
        """Return the details of the approximation, since a correction belongs to no one count."""
        return self.uncorrected.details(stream, point)

    def by_unit(self, stream: Stream | None, point: Point) -> jax.Array:
        columns = [jnp.broadcast_to(point.free[name], self.n_units) for name in sorted(point.free)]
        scores = self.uncorrected.by_unit(stream, point)
        return scores + self.correction.gaps(jnp.stack(columns, axis=1), scores, jnp)
