import dataclasses

import numpy as np
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, GOMPERTZ, RATES, still
from scipy import linalg, stats

import jaxpop as jp
from jaxpop.likelihoods.kind import LikelihoodKind

BY_PARTICLES = LikelihoodKind("particles", "unbiased", (), False)
# A rank among 4,000 has an sd of at most 0.008. A filter's 4,000 share ancestors, which adds a bit.
RANK_ERROR = 0.04


def fit_at(params, data, likelihood=None):
    """A fit whose every draw is the same point."""
    draws = {name: np.full((1, 4), value, float) for name, value in params.items()}
    quiet = {"sampler": []}
    return jp.Fit("mine", data, params, {}, [0], draws, warnings=quiet, likelihood=likelihood)


def assert_ranks_between(table, below, up_to):
    ranks = stats.norm.cdf(table["residual"])
    assert (ranks > np.asarray(below) - RANK_ERROR).all()
    assert (ranks < np.asarray(up_to) + RANK_ERROR).all()


@pytest.mark.slow
def test_a_noiseless_fit_is_checked_against_its_own_observation_law(key):
    # A negative binomial with these moments would put a count of 20 at 0.79, and a zero under 0.05.
    model = still(1.0).replace(observe=lambda x, p: {"y": dist.ZeroInflatedPoisson(0.4, x["x"])})
    y = np.array([0, 12, 20, np.nan, 0, 27, 16])
    table = jp.residuals(key, model, fit_at({"theta": 20}, jp.Counts({"y": y}, np.arange(7))))
    y = y[~np.isnan(y)]
    assert_ranks_between(
        table, *((k >= 0) * (0.4 + 0.6 * stats.poisson.cdf(k, 20)) for k in (y - 1, y))
    )
    np.testing.assert_allclose(table["mean"], 12, rtol=1e-5)


@pytest.mark.slow
def test_a_guided_fit_has_the_residuals_of_the_kalman_filter(key, gompertz_data):
    y, data = gompertz_data
    table = jp.residuals(key, jp.catalog.gompertz(), fit_at(GOMPERTZ, data, BY_PARTICLES), n=32)
    mean, variance, keep, ranks = 0.0, 0.0, np.exp(-GOMPERTZ["r"]), []
    for seen in np.log(y):
        mean, variance = keep * mean, keep**2 * variance + GOMPERTZ["sigma"] ** 2
        if not np.isnan(seen):
            total = variance + GOMPERTZ["tau"] ** 2
            ranks.append(stats.norm.cdf(seen, mean, total**0.5))
            mean, variance = (
                mean + variance / total * (seen - mean),
                variance * (1 - variance / total),
            )
    assert_ranks_between(table, ranks, ranks)


@pytest.mark.slow
def test_a_simulated_network_has_the_residuals_of_the_forward_algorithm(key):
    y, sizes = np.array([[5, 0, 9, 8, 2, 12], [1, 2, 1, 7, 15, 6]]), np.arange(60)
    data = jp.Counts({"count": y}, np.arange(1, 7))
    table = jp.residuals(key, ARRIVALS, fit_at(RATES, data, BY_PARTICLES), n=32)
    rates = np.diag(np.full(59, RATES["alpha"]), 1) + np.diag(RATES["mu"] * sizes[1:], -1)
    step, bounds = linalg.expm(rates - np.diag(rates.sum(axis=1))), []
    for row in y:
        chances = 1.0 * (sizes == 4)
        for count in row:
            chances = chances @ step / chances.sum()
            bounds.append([chances @ stats.poisson.cdf(k, sizes) for k in (count - 1, count)])
            chances = chances * stats.poisson.pmf(count, sizes)
    assert_ranks_between(table, *np.transpose(bounds))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "likelihood"),
    [(jp.Gillespie, BY_PARTICLES), (jp.Gillespie, None), (jp.ODE, None)],
)
@pytest.mark.sweep(1)
def test_residuals_follow_the_window_of_each_reset_state(key, process, likelihood):
    model = jp.Model(
        process(jp.Network("0 -> C @ a\n0 -> D @ a")),
        {"C": 0, "D": 0},
        lambda x, p: {"cases": dist.Poisson(x["C"]), "deaths": dist.Poisson(x["D"])},
        reset={"C": 0.5, "D": "deaths"},
    )
    counts = {"cases": [9, 12, np.nan, 8], "deaths": [np.nan, 61, np.nan, 95]}
    fit = fit_at({"a": 20}, jp.Counts(counts, [2, 3, 4, 8]), likelihood)
    table = jp.residuals(key, model, fit, n=32)
    means = 20 * np.array([0.5, 0.5, 0.5, 3, 5])
    assert (np.abs(table["mean"] - means) < 4 * np.sqrt(means / 4000)).all()


@pytest.mark.study
def test_exact_counts_that_change_by_few_have_the_residuals_of_the_model_as_written(key):
    cohort = jp.Model(
        jp.Gillespie(jp.Network("N -> 0 @ mu * N")), {"N": 30}, lambda x, p: {"y": x["N"]}
    )

    def table_of(y):
        return jp.residuals(
            key, cohort, fit_at({"mu": 0.01}, jp.Counts({"y": y}, 1 + np.arange(5)))
        )

    # A rounded Normal would put two deaths at 3 sd, and the binomial puts them at 2.
    alive = np.array([30, 30, 28, 28, 27, 25])
    ranks = [stats.binom.cdf(k, alive[:-1], np.exp(-0.01)) for k in (alive[1:] - 1, alive[1:])]
    residual = table_of(alive[1:])["residual"]
    assert (residual > stats.norm.ppf(ranks[0]) - 0.3).all()
    assert (residual < stats.norm.ppf(ranks[1]) + 0.3).all()
    assert table_of([30, 29, 34, 28, 27])["residual"][2] > 3  # no path of the model rises


@pytest.mark.slow
def test_the_report_judges_one_series_but_not_a_failed_fit(tmp_path):
    noise, times = np.random.default_rng(0).normal(size=40), np.arange(40)

    def verdict(y, **changes):
        fit = dataclasses.replace(fit_at({"theta": 0}, jp.Counts({"y": y}, times)), **changes)
        said = jp.write_report(tmp_path / "report.html", fit, still(1.0), overwrite=True)
        assert said.partition("\n")[0] in (tmp_path / "report.html").read_text()
        return said

    assert "These checks found no misfit" in verdict(noise)
    # The same counts in another order have the same coverage.
    said = verdict(np.sort(noise))
    assert "fit? No." in said and "autocorrelation" in said and "rising trend" in said
    said = verdict(np.sort(noise), warnings={"sampler": [], "approximation": ["It is poor."]})
    assert "fit? Not judged." in said and "--model" not in said
    said = verdict(noise, warnings={}, sample_stats={"diverging": np.ones((1, 4), bool)})
    assert "fit? Not judged." in said and "no misfit" not in said


@pytest.mark.study
def test_the_closure_check_passes_large_counts_and_flags_small_ones(key):
    model = jp.catalog.aphid()
    priors = {"lam": dist.LogNormal(0.0, 0.05), "mu": dist.LogNormal(-4.0, 0.05)}
    data = jp.Counts({"count": [[40, 36, 19], [1, 1, 1]]}, [0, 1, 2])
    with pytest.warns(jp.JaxpopWarning, match="1 of 2 units: 'unit 1"):
        table = jp.check_closure(key, model, jp.nuts(key, model, priors, data, likelihood="joint"))
    assert table["matters"].tolist() == [False, True]
