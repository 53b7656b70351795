import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import (
    MUSTARD,
    SERIES_A,
    assert_posterior,
    gompertz_posterior,
    grid_posterior,
    immigration_death_forward,
)
from scipy import stats

import jaxpop as jp

ARRIVALS = jp.Model(
    jp.Gillespie(jp.Network("0 -> N @ alpha\nN -> 0 @ mu * N")),
    {"N": 4},
    lambda x, p: {"count": dist.Poisson(x["N"])},
)
PRIORS = {"alpha": dist.Gamma(2.0, 0.4), "mu": 0.5}
DATA = jp.Counts({"count": [5, 3, 9, 8, 6, 12]}, [0, 0.4, 1.7, 2, 3.5, 5])


def exact_arrivals(data=DATA):
    grid = np.linspace(0.02, 16, 250)
    scores = [
        immigration_death_forward(
            data.times[0], data.values["count"][0], a, 0.5, 4, stats.poisson.pmf
        )
        for a in grid
    ]
    return grid_posterior(grid, scores + stats.gamma.logpdf(grid, 2, scale=2.5))


def assert_evidence(fit, expected):
    assert abs(fit.log_evidence - expected) < 4 * fit.log_evidence_se < 0.5


@pytest.fixture(scope="module")
def arrivals_fit():
    return jp.smc2(jax.random.key(0), ARRIVALS, PRIORS, DATA)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("sir", {"n_particles": 1, "n_draws": 200_000}),
        ("sis", {"n_runs": 8}),
        ("pmmh", {}),
        ("pmmh", {"n_particles": 16}),
    ],
)
def test_particle_samplers_match_the_forward_algorithm(key, method, options):
    fit = getattr(jp, method)(key, ARRIVALS, PRIORS, DATA, **options)
    (evidence, mean, sd) = exact_arrivals()
    assert_posterior(fit, mean, sd)
    if method != "pmmh":
        assert_evidence(fit, evidence)
    if method == "sis":
        assert fit.history()["alpha"][2] == pytest.approx(
            exact_arrivals(DATA.select(until=1.7))[1], abs=0.05
        )


def test_smc2_carries_on_with_new_counts_from_a_saved_fit(key, tmp_path, arrivals_fit):
    evidence, mean, sd = exact_arrivals()
    jp.smc2(key, ARRIVALS, PRIORS, DATA.select(until=2)).save(tmp_path / "early.nc")
    early = jp.load(tmp_path / "early.nc")
    for fit in arrivals_fit, jp.smc2(key, ARRIVALS, PRIORS, DATA, earlier=early):
        assert_posterior(fit, mean, sd)
        assert_evidence(fit, evidence)
        assert len(fit.history()) == 6
    with pytest.raises(jp.JaxpopError, match="other counts"):
        jp.smc2(
            key,
            ARRIVALS,
            PRIORS,
            DATA.with_values({"count": DATA.values["count"] + 1}),
            earlier=early,
        )
    with pytest.raises(jp.JaxpopError, match="other model"):
        jp.smc2(key, ARRIVALS.replace(initial={"N": 5}), PRIORS, DATA, earlier=early)


def test_hidden_paths_have_the_smoothing_law(key, arrivals_fit):
    # The state at the third count, by weighting the forward algorithm with that state.
    grid, times, counts = np.linspace(0.05, 16, 120), DATA.times[0], DATA.values["count"][0]

    def total(power):
        def mass(count, states):
            return stats.poisson.pmf(count, states) * states ** (power * (count == 9))

        return np.exp(
            [immigration_death_forward(times, counts, a, 0.5, 4, mass) for a in grid]
        ) @ stats.gamma.pdf(grid, 2, scale=2.5)

    for fit in arrivals_fit, jp.pmmh(key, ARRIVALS, PRIORS, DATA):
        states = fit.states["N"][:, :, 0, 2]
        assert (
            abs(states.mean() - total(1) / total(0))
            < 4 * states.std() / fit.summary()["ess"][0] ** 0.5
        )


