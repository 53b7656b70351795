"""A zoo of small models with exact posteriors, which between them take every route of `jp.fit`.

Each family draws its true parameters from its priors, and simulates counts from them. So a fit can
be judged twice: against a posterior that owes nothing to jaxpop, and by the rank of the truth among
its draws, which is uniform if the fit is right (Talts, Betancourt, Simpson, Vehtari and Gelman
2018). A positive parameter is judged by its log.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import linalg, special, stats

import jaxpop as jp

TIMES = np.arange(1, 11)
N_SITES = 14  # each has a coefficient, so that there are too many to weigh


class Answer(NamedTuple):
    log_evidence: float
    means: np.ndarray
    sds: np.ndarray


class Case(NamedTuple):
    """One data set, with the parameters that made it."""

    data: jp.Counts
    truth: np.ndarray
    key: jax.Array


class Errors(NamedTuple):
    """How far a fit is from the exact answer, for the parameter where it is furthest."""

    mean: float  # in posterior sds
    sd: float  # as a share
    log_evidence: float


#: A fit that is off by more is wrong. With 1,000 effective draws each is 3 to 5 standard errors.
WRONG = Errors(mean=0.15, sd=0.1, log_evidence=0.2)


def errors_of(fit, draws, answer):
    return Errors(
        mean=np.max(np.abs(draws.mean(axis=0) - answer.means) / answer.sds),
        sd=np.max(np.abs(draws.std(axis=0) / answer.sds - 1)),
        log_evidence=abs((fit.log_evidence or np.inf) - answer.log_evidence),
    )


def _moments(weights, values):
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


@dataclasses.dataclass(frozen=True)
class OneSeries:
    """One or two parameters with log-normal priors, whose posterior is found by quadrature."""

    model: jp.Model
    log_priors: dict[str, tuple[float, float]]
    log_likelihood: Callable[..., float]
    fixed: dict[str, float] = dataclasses.field(default_factory=dict)

    @property
    def priors(self):
        return {name: dist.LogNormal(*pair) for name, pair in self.log_priors.items()} | self.fixed

    def case(self, seed):
        rng = np.random.default_rng(seed)
        keys = jax.random.split(jax.random.key(seed))
        truth = np.array([rng.normal(*pair) for pair in self.log_priors.values()])
        params = dict(zip(self.log_priors, np.exp(truth), strict=True)) | self.fixed
        return Case(jp.simulate(keys[0], self.model, params, TIMES).counts(), truth, keys[1])

    def draws(self, fit):
        return np.log(np.column_stack([fit.draws[name].ravel() for name in self.log_priors]))

    def answer(self, data):
        """A coarse grid finds the posterior, and a fine one integrates it."""
        centres, spreads = np.array(list(self.log_priors.values())).T
        ranges = centres[:, None] + np.outer(spreads, [-5.5, 5.51])
        counts = data.values["count"][0].astype(float)
        for n in 20, 41:
            axes = [np.linspace(*ends, n) for ends in ranges]
            points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
            with np.errstate(all="ignore"):
                lp = np.array([self.log_likelihood(counts, *np.exp(u)) for u in points])
            lp = np.nan_to_num(lp, nan=-np.inf)
            lp += stats.norm.logpdf(points, centres, spreads).sum(axis=1)
            likely = points[lp > lp.max() - 12]
            widths = np.array([axis[1] - axis[0] for axis in axes])
            ranges = np.column_stack([likely.min(axis=0) - widths, likely.max(axis=0) + widths])
        evidence = special.logsumexp(lp) + np.log(widths).sum()
        return Answer(evidence, *_moments(special.softmax(lp), points))


@dataclasses.dataclass(frozen=True)
class ManySites:
    """One parameter differs by site, on a log link whose intercept is that of the first site.

    Given the intercept the sites are independent, so the posterior needs only sums over one grid.
    """

    model: jp.Model
    name: str
    intercept: tuple[float, float]
    effect_sd: float
    log_likelihood: Callable[[np.ndarray, float], np.ndarray]  # of each site, at one value
    fixed: dict[str, float] = dataclasses.field(default_factory=dict)

    @property
    def priors(self):
        effects = jp.Effects(
            "Site",
            link="log",
            baseline=dist.LogNormal(*self.intercept),
            effects=dist.Normal(0.0, self.effect_sd),
        )
        return {self.name: effects} | self.fixed

    def case(self, seed):
        rng = np.random.default_rng(seed)
        keys = jax.random.split(jax.random.key(seed))
        truth = np.append(rng.normal(*self.intercept), rng.normal(0, self.effect_sd, N_SITES - 1))
        params = {self.name: np.exp(truth[0] + np.append(0, truth[1:]))} | self.fixed
        paths = jp.simulate(keys[0], self.model, params, TIMES[:4], N_SITES)
        return Case(paths.counts(units={"Site": list("ABCDEFGHIJKLMN")}), truth, keys[1])

    def draws(self, fit):
        return fit.draws[self.name].reshape(-1, N_SITES)

    def answer(self, data):
        centre, spread = self.intercept
        grid = centre + np.linspace(-5, 5, 301) * np.hypot(spread, self.effect_sd)
        log_width = np.log(grid[1] - grid[0])
        with np.errstate(all="ignore"):
            scores = np.array([self.log_likelihood(data.values["count"], k) for k in np.exp(grid)])
        first, *others = np.nan_to_num(scores, nan=-np.inf).T
        effects = grid - grid[:, None]  # a row for each value of the intercept
        joints = np.array(others)[:, None] + stats.norm.logpdf(effects, 0, self.effect_sd)
        lp = first + stats.norm.logpdf(grid, centre, spread)
        lp += np.sum(special.logsumexp(joints, axis=2) + log_width, axis=0)
        weights = special.softmax(lp)
        moments = [_moments(weights, grid)]
        for joint in joints:
            shares = weights[:, None] * special.softmax(joint, axis=1)
            moments.append(_moments(shares.ravel(), effects.ravel()))
        return Answer(special.logsumexp(lp) + log_width, *np.transpose(moments))


@dataclasses.dataclass(frozen=True)
class RandomSites:
    """A Normal reading of each site's log level, which has a random effect. Its sd is learnt."""

    model: jp.Model

    @property
    def priors(self):
        return {"level": jp.Effects(link="log", baseline=dist.LogNormal(2.0, 1.0), random=["unit"])}

    def case(self, seed):
        rng = np.random.default_rng(seed)
        truth = np.array([rng.normal(2, 1), abs(rng.normal(0, 0.3))])
        readings = rng.normal(truth[0], np.hypot(truth[1], 0.3), (N_SITES, 1))
        return Case(jp.Counts({"count": readings}, [1]), truth, jax.random.key(seed))

    def draws(self, fit):
        return np.column_stack([fit.draws["level"].ravel(), fit.draws["level_sd"].ravel()])

    def answer(self, data):
        axes = np.linspace(-3, 7, 801), np.linspace(0.002, 1.498, 375)
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        level, sd = points.T
        lp = stats.norm.logpdf(data.values["count"], level, np.hypot(sd, 0.3)).sum(axis=0)
        lp += stats.norm.logpdf(level, 2) + stats.halfnorm.logpdf(sd, scale=0.3)
        evidence = special.logsumexp(lp) + sum(np.log(axis[1] - axis[0]) for axis in axes)
        return Answer(evidence, *_moments(special.softmax(lp), points))


