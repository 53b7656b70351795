"""`jp.fit` against exact posteriors: the references, and data sets drawn from five families."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import linalg, special, stats

import jaxpop as jp
from benchmarks.harness import COTTON_PRIORS, Row, cotton_data
from tests import oracles

_DATA_SETS = 24  # for each family
_TIMES = np.arange(1, 11)
_GRID, _BINS = 41, 5


class Family(NamedTuple):
    """Two parameters with log-normal priors, and a likelihood that owes nothing to jaxpop."""

    model: jp.Model
    log_priors: dict[str, tuple[float, float]]
    fixed: dict[str, float]
    log_likelihood: Callable[[np.ndarray, float, float], float]


def _forward(mass: np.ndarray, moves: np.ndarray, chances: np.ndarray) -> float:
    total = 0.0
    for row in chances:
        mass = mass @ moves * row
        total, mass = total + np.log(mass.sum()), mass / max(mass.sum(), 1e-300)
    return total


def _arrivals(y: np.ndarray, alpha: float, mu: float) -> float:
    n = np.arange(60)
    survivors = stats.binom.pmf(n, n[:, None], np.exp(-mu))
    newcomers = np.triu(linalg.toeplitz(stats.poisson.pmf(n, -alpha / mu * np.expm1(-mu))))
    return _forward(n == 1, survivors @ newcomers, stats.poisson.pmf(y[:, None], n))


def _births_and_deaths(y: np.ndarray, lam: float, mu: float) -> float:
    """Each individual's line is extinct, or geometric in size (Kendall 1948)."""
    growth = np.exp(lam - mu)
    extinct, ratio = np.array([mu, lam]) * (growth - 1) / (lam * growth - mu)
    before, lines = np.append(3, y[:-1])[:, None], np.arange(1, max(y.max(), 3) + 1)
    chances = stats.binom.pmf(lines, before, 1 - extinct)
    chances = np.sum(chances * stats.nbinom.pmf(y[:, None] - lines, lines, 1 - ratio), axis=1)
    return np.log(np.where(y == 0, extinct ** before[:, 0], chances)).sum()


def _ricker(y: np.ndarray, r: float, sigma: float) -> float:
    logs = np.linspace(-7, 3, 160)
    centres = np.log(r) + np.append(logs, 0) - np.exp(np.append(logs, 0))
    moves = stats.norm.pdf(logs, centres[:, None], sigma) * (logs[1] - logs[0])
    chances = stats.poisson.pmf(y[:, None], np.exp(logs))
    opening = moves[-1] * chances[0]
    return np.log(opening.sum()) + _forward(opening / opening.sum(), moves[:-1], chances[1:])


def _logistic(y: np.ndarray, r: float, capacity: float) -> float:
    return stats.poisson.logpmf(y, capacity / (1 + (capacity - 1) * np.exp(-r * _TIMES))).sum()


def _survival(y: np.ndarray, loss: float, arrivals: float) -> float:
    n = np.arange(60)
    moves = stats.binom.pmf(n, n[:, None], np.exp(-loss))
    moves = moves @ np.triu(linalg.toeplitz(stats.poisson.pmf(n, arrivals)))
    return _forward(n == 2, moves, stats.binom.pmf(y[:, None], n, 0.5))


def _survive(key: jax.Array, x: Any, p: Any, t: Any) -> dict[str, Any]:
    first, second = jax.random.split(key)
    survivors = jp.random.binomial(first, x["N"], jax.numpy.exp(-p["loss"]))
    return {"N": survivors + jp.random.poisson(second, p["arrivals"])}


def _families() -> dict[str, Family]:
    def network(text: str, start: int, observe: Callable, process: Any = jp.Gillespie) -> jp.Model:
        return jp.Model(
            process(jp.Network(text)), {"N": start}, lambda x, p: {"count": observe(x["N"])}
        )

    seen_by_half = jp.Model(
        jp.Simulator(_survive), {"N": 2}, lambda x, p: {"count": dist.Binomial(x["N"], 0.5)}
    )
    return {
        "Immigration and death, Poisson counts": Family(
            network("0 -> N @ alpha\nN -> 0 @ mu * N", 1, dist.Poisson),
            {"alpha": (-0.5, 0.8), "mu": (-0.7, 0.5)}, {}, _arrivals,
        ),
        "Birth and death from 3, exact counts": Family(
            network("N -> 2 N @ lam * N\nN -> 0 @ mu * N", 3, lambda n: n),
            {"lam": (-1.8, 0.4), "mu": (-1.7, 0.5)}, {}, _births_and_deaths,
        ),
        "Ricker map, Poisson counts": Family(
            jp.catalog.ricker(1.0), {"r": (1.2, 0.4), "sigma": (-1.0, 0.3)}, {"phi": 1}, _ricker
        ),
        "Logistic ODE, Poisson counts": Family(
            network("N -> 2 N @ r * N\nN -> 0 @ r * N^2 / K", 1, dist.Poisson, jp.ODE),
            {"r": (-0.3, 0.7), "K": (3.0, 1.0)}, {}, _logistic,
        ),
        "Survival and arrivals as a `Simulator`, half seen": Family(
            seen_by_half, {"loss": (-0.7, 0.5), "arrivals": (0.0, 0.7)}, {}, _survival
        ),
    }  # fmt: skip