def test_bayes_factors(key, arrivals_fit):
    refined = jp.sir(key, ARRIVALS, PRIORS, DATA, draw_from=arrivals_fit, n_draws=4000)
    assert_evidence(refined, exact_arrivals()[0])
    pinned = jp.sir(
        key, ARRIVALS, PRIORS | {"alpha": dist.Uniform(1.999, 2.001)}, DATA, n_draws=4000
    )
    table = jp.bayes_factors({"pinned": pinned, "free": refined})
    exact = (
        immigration_death_forward(
            DATA.times[0], DATA.values["count"][0], 2, 0.5, 4, stats.poisson.pmf
        )
        - exact_arrivals()[0]
    )
    assert (
        abs(table["log_bayes_factor"]["pinned"] - exact)
        < 4 * table["log_bayes_factor_se"]["pinned"]
    )
    assert table["probability"]["pinned"] == pytest.approx(1 / (1 + np.exp(-exact)), rel=0.05)
    other = jp.sir(
        key, ARRIVALS, PRIORS, DATA.with_values({"count": DATA.values["count"] + 1}), n_draws=4000
    )
    with pytest.raises(jp.JaxpopError, match="different data"):
        jp.bayes_factors({"one": refined, "other": other})


@pytest.mark.parametrize("n", [50, 100, 150])
@pytest.mark.parametrize("method", ["metropolis", "nuts", "smc2"])
def test_logistic_growth_matches_quadrature(key, method, n):
    def curve(r):
        return 1 / (1 + 9 * np.exp(-np.multiply.outer(r, times)))

    times, grid = 0.0005 * np.arange(n), np.linspace(-5, 25, 6001)
    y = curve(10.0) + 0.01 * np.random.default_rng(3).normal(size=150)[:n]
    evidence, mean, sd = grid_posterior(
        grid, stats.norm.logpdf(y, curve(grid), 0.01).sum(axis=1) + stats.norm.logpdf(grid, 5, 10)
    )
    priors = {"r": dist.Normal(5.0, 10.0), "K": 1, "n0": 0.1, "sigma": 0.01}
    fit = getattr(jp, method)(key, jp.catalog.logistic(), priors, jp.Counts({"count": y}, times))
    assert_posterior(fit, mean, sd)
    if method == "smc2":
        assert_evidence(fit, evidence)


@pytest.mark.slow
def test_mustard_aphids_under_vague_priors(key):
    model, data = jp.catalog.mustard("stops"), jp.Counts({"count": SERIES_A}, np.arange(11))
    evidence, means, sds = MUSTARD["A", "stops"]
    sequential = jp.smc2(key, model, jp.catalog.mustard_priors(), data)
    assert sequential.log_evidence == pytest.approx(evidence, abs=0.3)
    assert sequential.diagnostics["cut_paths"] > 0 == sequential.diagnostics["cuts_that_mattered"]
    for fit in sequential, jp.pmmh(key, model, jp.catalog.mustard_priors(), data):
        assert (np.abs(fit.summary()["mean"] - means) < 0.2 * np.array(sds)).all()
    assert jp.predict(key, model, sequential).coverage(0.95) == 1


@pytest.mark.slow
def test_gompertz_reference_posterior(key, shared):
    priors = dict.fromkeys(["r", "sigma", "tau"], dist.Uniform(0.01, 1.0)) | {"K": 1}
    data = jp.read_counts(shared("pomp/gompertz.csv"), "time", "Y")
    means, sds = gompertz_posterior(data.values["count"][0])
    assert (np.abs(means - [0.052, 0.081, 0.114]) < 0.1 * sds).all()  # the chain of pomp's authors
    assert_posterior(jp.pmmh(key, jp.catalog.gompertz(), priors, data), means, sds)


def still(observe, initial="theta"):
    return jp.Model(
        jp.Map(lambda x, p, t: dict(x)), {"x": initial}, lambda x, p: {"y": observe(x["x"])}
    )


def test_the_thesis_importance_resampling_examples(key):
    normal = still(lambda x: dist.Normal(x, 1.0))
    fit = jp.sir(key, normal, {"theta": dist.Uniform(-6.0, 6.0)}, jp.Counts({"y": [0.0]}, [0]))
    assert_posterior(fit, 0, 1)
    assert_evidence(fit, -np.log(12))
    # The weights of an exponential proposal for a log-normal target have no variance, so only
    # the middle of the distribution is dependable.
    fit = jp.sir(
        key,
        normal,
        {"theta": dist.LogNormal()},
        jp.Counts({"y": [np.nan]}, [0]),
        draw_from={"theta": dist.Exponential()},
    )
    np.testing.assert_allclose(
        np.log(np.quantile(fit.draws["theta"], [0.25, 0.5])), [-0.674, 0], atol=0.1
    )


