"""Each route of `jp.fit`, against a posterior that is known."""

import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import (
    ARRIVALS,
    DATA,
    EYAM,
    EYAM_POSTERIOR,
    EYAM_PRIORS,
    LOG_LEVEL,
    PLAGUE,
    PRIORS,
    UNITS,
    Y,
    exact_arrivals,
    normal_posterior,
)
from oracles import (
    MUSTARD,
    SERIES_A,
    assert_evidence,
    assert_mean,
    assert_posterior,
    assert_same,
    gompertz_posterior,
    grid_posterior,
    immigration_death_forward,
)
from scipy import special, stats

import jaxpop as jp
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.stages import correction, importance
from jaxpop.inference.stages.choice import ForUnits
from jaxpop.likelihoods.interface import TooLargeError
from jaxpop.likelihoods.master.likelihood import Master
from jaxpop.random.streams import Stream


def fit_with(settings, key, *arguments):
    return jp.fit(key, *arguments, plan=jp.plan(*arguments, settings=settings))


def assert_exact(fit, words, evidence, means, sds):
    assert fit.diagnostics["route"].startswith("Exact") and words in repr(fit)
    assert fit.converged and fit.likelihood.accuracy != "approximate"
    assert fit.summary()["ess"].min() >= fit.settings["ess"]
    assert_posterior(fit, means, sds)
    if evidence is not None:
        assert_evidence(fit, evidence)


def test_a_network_is_proposed_by_its_closure_and_weighed_exactly(key, tmp_path):
    fit = jp.fit(key, ARRIVALS, PRIORS, DATA)
    assert_exact(fit, "proposed by a moment closure", *exact_arrivals())
    fit.save(tmp_path / "fit.nc")
    assert_same(jp.load(tmp_path / "fit.nc"), fit)
    planned = [type(stage).__name__ for stage in jp.plan(ARRIVALS, PRIORS, DATA).stages]
    assert [(stage.name, stage.verdict) for stage in fit.plan] == [(k, "done") for k in planned]


def test_an_interrupted_fit_resumes_to_the_same_draws(key, tmp_path, monkeypatch):
    step, path = importance._Sampler.step, tmp_path / "run.npz"

    def interrupted(sampler, stream, state):
        if not sampler.candidate.posterior.is_approximate and state.done > 300:
            raise KeyboardInterrupt
        return step(sampler, stream, state)

    with monkeypatch.context() as patch, pytest.warns(jp.JaxpopWarning):
        patch.setattr(importance._Sampler, "step", interrupted)
        assert jp.fit(key, ARRIVALS, PRIORS, DATA, checkpoint=path).interrupted
    resumed = jp.fit(key, ARRIVALS, PRIORS, DATA, checkpoint=path, time_limit=1000)
    assert_same(resumed, jp.fit(key, ARRIVALS, PRIORS, DATA))
    with pytest.raises(jp.JaxpopError, match="other settings"):
        jp.fit(key, ARRIVALS, PRIORS, DATA, checkpoint=path, ess=500)


def test_unreliable_weights_give_way_to_chains(key):
    settings = {"largest_pareto_k": -np.inf, "harmless_weight": 0, "most_refits": 0}
    fit = fit_with(settings, key, ARRIVALS, PRIORS, DATA)
    assert_exact(fit, "Metropolis chains", *exact_arrivals())


def test_a_poor_approximation_is_tempered_to_the_exact_posterior(key):
    fit = fit_with({"large_gap": -np.inf, "affordable_search": 0}, key, ARRIVALS, PRIORS, DATA)
    assert "far and costly" in repr(fit.plan) and "from the widened approximation" in repr(fit.plan)
    assert_exact(fit, "proposed by tempering", *exact_arrivals())


@pytest.mark.slow
def test_a_master_equation_that_outgrows_its_limit_gives_way_to_particles(key, monkeypatch):
    adapted_to, calls = Master.adapted_to, itertools.count()

    def outgrown_once_chosen(*arguments, **_):
        if next(calls):
            raise TooLargeError
        return adapted_to(*arguments)

    monkeypatch.setattr(Master, "adapted_to", outgrown_once_chosen)
    monkeypatch.setattr(Master, "shaped", lambda *_: True)
    fit = fit_with({"worth_of_no_noise": 1e6}, key, ARRIVALS, PRIORS, DATA)
    assert_exact(fit, "filter", *exact_arrivals())
    assert "too_large" in [stage.verdict for stage in fit.plan]