def _forward(mass, moves, chances):
    """The forward algorithm. `chances` has a row for each time, and may have one for each site."""
    total = 0.0
    for row in chances:
        mass = mass @ moves * row
        total = total + np.log(mass.sum(axis=-1))
        mass = mass / np.maximum(mass.sum(axis=-1, keepdims=True), 1e-300)
    return total


@functools.lru_cache(maxsize=256)
def _survivors(n_states, survival):
    sizes = np.arange(n_states)
    return stats.binom.pmf(sizes, sizes[:, None], survival)


def _survivors_and_newcomers(n_states, survival, newcomers):
    arriving = np.triu(linalg.toeplitz(stats.poisson.pmf(np.arange(n_states), newcomers)))
    return _survivors(n_states, survival) @ arriving


def _arrivals(start, n_states, observe=stats.poisson.pmf):
    """The log-likelihood of immigration and death, for one series or for a row of each site's."""
    sizes = np.arange(n_states)

    def log_likelihood(counts, alpha, mu=0.5):
        moves = _survivors_and_newcomers(n_states, np.exp(-mu), -alpha / mu * np.expm1(-mu))
        return _forward(sizes == start, moves, observe(counts.T[..., None], sizes))

    return log_likelihood


def _with_extra_zeros(counts, sizes):
    return 0.3 * (counts == 0) + 0.7 * stats.poisson.pmf(counts, sizes)


