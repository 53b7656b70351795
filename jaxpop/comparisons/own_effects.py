"""Integrating out the random effects that belong to one unit alone.

Left in, they were fitted to the very counts that are being predicted, and no reweighting could undo
that. A unit's counts may pin its value far more closely than the effects' sd does. So most points
are laid where the fit's own draws put that value, and the rest by the effects' prior. Each is
weighted by the prior over that mixture (Owen and Zhou 2000).
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from jaxpop.model.model import Model
from jaxpop.priors.regression import group_indices
from jaxpop.results.draws import effects_of, params_of, pooled, spread_rows
from jaxpop.results.fit import Fit

_NEAR_POINTS = 32  # of a Sobol sequence, which is balanced at a power of two
_PRIOR_POINTS = 16  # a third of all the points, which bounds each weight
_FREEDOM = 5  # of the Student-t by which the near points are laid
_WIDENING = 1.2  # of its scale, over the scatter of the draws
_LEAST_SD = 1e-9  # which stands for a unit that has no effect of its own


class Point(NamedTuple):
    """One point of the integral, at each draw of a fit. Every array is (draws, units)."""

    params: dict[str, np.ndarray]
    log_weight: np.ndarray


class _Draws(NamedTuple):
    """Each array is (units, draws, ...), with a last axis for the parameters that have effects."""

    params: dict[str, np.ndarray]  # as `params_of` gives them
    names: list[str]
    effects: np.ndarray
    sds: np.ndarray
    predictors: np.ndarray  # all else on which a unit's own effects depend

    @classmethod
    def of(cls, model: Model, fit: Fit, n: int) -> "_Draws":
        rows, data = spread_rows(fit, n), fit.data
        p, effects, variances = params_of(model, fit, rows), {}, {}
        for name, prior in effects_of(fit).items():
            for k, group in enumerate(prior["random"]):
                indices = group_indices(group, data)
                if (is_alone := np.bincount(indices)[indices] == 1).any():
                    own = pooled(fit.unit_params[f"{name}_by_{group}"], rows) * is_alone
                    sd = pooled(fit.draws[f"{name}_sd"], rows)[:, k, None] * is_alone
                    effects[name] = effects.get(name, 0) + own
                    variances[name] = variances.get(name, 0) + sd**2

        def stacked(tables: list[np.ndarray]) -> np.ndarray:
            return np.reshape(tables, (len(tables), n, data.n_units)).astype(float).T

        sds = np.maximum(stacked(list(variances.values())) ** 0.5, _LEAST_SD)
        rest = [np.abs(table) * np.exp(-effects.get(name, 0)) for name, table in p.items()]
        logs = np.log(stacked([np.full_like(rest[0], np.e), *rest]) + 1e-300)
        return cls(p, list(effects), stacked(list(effects.values())), sds, logs)


def points_of_own_effects(
    rng: np.random.Generator, model: Model, fit: Fit, at: Fit, n: int
) -> list[Point]:
    """Return the points whose weighted likelihoods sum to each unit's, at `n` draws of `at`.

    `fit` has seen every unit's counts, and so shows where to lay them.
    """
    seen, given = (_Draws.of(model, each, n) for each in (fit, at))
    size = len(seen.names)
    if not size:
        return [Point(given.params, np.zeros((n, fit.data.n_units)))]
    coefficients = np.linalg.pinv(seen.predictors, rtol=1e-8) @ seen.effects
    residuals = seen.effects - seen.predictors @ coefficients
    covariances = residuals.mT @ residuals / n + _LEAST_SD**2 * np.eye(size)
    factors, centres = _WIDENING * np.linalg.cholesky(covariances), given.predictors @ coefficients
    whiteners, log_volumes = np.linalg.inv(factors).mT, np.linalg.slogdet(factors)[1][:, None]

    def point(effects: np.ndarray) -> Point:
        by_prior = stats.norm.logpdf(effects, scale=given.sds).sum(axis=-1)
        near = stats.t.logpdf((effects - centres) @ whiteners, _FREEDOM).sum(axis=-1) - log_volumes
        mixture = np.logaddexp(np.log(_NEAR_POINTS) + near, np.log(_PRIOR_POINTS) + by_prior)
        moved = {
            name: (given.params[name] * np.exp(change)).astype(given.params[name].dtype)
            for name, change in zip(seen.names, (effects - given.effects).T, strict=True)
        }
        return Point(given.params | moved, (by_prior - mixture).T)

    def uniforms(n_points: int) -> np.ndarray:
        """Shift the points at random for each unit and draw, so that their errors average out."""
        sobol = stats.qmc.Sobol(size, scramble=False).random(n_points)
        return (sobol[:, None, None] + rng.random(centres.shape)) % 1

    near = stats.t.ppf(uniforms(_NEAR_POINTS), _FREEDOM) @ factors.mT + centres
    return list(map(point, [*near, *(given.sds * stats.norm.ppf(uniforms(_PRIOR_POINTS)))]))