@pytest.mark.slow
def test_a_cohort_with_few_deaths_has_its_binomial_posterior(key):
    model = jp.Model(
        jp.Gillespie(jp.Network("N -> 0 @ mu * N")), {"N": 100}, lambda x, p: {"count": x["N"]}
    )
    alive = 100 - np.searchsorted([7, 19, 20, 41, 55], np.arange(61), side="right")
    grid = np.linspace(1e-6, 0.01, 4000)
    scores = stats.binom.logpmf(alive[1:, None], alive[:-1, None], np.exp(-grid)).sum(axis=0)
    exact = grid_posterior(grid, scores + stats.lognorm.logpdf(grid, 2, scale=np.exp(-7)))
    data = jp.Counts({"count": alive[1:]}, np.arange(1, 61))
    fit = jp.fit(key, model, {"mu": dist.LogNormal(-7.0, 2.0)}, data)
    assert_exact(fit, "master equation", *exact)


@pytest.mark.study
def test_no_limit_of_the_master_equation_cuts_off_a_tail(key):
    model = jp.Model(
        jp.Gillespie(jp.Network("N -> 0 @ mu * N")), {"N": 20}, lambda x, p: {"count": x["N"]}
    )
    grid = np.linspace(0.005, 99.995, 10_000)
    exact = grid_posterior(grid, 20 * np.log1p(-np.exp(-grid)) - np.log(100))
    data = jp.Counts({"count": np.zeros(10)}, np.arange(1, 11))
    assert_exact(jp.fit(key, model, {"mu": dist.Uniform(0, 100)}, data), "master", *exact)


@pytest.mark.study
def test_extra_zeros_lead_the_closure_astray_but_not_the_fit(key):
    model = ARRIVALS.replace(
        initial={"N": 30}, observe=lambda x, p: {"count": dist.ZeroInflatedPoisson(0.3, x["N"])}
    )
    simulated = [
        26,
        21,
        34,
        31,
        24,
        41,
        25,
        23,
        25,
        24,
        0,
        36,
        0,
        0,
        27,
        27,
        37,
        43,
        0,
        44,
    ]  # at alpha = 15
    data = jp.Counts({"count": simulated}, np.arange(1, 21))
    grid, times, counts = np.linspace(8, 24, 60), data.times[0], data.values["count"][0]

    def observe(count, n):
        return 0.3 * (count == 0) + 0.7 * stats.poisson.pmf(count, n)

    scores = [immigration_death_forward(times, counts, a, 0.5, 30, observe, 100) for a in grid]
    exact = grid_posterior(grid, scores + stats.lognorm.logpdf(grid, 1, scale=np.exp(2.5)))
    fit = jp.fit(key, model, {"alpha": dist.LogNormal(2.5, 1.0), "mu": 0.5}, data)
    assert_exact(fit, "weighted", *exact)
    assert fit.diagnostics["gap_sd_ratio"] > 1.5


