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
from scipy import interpolate, linalg, optimize, special, stats

import jaxpop as jp

TIMES = np.arange(1, 11)
TAIL = 0.025
N_SITES = 14  # each has a coefficient, so that there are too many to weigh


class Answer(NamedTuple):
    log_evidence: float
    means: np.ndarray
    sds: np.ndarray
    lows: Any = None  # the 2.5% quantiles, if they are known
    highs: Any = None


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
    tail: float  # as a share of its mass


#: A fit that is off by more is wrong. With 1,000 effective draws each is 3 to 5 standard errors.
WRONG = Errors(mean=0.15, sd=0.1, log_evidence=0.2, tail=0.5)


def errors_of(fit, draws, answer):
    beyond = [TAIL] if answer.lows is None else [draws < answer.lows, draws > answer.highs]
    return Errors(
        tail=np.max(np.abs(np.mean(np.atleast_2d(beyond), axis=1) / TAIL - 1)),
        mean=np.max(np.abs(draws.mean(axis=0) - answer.means) / answer.sds),
        sd=np.max(np.abs(draws.std(axis=0) / answer.sds - 1)),
        log_evidence=abs((fit.log_evidence or np.inf) - answer.log_evidence),
    )


def _described(values, weights):
    """The mean, sd and tails' quantiles of a law with these weights on an even grid."""
    weights = weights / weights.sum()
    mean = weights @ values
    fine = np.linspace(values[0], values[-1], max(len(values), 4001))
    logs = interpolate.Akima1DInterpolator(values, np.log(weights + 1e-300))(fine)
    shares = special.softmax(logs)
    ends = np.interp([TAIL, 1 - TAIL], shares.cumsum() - shares / 2, fine)
    return mean, np.sqrt(weights @ (values - mean) ** 2), *ends


def _on_a_grid(axes, lp):
    """The log evidence, and `_described` for each axis. `lp` has those axes, in order."""
    weights = special.softmax(lp)
    marginals = [
        np.moveaxis(weights, k, 0).reshape(len(axis), -1).sum(1) for k, axis in enumerate(axes)
    ]
    evidence = special.logsumexp(lp) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    return evidence, list(map(_described, axes, marginals))


def _answer(evidence, described):
    return Answer(evidence, *np.transpose(described))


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
            points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
            with np.errstate(all="ignore"):
                lp = np.array([self.log_likelihood(counts, *np.exp(u)) for u in points])
            lp = np.nan_to_num(lp, nan=-np.inf)
            lp += stats.norm.logpdf(points, centres, spreads).sum(axis=1)
            likely = points[lp > lp.max() - 12]
            widths = np.array([axis[1] - axis[0] for axis in axes])
            ranges = np.column_stack([likely.min(axis=0) - widths, likely.max(axis=0) + widths])
        return _answer(*_on_a_grid(axes, lp.reshape([n] * len(axes))))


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
        described, steps = [_described(grid, weights)], np.arange(len(grid))
        for joint in joints:
            shares = weights[:, None] * special.softmax(joint, axis=1)
            by_effect = np.bincount((steps - steps[:, None] + steps[-1]).ravel(), shares.ravel())
            described.append(_described(np.append(effects[:0:-1, 0], effects[0]), by_effect))
        return _answer(special.logsumexp(lp) + log_width, described)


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
        axes = np.linspace(-3, 7, 801), np.linspace(0.0005, 1.4995, 1500)
        level, sd = (table.ravel() for table in np.meshgrid(*axes, indexing="ij"))
        lp = stats.norm.logpdf(data.values["count"], level, np.hypot(sd, 0.3)).sum(axis=0)
        lp += stats.norm.logpdf(level, 2) + stats.halfnorm.logpdf(sd, scale=0.3)
        return _answer(*_on_a_grid(axes, lp.reshape(801, -1)))