def _births_and_deaths(counts, lam, mu):
    """Each individual's line is extinct, or geometric in size (Kendall 1948)."""
    growth = np.exp(lam - mu)
    extinct, ratio = np.array([mu, lam]) * (growth - 1) / (lam * growth - mu)
    before = np.append(3, counts[:-1])[:, None]
    lines = np.arange(1, max(counts.max(), 3) + 1)
    chances = stats.binom.pmf(lines, before, 1 - extinct)
    chances = np.sum(chances * stats.nbinom.pmf(counts[:, None] - lines, lines, 1 - ratio), axis=1)
    return np.log(np.where(counts == 0, extinct ** before[:, 0], chances)).sum()


def _cohort(counts, mu):
    return stats.binom.logpmf(counts, np.append(2000, counts[:-1]), np.exp(-mu)).sum()


def _ricker(counts, r, sigma):
    logs = np.linspace(-7, 3, 160)
    centres = np.log(r) + np.append(logs, 0) - np.exp(np.append(logs, 0))
    moves = stats.norm.pdf(logs, centres[:, None], sigma) * (logs[1] - logs[0])
    chances = stats.poisson.pmf(counts[:, None], np.exp(logs))
    opening = moves[-1] * chances[0]
    return np.log(opening.sum()) + _forward(opening / opening.sum(), moves[:-1], chances[1:])


def _gompertz(counts, r, sigma):
    factor = sigma * np.tril(np.exp(-r * np.abs(TIMES[:, None] - TIMES)))
    law = stats.multivariate_normal(cov=factor @ factor.T + 0.1**2 * np.eye(len(TIMES)))
    return law.logpdf(np.log(counts)) - np.log(counts).sum()


def _logistic(counts, r, capacity):
    return stats.poisson.logpmf(counts, capacity / (1 + (capacity - 1) * np.exp(-r * TIMES))).sum()


def _larvae(counts, hatch, death):
    shares = (np.exp(-hatch * TIMES) - np.exp(-death * TIMES)) / (death - hatch)
    return stats.poisson.logpmf(counts, 300 * shares).sum()


def _survival(counts, loss, arrivals):
    sizes = np.arange(60)
    moves = _survivors_and_newcomers(len(sizes), np.exp(-loss), arrivals)
    return _forward(sizes == 2, moves, stats.binom.pmf(counts[:, None], sizes, 0.5))


def _exact_survival(counts, arrivals):
    sizes = np.arange(200)
    moves = np.linalg.matrix_power(_survivors_and_newcomers(len(sizes), 0.97, arrivals), 16)
    return _forward(sizes == 40, moves, sizes == counts[:, None])


def _surviving(chance):
    def step(key, x, p, t):
        first, second = jax.random.split(key)
        survivors = jp.random.binomial(first, x["N"], chance(p))
        return {"N": survivors + jp.random.poisson(second, p["arrivals"])}

    return step


def _model(process, start, observe=dist.Poisson):
    return jp.Model(process, {"N": start}, lambda x, p: {"count": observe(x["N"])})


def _exactly(size):
    return size