def test_two_modes_each_get_their_share(key):
    network = jp.Network("E -> L @ hatch * E\nL -> 0 @ death * L")
    model = jp.Model(
        jp.ODE(network), {"E": "n0", "L": 0}, lambda x, p: {"count": dist.Poisson(x["L"])}
    )
    times = np.arange(1, 13.0)

    def larvae(a, b):
        return a / (b - a) * (np.exp(-a * times) - np.exp(-b * times))

    counts = np.random.default_rng(0).poisson(1000 * larvae(0.8, 0.25))
    grids = np.linspace(-2, 0.4, 200), np.linspace(-2.003, 0.403, 201), np.linspace(6.3, 8.8, 200)
    a, b, n = np.meshgrid(*grids, indexing="ij", sparse=True)
    shares = larvae(np.exp(a)[..., None], np.exp(b)[..., None])
    lp = np.log(shares) @ counts + counts.sum() * n - shares.sum(axis=-1) * np.exp(n)
    lp += stats.norm.logpdf(a, -1) + stats.norm.logpdf(b, -1) + stats.norm.logpdf(n, 7.5)
    lp += np.log([grid[1] - grid[0] for grid in grids]).sum() - special.gammaln(counts + 1).sum()
    means, squares = (
        np.array([np.sum(special.softmax(lp) * np.exp(k * x)) for x in (a, b, n)]) for k in (1, 2)
    )
    priors = dict.fromkeys(["hatch", "death"], dist.LogNormal(-1.0, 1.0))
    data = jp.Counts({"count": counts}, times)
    fit = jp.fit(key, model, priors | {"n0": dist.LogNormal(7.5, 1.0)}, data)
    assert_exact(fit, "one path", special.logsumexp(lp), means, np.sqrt(squares - means**2))
    assert fit.states["L"].shape == (1, 4000, 1, 12)


@pytest.mark.study
def test_eyam(key):
    assert_exact(jp.fit(key, PLAGUE, EYAM_PRIORS, EYAM, ess=500), "", None, *EYAM_POSTERIOR)


@pytest.mark.study
def test_mustard(key):
    data = jp.Counts({"count": SERIES_A}, np.arange(11))
    fit = jp.fit(key, jp.catalog.mustard("stops"), jp.catalog.mustard_priors(), data)
    evidence, printed, sds = MUSTARD["A", "stops"]
    # The reference is rounded, and half of its last digit for mu is two Monte Carlo errors.
    rounding = np.array([0.01, 0.0001, 0.01, 0.01, 0.1]) / 2
    means = np.clip(fit.summary()["mean"], printed - rounding, printed + rounding)
    assert_exact(fit, "filter", evidence, means, sds)
    assert np.abs(fit.states["N"].mean(axis=(0, 1))[0] - SERIES_A).max() < 5


@pytest.mark.study
def test_gompertz_needs_no_particles(key, gompertz):
    data, _ = gompertz
    priors = dict.fromkeys(["r", "sigma", "tau"], dist.Uniform(0.01, 1)) | {"K": 1}
    fit = jp.fit(key, jp.catalog.gompertz(), priors, data)
    assert_exact(fit, "Kalman", None, *gompertz_posterior(data.values["count"][0]))


def test_a_simulator_has_no_approximation_to_lean_on(key):
    model = jp.Model(
        jp.Simulator(lambda key, x, p, t: {"N": jp.random.poisson(key, p["level"])}),
        {"N": 0},
        lambda x, p: {"count": dist.Binomial(x["N"], 0.5)},
    )
    counts, grid = np.array([0, 2, 0, 1, 4, 0]), np.linspace(1e-3, 12, 2000)
    scores = stats.poisson.logpmf(counts[:, None], grid / 2).sum(axis=0)
    exact = grid_posterior(grid, scores + stats.expon.logpdf(grid, scale=5))
    data = jp.Counts({"count": counts}, np.arange(1, 7))
    assert_exact(jp.fit(key, model, {"level": dist.Exponential(0.2)}, data), "tempering", *exact)


@pytest.fixture(scope="module")
def sparse_trial():
    """Twenty plots with few insects, and their posterior by quadrature over the master equation."""
    sprayed, times = np.tile([False, True], 10), np.arange(1, 5)
    rates = {"alpha": np.where(sprayed, 1.0, 3.0), "mu": 0.5}
    units = {"Spray": np.where(sprayed, "yes", "no")}
    data = jp.simulate(jax.random.key(1), ARRIVALS, rates, times, 20).counts(units=units)
    grid = np.linspace(-1.2, 1.8, 61)

    def scores(rows):
        return np.sum(
            [
                [
                    immigration_death_forward(times, row, a, 0.5, 4, stats.poisson.pmf, 40)
                    for a in np.exp(grid)
                ]
                for row in data.values["count"][rows]
            ],
            axis=0,
        )

    intercept, effect = np.broadcast_arrays(grid[:, None], grid - grid[:, None])
    lp = scores(~sprayed)[:, None] + scores(sprayed) + 2 * np.log(grid[1] - grid[0])
    lp += stats.norm.logpdf(intercept) + stats.t.logpdf(effect, 3, scale=2.5)
    weights, both = special.softmax(lp), np.array([intercept, effect])
    means = np.sum(weights * both, axis=(1, 2))
    sds = np.sqrt(np.sum(weights * both**2, axis=(1, 2)) - means**2)
    priors = {"alpha": jp.Effects("Spray", link="log", baseline=dist.LogNormal()), "mu": 0.5}
    return priors, data, (special.logsumexp(lp), means, sds)