@dataclasses.dataclass(frozen=True)
class SharedCourse:
    """Poisson counts, whose mean is each site's own level times a course that all sites share.

    The levels have Gamma priors, and so integrate out. That leaves a fine grid over the one or two
    parameters of the course, however many sites there are, and however many modes.
    """

    model: jp.Model
    #: For each of those parameters its prior, and the grid on which it is judged.
    shared: dict[str, tuple[dist.Distribution, np.ndarray]]
    course: Callable[..., np.ndarray]  # at the `times`, from a column of each parameter
    n_sites: int
    level: float  # the prior mean of each site's
    times: np.ndarray = dataclasses.field(default_factory=lambda: TIMES.astype(float))
    shape: float = 2.0

    @property
    def priors(self):
        levels = dist.Gamma(self.shape * np.ones(self.n_sites), self.shape / self.level)
        return {name: prior for name, (prior, _) in self.shared.items()} | {"n": levels}

    def _is_logged(self, name):
        return isinstance(self.shared[name][0], dist.LogNormal)

    def _log_prior(self, name, values):
        prior = self.shared[name][0]
        if isinstance(prior, dist.Uniform):
            return np.zeros_like(values) - np.log(prior.high - prior.low)
        return stats.norm.logpdf(values, prior.loc, prior.scale)

    def _means(self, judged):
        pairs = zip(self.shared, judged, strict=True)
        return self.course(*((np.exp(v) if self._is_logged(k) else v)[..., None] for k, v in pairs))

    def case(self, seed):
        rng = np.random.default_rng(seed)
        truth = [
            rng.choice(grid, p=special.softmax(self._log_prior(name, grid)))
            for name, (_, grid) in self.shared.items()
        ]
        levels = rng.gamma(self.shape, self.level / self.shape, self.n_sites)
        counts = rng.poisson(np.outer(levels, self._means(np.array(truth))))
        data = jp.Counts({"count": [counts.T]}, self.times)
        return Case(data, np.append(truth, np.log(levels)), jax.random.key(seed))

    def draws(self, fit):
        shared = [np.log(v) if self._is_logged(k) else v for k, v in fit.draws.items() if k != "n"]
        levels = np.log(fit.draws["n"].reshape(-1, self.n_sites))
        return np.column_stack([*map(np.ravel, shared), levels])

    def answer(self, data):
        counts = np.array([data.values[f"count[{k}]"][0] for k in range(self.n_sites)], float)
        axes = [grid for _, grid in self.shared.values()]
        judged = np.meshgrid(*axes, indexing="ij")
        means, rate = self._means(judged), self.shape / self.level
        shapes, log_rates = self.shape + counts.sum(axis=1), np.log(rate + means.sum(axis=-1))
        lp = np.log(means + 1e-300) @ counts.sum(axis=0) - shapes.sum() * log_rates
        lp += np.sum(
            special.gammaln(shapes) - special.gammaln(self.shape) + self.shape * np.log(rate)
        )
        lp += sum(map(self._log_prior, self.shared, judged)) - special.gammaln(counts + 1).sum()
        evidence, described = _on_a_grid(axes, lp)
        # A level's log is that of a Gamma less the log of its rate, which is binned to save time.
        is_likely = lp > lp.max() - 25
        weights, log_rates = special.softmax(lp[is_likely]), log_rates[is_likely]
        masses, edges = np.histogram(log_rates, 2000, weights=weights)
        middles, mean = (edges[1:] + edges[:-1]) / 2, weights @ log_rates
        for shape in shapes:

            def excess(value, share, shape=shape):
                return masses @ special.gammainc(shape, np.exp(value + middles)) - share

            sd = np.sqrt(special.polygamma(1, shape) + weights @ (log_rates - mean) ** 2)
            ends = (optimize.brentq(excess, -40, 40, (share,)) for share in (TAIL, 1 - TAIL))
            described.append((special.digamma(shape) - mean, sd, *ends))
        return _answer(evidence, described)


@dataclasses.dataclass(frozen=True)
class RareArrivals:
    """A few arrivals among many sites, counted exactly. Their rate has a Gamma posterior."""

    model: jp.Model
    n_sites: int
    rate: float  # of the prior, which is exponential

    @property
    def priors(self):
        return {"alpha": dist.Exponential(self.rate)}

    def case(self, seed):
        rng = np.random.default_rng(seed)
        truth = rng.exponential(1 / self.rate)
        counts = rng.poisson(truth, (self.n_sites, 4)).cumsum(axis=1)
        return Case(jp.Counts({"count": counts}, TIMES[:4]), np.log([truth]), jax.random.key(seed))

    def draws(self, fit):
        return np.log(fit.draws["alpha"].reshape(-1, 1))

    def answer(self, data):
        new = np.diff(data.values["count"], prepend=0)
        shape, rate = 1 + new.sum(), self.rate + new.size
        evidence = np.log(self.rate) + special.gammaln(shape) - shape * np.log(rate)
        ends = np.log(stats.gamma.ppf([TAIL, 1 - TAIL], shape, scale=1 / rate))
        mean, sd = special.digamma(shape) - np.log(rate), np.sqrt(special.polygamma(1, shape))
        return _answer(evidence - special.gammaln(new + 1).sum(), [(mean, sd, *ends)])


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


def _survival(counts, loss, arrivals):
    sizes = np.arange(60)
    moves = _survivors_and_newcomers(len(sizes), np.exp(-loss), arrivals)
    return _forward(sizes == 2, moves, stats.binom.pmf(counts[:, None], sizes, 0.5))


def _large_survival(counts, arrivals):
    sizes = np.arange(600)
    moves = np.linalg.matrix_power(_survivors_and_newcomers(len(sizes), 0.8, arrivals), 2)
    return _forward(sizes == 300, moves, stats.binom.pmf(counts[:, None], sizes, 0.9))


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