_ARRIVALS = jp.Gillespie(jp.Network("0 -> N @ alpha\nN -> 0 @ mu * N"))
_LEVEL = _model(jp.Map(lambda x, p, t: dict(x)), "level", lambda n: dist.Normal(jnp.log(n), 0.3))
_HATCHING = jp.Model(
    jp.ODE(jp.Network("E -> L @ hatch * E\nL -> 0 @ death * L")),
    {"E": lambda x, p: 300 / p["hatch"], "L": 0},
    lambda x, p: {"count": dist.Poisson(x["L"])},
)

ZOO: dict[str, Any] = {
    "Logistic ODE": OneSeries(
        _model(jp.ODE(jp.Network("N -> 2 N @ r * N\nN -> 0 @ r * N^2 / K")), 1),
        {"r": (-0.3, 0.7), "K": (3.0, 1.0)},
        _logistic,
    ),
    "Two rates that can swap": OneSeries(
        _HATCHING, {"hatch": (-1.0, 0.6), "death": (-0.8, 0.6)}, _larvae
    ),
    "Gompertz map": OneSeries(
        jp.catalog.gompertz(),
        {"r": (-1.0, 0.7), "sigma": (-1.5, 0.5)},
        _gompertz,
        {"K": 1, "tau": 0.1},
    ),
    "Ricker map": OneSeries(
        jp.catalog.ricker(1.0), {"r": (1.2, 0.4), "sigma": (-1.0, 0.3)}, _ricker, {"phi": 1}
    ),
    "Few arrivals": OneSeries(
        _model(_ARRIVALS, 1), {"alpha": (-0.5, 0.8), "mu": (-0.7, 0.5)}, _arrivals(1, 60)
    ),
    "Many arrivals": OneSeries(
        _model(_ARRIVALS, 100), {"alpha": (4.0, 0.2)}, _arrivals(100, 400), {"mu": 0.5}
    ),
    "Arrivals with extra zeros": OneSeries(
        _model(_ARRIVALS, 30, lambda n: dist.ZeroInflatedPoisson(0.3, n)),
        {"alpha": (2.7, 0.4)},
        _arrivals(30, 250, _with_extra_zeros),
        {"mu": 0.5},
    ),
    "Births and deaths, counted exactly": OneSeries(
        _model(jp.Gillespie(jp.Network("N -> 2 N @ lam * N\nN -> 0 @ mu * N")), 3, _exactly),
        {"lam": (-1.8, 0.4), "mu": (-1.7, 0.5)},
        _births_and_deaths,
    ),
    "A large cohort, counted exactly": OneSeries(
        _model(jp.Gillespie(jp.Network("N -> 0 @ mu * N")), 2000, _exactly),
        {"mu": (-2.0, 0.1)},
        _cohort,
    ),
    "A `Simulator`, half seen": OneSeries(
        _model(
            jp.Simulator(_surviving(lambda p: jnp.exp(-p["loss"]))),
            2,
            lambda n: dist.Binomial(n, 0.5),
        ),
        {"loss": (-0.7, 0.5), "arrivals": (0.0, 0.7)},
        _survival,
    ),
    "A `Simulator`, counted exactly": OneSeries(
        _model(jp.Simulator(_surviving(lambda p: 0.97), 1 / 16), 40, _exactly),
        {"arrivals": (0.2, 0.25)},
        _exact_survival,
    ),
    "Sites that stay level": ManySites(
        _LEVEL,
        "level",
        (2.0, 0.5),
        0.5,
        lambda readings, level: stats.norm.logpdf(readings, np.log(level), 0.3).sum(axis=1),
    ),
    "Sites with random effects": RandomSites(_LEVEL),
    "Sites with few arrivals": ManySites(
        _model(_ARRIVALS, 1), "alpha", (0.0, 0.3), 0.3, _arrivals(1, 60), {"mu": 0.5}
    ),
    "Sites with many arrivals": ManySites(
        _model(_ARRIVALS, 250), "alpha", (4.8, 0.1), 0.1, _arrivals(250, 550), {"mu": 0.5}
    ),
}