@pytest.mark.slow
def test_a_trial_at_low_counts(key, sparse_trial):
    priors, data, exact = sparse_trial
    assert_exact(jp.fit(key, ARRIVALS, priors, data), "master equation", *exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "sampler"),
    [
        ({"most_coordinates_for_weights": 0}, "NUTS"),
        ({"affordable_weights": 0, "large_gap": np.inf}, "weighted draws"),
    ],
)
@pytest.mark.sweep(1)
def test_a_correction_for_each_plot_finds_the_same_posterior(
    key, sparse_trial, monkeypatch, settings, sampler
):
    """The routes of a large trial, here where the answer is known."""
    monkeypatch.setattr("jaxpop.likelihoods.master.likelihood.box_for", refuse)
    priors, data, (evidence, means, sds) = sparse_trial
    fit = fit_with(settings, key, ARRIVALS, priors, data)
    assert f"{sampler} on a moment closure, corrected for each unit" in repr(fit) and fit.converged
    table = fit.summary()
    error = 4 * np.sqrt(1 / table["ess"] + fit.diagnostics["correction_error"] ** 2)
    assert (abs(table["mean"] - means) < error * sds).all()
    assert (abs(table["sd"] / sds - 1) < error).all()
    assert_evidence(fit, evidence)


@pytest.mark.slow
def test_a_gap_that_is_too_rough_to_learn_gives_way_to_weights(key, sparse_trial, monkeypatch):
    monkeypatch.setattr("jaxpop.likelihoods.master.likelihood.box_for", refuse)
    settings = {"most_coordinates_for_weights": 0, "largest_misfit": -np.inf}
    fit = fit_with(settings, key, ARRIVALS, *sparse_trial[:2])
    assert "too rough" in repr(fit.plan)
    assert_exact(fit, "weighted by a", *sparse_trial[2])


def refuse(*_):
    raise jp.JaxpopError("too many states")


@pytest.mark.slow
def test_flat_effects_have_a_posterior_but_no_evidence(key):
    data = jp.Counts({"y": np.log(Y)[:, None]}, [1], units=UNITS)
    effects = jp.Effects(
        "Water", link="log", effects=dist.ImproperUniform(dist.constraints.real, (), ())
    )
    fit = jp.fit(key, LOG_LEVEL, {"level": effects}, data)
    matrix = np.column_stack([np.ones(8), UNITS["Water"] == "low"])
    mean, covariance = normal_posterior(matrix, np.log(Y), 0.09 * np.eye(8), 0)
    assert_exact(fit, "one path", None, mean, np.sqrt(np.diag(covariance)))
    assert fit.log_evidence is None


@pytest.mark.slow
def test_random_effects_have_the_evidence_of_their_normal_law(key):
    data = jp.Counts({"y": np.log(Y)[:, None]}, [1], units=UNITS)
    effects = jp.Effects(link="log", baseline=dist.LogNormal(2.0, 1.0), random=["unit"])
    fit = jp.fit(key, LOG_LEVEL, {"level": effects}, data)
    grid = np.linspace(0.002, 1.5, 375)
    laws = (stats.multivariate_normal([2] * 8, 1 + (0.09 + sd**2) * np.eye(8)) for sd in grid)
    scores = [law.logpdf(np.log(Y)) for law in laws] + stats.halfnorm.logpdf(grid, scale=0.3)
    evidence, mean, sd = grid_posterior(grid, scores)
    assert "NUTS" in repr(fit) and abs(fit.draws["level_sd"].mean() - mean) < 4 * sd / 1000**0.5
    assert_evidence(fit, evidence)