def _unreadable(key, x, p, t):
    step = _surviving(lambda p: jnp.exp(-p["loss"]))
    return jax.lax.cond(t >= 0, lambda: step(key, x, p, t), lambda: dict(x))


def _model(process, start, observe=dist.Poisson):
    return jp.Model(process, {"N": start}, lambda x, p: {"count": observe(x["N"])})


def _exactly(size):
    return size


_ARRIVALS = jp.Gillespie(jp.Network("0 -> N @ alpha\nN -> 0 @ mu * N"))
_LEVEL = _model(jp.Map(lambda x, p, t: dict(x)), "level", lambda n: dist.Normal(jnp.log(n), 0.3))
_HATCHING = jp.Model(
    jp.ODE(jp.Network("E -> L @ hatch * E\nL -> 0 @ death * L")),
    {"E": 1.0, "L": 0.0},
    lambda x, p: {"count": dist.Poisson(p["n"] * x["L"])},
)


def _larvae(n_sites, level, hatch, death):
    """Eggs hatch and larvae die. Swapping the two rates changes only the size of the curve."""
    shared = {
        name: (dist.LogNormal(centre, spread), centre + spread * np.linspace(-5.0, end, 900))
        for name, (centre, spread), end in [("hatch", hatch, 5.0), ("death", death, 5.003)]
    }

    def course(hatch, death):
        return hatch * (np.exp(-hatch * TIMES) - np.exp(-death * TIMES)) / (death - hatch)

    return SharedCourse(_HATCHING, shared, course, n_sites, level)


def _timed(course, prior, ends, n_sites, level, n_times):
    """A course with one parameter, `a`, written once for both NumPy and JAX."""
    model = jp.Model(
        jp.Map(lambda x, p, t: {"T": x["T"] + 1}),
        {"T": 0.0},
        lambda x, p: {"count": dist.Poisson(p["n"] * course(jnp, p["a"], x["T"]))},
    )
    edges, times = np.linspace(*ends, 24_001), np.arange(1.0, n_times + 1)
    shared = {"a": (prior, (edges[1:] + edges[:-1]) / 2)}
    return SharedCourse(model, shared, lambda a: course(np, a, times), n_sites, level, times)


def _folded_trend(n_sites, level):
    """The trend is a cubic in its parameter, and so has one to three roots."""

    def course(xp, a, t):
        return xp.exp(0.3 * xp.tanh((a**3 - 3 * a) / 4) * (t - 5))

    return _timed(course, dist.Normal(0.0, 1.2), (-6, 6), n_sites, level, 10)


def _change_point(n_sites, level):
    def course(xp, a, t):
        return xp.where(t > a, 1.5, 1.0)

    return _timed(course, dist.Uniform(0.0, 40.0), (0, 40), n_sites, level, 40)


def _cycle(n_sites, level):
    def course(xp, a, t):
        return 1 + 0.3 * xp.sin(2 * np.pi * t / a)

    return _timed(course, dist.Uniform(2.5, 20.0), (2.5, 20), n_sites, level, 40)


ZOO: dict[str, Any] = {
    "Logistic ODE": OneSeries(
        _model(jp.ODE(jp.Network("N -> 2 N @ r * N\nN -> 0 @ r * N^2 / K")), 1),
        {"r": (-0.3, 0.7), "K": (3.0, 1.0)},
        _logistic,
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
    "Steps with large numbers": OneSeries(
        _model(jp.Simulator(_surviving(lambda p: 0.8), 0.5), 300, lambda n: dist.Binomial(n, 0.9)),
        {"arrivals": (4.0, 0.1)},
        _large_survival,
    ),
    "A step that cannot be read": OneSeries(
        _model(jp.Simulator(_unreadable), 2, lambda n: dist.Binomial(n, 0.5)),
        {"loss": (-0.7, 0.5), "arrivals": (0.0, 0.7)},
        _survival,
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
    "Rare arrivals at 400 sites": RareArrivals(
        _model(jp.Gillespie(jp.Network("0 -> N @ alpha")), 0, _exactly), 400, 400.0
    ),
    **{
        f"Two rates that can swap, {n + 2} parameters": _larvae(
            n, 600 / n, (-0.9, 0.5), (-0.8, 0.5)
        )
        for n in (1, 10, 11, 58)
    },
    **{
        f"A rate with no upper bound, {n + 2} parameters": _larvae(
            n, 500 / n, (2.5, 2), (-1.6, 0.3)
        )
        for n in (1, 14)
    },
    **{f"Up to three modes, {n + 1} parameters": _folded_trend(n, 100 / n) for n in (1, 11, 39)},
    **{f"A change point, {n + 1} parameters": _change_point(n, 12 / n) for n in (1, 12, 29)},
    **{f"A cycle of unknown period, {n + 1} parameters": _cycle(n, 15 / n) for n in (1, 19)},
}