def _quadrature(family: Family, y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The log evidence, and the means and sds of the parameters' logs. A grid closes in on them."""
    centres, spreads = np.array(list(family.log_priors.values())).T
    ranges = centres[:, None] + np.outer(spreads, [-5.5, 5.51])
    for n in _GRID // 2, _GRID:
        axes = [np.linspace(*ends, n) for ends in ranges]
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        with np.errstate(all="ignore"):
            lp = np.array([family.log_likelihood(y, *np.exp(u)) for u in points])
        lp = np.nan_to_num(lp, nan=-np.inf) + stats.norm.logpdf(points, centres, spreads).sum(
            axis=1
        )
        likely, widths = points[lp > lp.max() - 12], np.array([np.diff(axis)[0] for axis in axes])
        ranges = np.column_stack([likely.min(axis=0) - widths, likely.max(axis=0) + widths])
    means = special.softmax(lp) @ points
    sds = np.sqrt(special.softmax(lp) @ (points - means) ** 2)
    return special.logsumexp(lp) + np.log(widths).sum(), means, sds


def _errors(fit: jp.Fit, draws: np.ndarray, evidence: float, means: Any, sds: Any) -> np.ndarray:
    shift = np.max(np.abs(draws.mean(axis=0) - means) / sds)
    stretch = np.max(np.abs(draws.std(axis=0) / sds - 1))
    return np.array([shift, stretch, abs((fit.log_evidence or np.inf) - evidence)])


def _worst(errors: np.ndarray) -> Row:
    shift, stretch, level = np.atleast_2d(errors).max(axis=0)
    return {
        "Mean, off by sds": f"{shift:.2f}",
        "Sd": f"{stretch:.0%}",
        "Log evidence": f"{level:.2f}",
    }


def families() -> Iterator[Row]:
    rng, all_ranks = np.random.default_rng(0), []
    for name, family in _families().items():
        priors = {k: dist.LogNormal(*pair) for k, pair in family.log_priors.items()}
        errors, warned, ranks, medians = [], [], [], []
        for _ in range(_DATA_SETS):
            keys = jax.random.split(jax.random.key(rng.integers(2**31)))
            truth = {k: np.exp(rng.normal(*pair)) for k, pair in family.log_priors.items()}
            data = jp.simulate(keys[0], family.model, truth | family.fixed, _TIMES).counts()
            fit = jp.fit(keys[1], family.model, priors | family.fixed, data, progress=False)
            draws, y = (
                np.column_stack([fit.draws[k].ravel() for k in priors]),
                data.values["count"][0],
            )
            errors.append(_errors(fit, np.log(draws), *_quadrature(family, y.astype(int))))
            warned.append(any(fit.warnings.values()))
            ranks.append(np.mean(draws < list(truth.values()), axis=0))
            medians.append(np.median(y))
        jax.clear_caches()
        all_ranks += ranks
        is_wrong = np.any(np.array(errors) > [0.15, 0.1, 0.2], axis=1)
        yield {
            "Family": name,
            "Median count": float(np.median(medians)),
            **_worst(np.array(errors)),
            "Warned": sum(warned),
            "Wrong and unwarned": int(np.sum(is_wrong & ~np.array(warned))),
            "Ranks uniform, p": _uniformity(ranks),
        }
    yield {"Family": f"All {len(all_ranks)}", "Ranks uniform, p": _uniformity(all_ranks)}


def _uniformity(ranks: list[np.ndarray]) -> str:
    tables = (np.histogram(column, _BINS, (0, 1))[0] for column in np.transpose(ranks))
    return ", ".join(f"{stats.chisquare(table).pvalue:.2f}" for table in tables)


def fit_references() -> Iterator[Row]:
    for (series, immigration), reference in oracles.MUSTARD.items():
        counts = {"A": oracles.SERIES_A, "B": oracles.SERIES_B}[series]
        model, data = jp.catalog.mustard(immigration), jp.Counts({"count": counts}, np.arange(11))
        fit = jp.fit(jax.random.key(0), model, jp.catalog.mustard_priors(), data, progress=False)
        draws = np.column_stack([table.ravel() for table in fit.draws.values()])
        yield {
            "Mustard aphids": f"{series}, {immigration}",
            **_worst(_errors(fit, draws, *reference)),
        }


def bridges() -> Iterator[Row]:
    """Each cotton plot at the posterior mean, where one path in hundreds meets each count."""
    key, model, data = jax.random.key(0), jp.catalog.aphid(), cotton_data("simulated_trial")
    fit = jp.nuts(key, model, COTTON_PRIORS, data, n_draws=250, progress=False)
    point, by_plot = {k: fit.unit_params[k].mean(axis=(0, 1))[None] for k in COTTON_PRIORS}, {}
    for proposal, n in ("guided", 256), ("bootstrap", 8192):
        run = jp.particle_filter(
            key, model, point, data, n, proposal=proposal, n_replicates=16, summaries=False
        )
        logs = np.asarray(run.contributions, float).sum(axis=-1).reshape(16, -1)
        level = special.logsumexp(logs, axis=0) - np.log(16)
        by_plot[proposal] = level, np.exp(logs - level).var(axis=0, ddof=1) / 16
    (ours, our_variance), (plain, plain_variance) = by_plot.values()
    z = (ours - plain) / np.sqrt(our_variance + plain_variance)
    yield {
        "Bridges, 16 × 256": f"{ours.sum():.2f} ({our_variance.sum() ** 0.5:.2f})",
        "Brute force, 16 × 8,192": f"{plain.sum():.2f} ({plain_variance.sum() ** 0.5:.2f})",
        "Largest gap in a plot": np.abs(ours - plain).max(),
        "In standard errors": np.abs(z).max(),
        "Their root mean square": np.sqrt(np.mean(z**2)),
    }