def test_bad_input_is_refused_before_any_work(key, monkeypatch):
    monkeypatch.setattr(Posterior, "score", None)
    with pytest.raises(jp.JaxpopError, match="time_limit must be a positive"):
        jp.fit(key, ARRIVALS, PRIORS, DATA, time_limit=0)
    with pytest.raises(jp.JaxpopError, match="ess must be a whole number"):
        jp.fit(key, ARRIVALS, PRIORS, DATA, ess=1e3)
    with pytest.raises(jp.JaxpopError, match="must be a NumPyro distribution"):
        jp.fit(key, ARRIVALS, PRIORS | {"alpha": (1, 2)}, DATA)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:.* transitions diverged")  # the standing holds them to a few
def test_the_correction_follows_the_plots_at_lamesa_into_their_tail(published_data, monkeypatch):
    """The closure lets a block's deaths vanish. Filters find that far less likely than it does."""
    from jaxpop.cli.demo import lamesa_model

    confirm, seen = correction.ConfirmCorrection.run, []
    monkeypatch.setattr(
        correction.ConfirmCorrection, "run", lambda *a: seen.append(a[-1]) or confirm(*a)
    )
    data = jp.datasets.lamesa()
    fit = jp.fit(jax.random.key(1), *lamesa_model(data), data, time_limit=3600)
    assert fit.standing is jp.Standing.EXACT
    assert np.mean(fit.unit_params["mu"] < 1e-4, axis=(0, 1)).max() < 0.015

    # Fresh filters weigh the draws, both of the longest 2.5% tail and of the whole posterior.
    sample, exact = seen[-1].sample, seen[-1].note(ForUnits).posterior
    deaths = np.log(fit.unit_params["mu"]).reshape(len(sample.draws), -1)
    lowest = np.argsort(deaths[:, stats.skew(deaths).argmin()])[: len(deaths) // 40]
    rng, stream = np.random.default_rng(0), Stream.from_key(jax.random.key(2))
    rows = np.concatenate([rng.choice(lowest, 64), rng.choice(len(deaths), 64)])
    corrected, u = sample.posterior.over_units(sample.posterior.unit_values(sample.draws[rows]))
    filters = [exact.score(stream.child(k), u).by_unit for k in range(12)]
    ratios = np.exp(filters - corrected.score(stream, u).by_unit).mean(axis=0).prod(axis=1)
    tail, whole = ratios.reshape(2, -1)
    assert 0.5 < tail.mean() / whole.mean() < 1.5
    assert whole.sum() ** 2 / np.sum(whole**2) > 0.75 * len(whole)


@pytest.mark.study
def test_a_correction_is_unbiased_for_a_rate_that_has_no_lower_bound(monkeypatch):
    """Ten plots share the rate, so what a polynomial misses in each adds up."""
    monkeypatch.setattr("jaxpop.likelihoods.master.likelihood.box_for", refuse)
    times, logs = np.arange(1, 5), np.linspace(-14, 1, 151)
    data = jp.simulate(jax.random.key(1), ARRIVALS, {"alpha": 0.1, "mu": 0.5}, times, 10).counts()
    lp = stats.norm.logpdf(logs, -2, 3) + [
        sum(
            immigration_death_forward(times, row, rate, 0.5, 4, stats.poisson.pmf, 30)
            for row in data.values["count"]
        )
        for rate in np.exp(logs)
    ]
    weights = special.softmax(lp)
    median = np.interp(0.5, weights.cumsum() - weights / 2, logs)
    priors = {"alpha": dist.LogNormal(-2.0, 3.0), "mu": 0.5}
    settings = {"affordable_weights": 0, "large_gap": np.inf}
    fits = [fit_with(settings, jax.random.key(k), ARRIVALS, priors, data) for k in range(20)]
    assert all("corrected for each unit" in repr(fit) for fit in fits)
    assert_mean([np.mean(np.log(fit.draws["alpha"]) < median) for fit in fits], 0.5)
