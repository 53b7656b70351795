"""Whether a fit warns when its moment closure is wrong, and only then.

Each case is an immigration-death process with unknown rates, whose exact posterior comes from the
forward algorithm on a grid.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import linalg, special, stats

import jaxpop as jp
from benchmarks.harness import Row

_SERIES, _COUNTS, _PRIOR_SD = 8, 30, 0.7
_NETWORK = jp.Network("0 -> N @ level * rate\nN -> 0 @ rate * N")


class Case(NamedTuple):
    level: int
    rate: float
    observe: Callable[[Any], Any]
    law: Callable[[np.ndarray], Any]  # the same, from SciPy
    zeros: float = 0.0  # the share of counts that are lost


_EXACT = (lambda n: n), (lambda n: stats.randint(n, n + 1))
_POISSON = dist.Poisson, stats.poisson
CASES = {
    "Poisson counts near 60": Case(60, 0.5, *_POISSON),
    "Poisson counts near 8": Case(8, 0.5, *_POISSON),
    "Poisson counts near 1": Case(1, 0.5, *_POISSON),
    "Exact counts near 60": Case(60, 0.5, *_EXACT),
    "Exact counts near 60, an event in 4 days": Case(60, 0.002, *_EXACT),
    "Exact counts near 2": Case(2, 0.3, *_EXACT),
    "Precise Normal counts, an event in 4 days": Case(
        60, 0.002, lambda n: dist.Normal(n, 0.2), lambda n: stats.norm(n, 0.2)
    ),
    "One in 30 detected": Case(
        30,
        0.5,
        lambda n: dist.Binomial(jnp.maximum(n, 0), 1 / 30),
        lambda n: stats.binom(n, 1 / 30),
    ),
    "Student-t errors": Case(
        40, 0.5, lambda n: dist.StudentT(2.2, n, 3.0), lambda n: stats.t(2.2, n, 3)
    ),
    "Zero-inflated counts": Case(
        40, 0.5, lambda n: dist.ZeroInflatedPoisson(0.2, n), stats.poisson, zeros=0.2
    ),
}


def _transitions(level: float, rate: float, states: np.ndarray) -> np.ndarray:
    kept = stats.binom.pmf(states[None], states[:, None], np.exp(-rate))
    arrived = stats.poisson.pmf(states, level * -np.expm1(-rate))
    return kept @ np.triu(linalg.toeplitz(arrived))


def _series(case: Case, rng: np.random.Generator) -> np.ndarray:
    n, counts = case.level, []
    for _ in range(_COUNTS):
        n = rng.binomial(n, np.exp(-case.rate)) + rng.poisson(case.level * -np.expm1(-case.rate))
        counts.append(case.law(n).rvs(random_state=rng) * (rng.random() >= case.zeros))
    return np.array(counts, float)


def _exact_moments(case: Case, counts: np.ndarray, log_draws: np.ndarray) -> np.ndarray:
    """The means and sds of the log of (level, rate), on a grid much wider than the draws."""
    states = np.arange(2 * case.level + 25)
    law = case.law(states)
    chances = (law.pdf if hasattr(law.dist, "pdf") else law.pmf)(counts[:, None])
    chances = (1 - case.zeros) * chances + case.zeros * (counts[:, None] == 0)
    axes = log_draws.mean(axis=1) + np.outer(np.linspace(-8, 8, 33), log_draws.std(axis=1))
    grid = np.stack(np.meshgrid(*axes.T), axis=-1).reshape(-1, 2)
    scores = stats.norm.logpdf(grid, np.log([case.level, case.rate]), _PRIOR_SD).sum(axis=1)
    for row, point in enumerate(np.exp(grid)):
        step, mass = _transitions(*point, states), 1.0 * (states == case.level)
        for chance in chances:
            mass = mass @ step * chance
        with np.errstate(divide="ignore"):
            scores[row] += np.log(mass.sum())
    weights = special.softmax(scores)
    mean = weights @ grid
    return np.array([mean, np.sqrt(weights @ (grid - mean) ** 2)])


def closures() -> Iterator[Row]:
    for name, case in CASES.items():
        model = jp.Model(
            jp.Gillespie(_NETWORK), {"N": case.level}, lambda x, p, f=case.observe: {"y": f(x["N"])}
        )
        centres = {"level": case.level, "rate": case.rate}
        priors = {k: dist.LogNormal(np.log(centre), _PRIOR_SD) for k, centre in centres.items()}
        errors, warned = [], []
        for seed in range(_SERIES):
            counts = _series(case, np.random.default_rng(seed))
            data = jp.Counts({"y": counts}, 1 + np.arange(_COUNTS))
            fit = jp.metropolis(
                jax.random.key(seed), model, priors, data, likelihood="closure", progress=False
            )
            log_draws = np.log([fit.draws[k].ravel() for k in centres])
            mean, sd = _exact_moments(case, counts, log_draws)
            shift = np.abs(log_draws.mean(axis=1) - mean) / sd
            widening = np.abs(np.log(log_draws.std(axis=1) / sd))
            # In units of the gap at which the check means to warn: 0.3 sd, or an sd off by 25%.
            errors.append(max(shift.max() / 0.3, widening.max() / np.log(1.25)))
            warned.append("approximation" in fit.warnings)
        error, warns = np.array(errors), np.array(warned)
        grades = {"Close": error < 1, "Off": (error >= 1) & (error < 2), "Far off": error >= 2}
        yield {"Case": name} | {
            f"{grade}: warned": f"{warns[rows].sum()} of {rows.sum()}" if rows.any() else ""
            for grade, rows in grades.items()
        }