def test_the_thesis_sequential_example(key):
    model = jp.Model(
        jp.Map(lambda x, p, t: {"x": dist.Exponential(p["rate"])}),
        {"x": 0},
        lambda x, p: {"y": dist.Normal(x["x"], 1.0)},
    )
    y, grid = np.array([0.9, -0.4, 0.3, 1.6, 0.1]), np.linspace(0.005, 5.995, 600)
    evidence, mean, sd = grid_posterior(
        grid, stats.exponnorm.logpdf(y[:, None], 1 / grid).sum(axis=0) - np.log(6)
    )
    fit = jp.sis(
        key,
        model,
        {"rate": dist.Uniform(0.0, 6.0)},
        jp.Counts({"y": y}, np.arange(1, 6)),
        n_runs=8,
        jitter=0.02,
        shrinkage=False,
    )
    assert_posterior(fit, mean, sd)
    assert_evidence(fit, evidence)


@pytest.mark.filterwarnings("ignore::jaxpop.JaxpopWarning")
@pytest.mark.parametrize("method", [jp.sis, jp.sir])
def test_a_collapsed_sample_is_reported(key, method):
    fit = method(
        key,
        still(lambda x: dist.Normal(x, 0.01)),
        {"theta": dist.Normal(0.0, 10.0)},
        jp.Counts({"y": [3.0]}, [0]),
        n_draws=2000,
    )
    assert not fit.converged and "collapsed" in fit.warnings["sampler"][0]


@pytest.mark.filterwarnings("ignore::jaxpop.JaxpopWarning")
def test_cut_paths_and_invalid_draws_that_matter_are_reported(key):
    tight = ARRIVALS.replace(process=jp.Gillespie(ARRIVALS.process.network, max_events=12))
    fit = jp.smc2(key, tight, PRIORS | {"alpha": dist.Normal(3.0, 3.0)}, DATA, n_draws=32)
    assert "could have mattered" in str(fit.warnings) and "negative rate" in str(fit.warnings)


def test_bad_priors_and_impossible_counts_are_refused(key):
    with pytest.raises(jp.JaxpopError, match="must be a NumPyro distribution"):
        jp.pmmh(key, ARRIVALS, PRIORS | {"alpha": (1, 2)}, DATA)
    with pytest.raises(jp.JaxpopError, match="Every parameter is fixed"):
        jp.pmmh(key, ARRIVALS, {"alpha": 1, "mu": 1}, DATA)
    with pytest.raises(jp.JaxpopError, match="needs a process that runs a Network.*pmmh"):
        jp.nuts(
            key,
            jp.catalog.ricker(),
            {"r": dist.LogNormal(), "sigma": 1, "phi": 1},
            DATA.select(until=0),
        )
    with pytest.raises(jp.JaxpopError, match=r"None of the parameters.*time 0 .*count = 5"):
        jp.smc2(key, ARRIVALS.replace(initial={"N": 0}), PRIORS, DATA, n_draws=8)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (jp.nuts, {"n_draws": 100, "n_warmup": 50, "n_chains": 2}),
        pytest.param(
            jp.pmmh,
            {"n_draws": 400, "n_warmup": 100, "n_chains": 2, "n_particles": 64},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            jp.smc2, {"n_draws": 64, "n_runs": 2, "n_particles": 64}, marks=pytest.mark.slow
        ),
    ],
    ids=["nuts", "pmmh", "smc2"],
)
def test_calibration_ranks_are_uniform(key, method, options):
    model = ARRIVALS.replace(initial={"N": 40})
    priors = {"alpha": dist.LogNormal(jnp.log(30.0), 0.5), "mu": 0.5}
    result = jp.calibrate(key, method, model, priors, DATA, n=40, **options)
    assert result.n_failed == 0 and result.p_values["alpha"] > 0.001


def test_calibration_catches_a_biased_method(key):
    def biased(key, model, priors, data):
        return jp.sir(key, model, {"theta": dist.Normal(1.5, 1.0)}, data, n_draws=2000)

    result = jp.calibrate(
        key,
        biased,
        still(lambda x: dist.Normal(x, 1.0)),
        {"theta": dist.Normal()},
        jp.Counts({"y": [0.0]}, [0]),
        n=40,
    )
    assert result.p_values["theta"] < 0.001
    assert len(jp.plots.calibration(result)) == 1
