"""Repeat counts, bounds and joint samples, each against the forward algorithm or a closed form."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_evidence, assert_mean, assert_near, assert_posterior, grid_posterior
from scipy import stats
from survey_oracles import detections, forward, season

import jaxpop as jp

SIZE, TIMES, SURVIVAL = 80, np.arange(1, 7), np.exp(-0.3)
N = np.arange(SIZE)
ARRIVALS = jp.Gillespie(jp.Network("0 -> N @ a\nN -> 0 @ 0.3 * N"))
SEEN = jp.Model(ARRIVALS, {"N": 20}, lambda x, p: {"count": dist.Binomial(x["N"], 0.7)})
CAUGHT = SEEN.replace(observe=lambda x, p: {"count": dist.Poisson(x["N"])})
NAN = np.nan
REPEATS = np.array(
    [[14, 12, 17], [15, NAN, NAN], [NAN] * 3, [11, 13, NAN], [16, 12, 13], [9, 14, 12]]
)
CELLS = [17, ">=20", ">20", "<15", "<=15", 19]
POISSON = stats.poisson(N)
CASES = {
    "repeats": (SEEN, jp.Counts({"count": REPEATS[None]}, TIMES), detections(REPEATS, 0.7, SIZE)),
    "bounds": (
        CAUGHT,
        jp.Counts({"count": CELLS}, TIMES),
        [
            POISSON.pmf(17),
            POISSON.sf(19),
            POISSON.sf(20),
            POISSON.cdf(14),
            POISSON.cdf(15),
            POISSON.pmf(19),
        ],
    ),
    "exact bounds": (
        SEEN.replace(observe=lambda x, p: {"count": x["N"]}),
        jp.Counts({"count": CELLS}, TIMES),
        [N == 17, N >= 20, N > 20, N < 15, N <= 15, N == 19],
    ),
}


def exact(a, chances):
    kernel = season(a / 0.3 * (1 - SURVIVAL), SURVIVAL, SIZE)
    return forward(np.eye(SIZE)[20], [kernel] * len(TIMES), chances)[0]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_filters_agree_with_the_forward_algorithm(key, case):
    model, data, chances = CASES[case]
    expected = exact(6, chances)
    assert_near(jp.particle_filter(key, model, {"a": 6}, data, 4000, n_replicates=16), expected)
    assert jp.gaussian_filter(model, {"a": 6}, data).log_likelihood == pytest.approx(
        expected, abs=0.6
    )


@pytest.mark.parametrize(
    "case", [k if k == "repeats" else pytest.param(k, marks=pytest.mark.study) for k in CASES]
)
@pytest.mark.study
def test_each_fit_agrees_with_it_too(key, case, tmp_path):
    model, data, chances = CASES[case]
    grid, priors = np.linspace(0.2, 14, 140), {"a": dist.Gamma(3.0, 0.5)}
    scores = np.array([exact(a, chances) for a in grid])
    evidence, *moments = grid_posterior(grid, scores + stats.gamma.logpdf(grid, 3, scale=2))
    run = jp.particle_filter(key, model, {"a": 6}, data, 500, proposal="guided", n_replicates=16)
    assert_near(run, exact(6, chances))
    fit = jp.fit(key, model, priors, data)
    assert_posterior(fit, *moments)
    assert_evidence(fit, evidence)
    assert len(jp.residuals(key, model, fit)) == data.n_counts
    assert jp.predict(key, model, fit).coverage() > 0.8
    assert "no misfit" in jp.write_report(tmp_path / "report.html", fit, model)


@pytest.mark.slow
def test_a_bound_on_a_gaussian_map_is_not_taken_for_a_kalman_filter(key):
    model = jp.Model(
        jp.Map(lambda x, p, t: {"z": dist.Normal(p["b"] * x["z"], 1.0)}),
        {"z": 1.0},
        lambda x, p: {"count": dist.Normal(x["z"], 0.5)},
    )
    data = jp.Counts({"count": [1.2, "<0"]}, [1, 2])
    mean, variance = 0.8 * (0.8 + 0.8 * (1.2 - 0.8)), 0.64 * 0.2 + 1.25
    expected = stats.norm.logpdf(1.2, 0.8, 1.25**0.5) + stats.norm.logcdf(0, mean, variance**0.5)
    assert jp.log_density(model, {"b": dist.Normal()}, data).likelihood.accuracy == "approximate"
    run = jp.particle_filter(key, model, {"b": 0.8}, data, 500, proposal="laplace", n_replicates=16)
    assert_near(run, expected)


def shares(x):
    return jnp.stack([x["A"], x["B"], x["C"]]) / (x["A"] + x["B"] + x["C"])


STAGES = jp.Model(
    jp.ODE(jp.Network("A -> B @ g * A\nB -> C @ g * B")),
    {"A": 200, "B": 0, "C": 0},
    lambda x, p: {"stages": dist.Multinomial(p["n"], shares(x))},
)
SAMPLES = np.array([[20, 0, 0], [16, 3, 1], [NAN] * 3, [6, 5, 4], [9, 11, 10]])
SAMPLED = jp.Counts(
    {"stages": SAMPLES[None]}, [0, 1, 2, 3, 5], covariates={"n": SAMPLES.sum(axis=1)}
)


@pytest.mark.slow
def test_a_multinomial_sample_whose_size_is_in_a_column(key):
    params = {"g": 0.2, "n": jp.Column("n")}
    t = SAMPLED.times[0, :, None]
    chances = np.c_[stats.poisson.pmf([0, 1], 0.2 * t), stats.poisson.sf(1, 0.2 * t)]
    expected = sum(
        stats.multinomial.logpmf(row, row.sum(), each)
        for row, each in zip(SAMPLES, chances, strict=True)
        if row.sum() > 0
    )
    assert jp.gaussian_filter(STAGES, params, SAMPLED).log_likelihood == pytest.approx(
        expected, 1e-4
    )
    drawn = jp.simulate(key, STAGES, {"g": 0.2, "n": 30}, [5], 4000).observations["stages"][:, 0]
    assert (drawn.sum(axis=1) == 30).all()
    assert_mean(drawn, 30 * chances[-1])


@pytest.mark.slow
def test_a_large_population_makes_the_closure_of_a_sample_exact(key):
    model = STAGES.replace(
        process=jp.Gillespie(STAGES.process.network), initial={"A": 1e6, "B": 0, "C": 0}
    )
    data = jp.Counts({"stages": [[[480, 360, 160]]]}, [3.5])
    chances = [*stats.poisson.pmf([0, 1], 0.7), stats.poisson.sf(1, 0.7)]
    expected = stats.multinomial.logpmf([480, 360, 160], 1000, chances)
    found = jp.gaussian_filter(model, {"g": 0.2, "n": 1000}, data).log_likelihood
    assert found == pytest.approx(expected, abs=0.05)


@pytest.mark.slow
def test_correlated_errors_are_scored_with_any_element_missing():
    cov = np.array([[2, 1, 0.5], [1, 3, -1], [0.5, -1, 2]])
    model = jp.Model(
        jp.Map(lambda x, p, t: {"N": p["r"] * x["N"]}),
        {"N": np.array([1.0, 2, 3])},
        lambda x, p: {"y": dist.MultivariateNormal(x["N"], cov)},
    )
    data = jp.Counts({"y": [[[1, 5, 7], [3, NAN, 10]]]}, [1, 2])
    expected = stats.multivariate_normal.logpdf([1, 5, 7], [2, 4, 6], cov)
    expected += stats.multivariate_normal.logpdf([3, 10], [4, 12], cov[::2, ::2])
    assert jp.gaussian_filter(model, {"r": 2}, data).log_likelihood == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize(
    ("model", "values", "message"),
    [
        (STAGES, {"stages": [[[1, NAN, 3]]]}, r"'stages\[1\]' is missing at time 1.*jointly"),
        (STAGES, {"stages": [[[1, ">1", 3]]]}, "jointly, so a bound"),
        (STAGES, {"stages": [[[1, 3]]]}, r"shape \(3,\), but.*shape \(2,\)"),
        (STAGES, {"stages": [4]}, r"shape \(3,\), but.*one number"),
        (CASES["exact bounds"][0], {"count": [[[3, 4]]]}, "without error, so repeat counts"),
    ],
)
def test_counts_that_do_not_fit_their_law_are_refused(key, model, values, message):
    with pytest.raises(jp.JaxpopError, match=message):
        jp.particle_filter(key, model, dict.fromkeys(model.parameters, 1), jp.Counts(values, [1]))


@pytest.mark.study
def test_repeat_counts_and_bounds_calibrate(key):
    data = jp.Counts({"count": [[[5, 7], [">=9", 6]]]}, [1, 2])
    found = jp.calibrate(key, jp.sir, SEEN, {"a": dist.Gamma(3.0, 0.5)}, data, n=60, n_draws=1000)
    assert found.p_values.min() > 0.001
