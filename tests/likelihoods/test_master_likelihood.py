import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import (
    ARRIVALS,
    DATA,
    EYAM,
    EYAM_LOG_LIKELIHOOD,
    EYAM_POINT,
    PLAGUE,
    PRIORS,
    RATES,
    exact_arrivals,
)
from oracles import assert_near, assert_posterior, immigration_death_forward
from scipy import stats

import jaxpop as jp
from jaxpop.likelihoods.interface import Point
from jaxpop.likelihoods.master.likelihood import Master
from jaxpop.likelihoods.truncation import TOLERANCE


@jax.jit
def scores_and_bounds(likelihood, p):
    trial = likelihood.trial(None, Point(p), False, None, None)
    return trial.by_unit, trial.truncation


def settled(model, data, p):
    likelihood = Master.build(model, data)
    while (bounds := np.asarray(scores_and_bounds(likelihood, p)[1])).sum() > TOLERANCE:
        likelihood = likelihood.widened(bounds)
    return likelihood, scores_and_bounds(likelihood, p)[0]


@pytest.mark.sweep(1)
def test_units_with_their_own_rates_match_the_matrix_exponential(x64):
    counts = np.array([[5, 3, 9, 8, 6, 12], [0, 0, np.nan, 1, 0, np.nan]])
    times, alpha = DATA.times[0], np.array([3.0, 0.2])
    likelihood = Master.build(ARRIVALS, jp.Counts({"count": counts}, times))
    assert likelihood.kind.accuracy == "exact"

    def exact(unit, alpha):
        seen = ~np.isnan(counts[unit])
        return immigration_death_forward(
            times[seen], counts[unit, seen], alpha, 0.5, 4, stats.poisson.pmf
        )

    scores = scores_and_bounds(likelihood, {"alpha": alpha, "mu": 0.5})[0]
    np.testing.assert_allclose(scores, [exact(0, 3.0), exact(1, 0.2)], atol=1e-8 if x64 else 1e-4)
    gradient = jax.grad(lambda a: likelihood.by_unit(None, Point({"alpha": a, "mu": 0.5})).sum())
    slopes = [(exact(k, a + 1e-5) - exact(k, a - 1e-5)) / 2e-5 for k, a in enumerate(alpha)]
    np.testing.assert_allclose(jax.jit(gradient)(alpha), slopes, rtol=1e-3)


@pytest.mark.slow
def test_eyam_needs_only_a_window_of_the_susceptible():
    with jax.enable_x64(True):
        likelihood, score = settled(PLAGUE, EYAM, EYAM_POINT)
    assert float(score[0]) == pytest.approx(EYAM_LOG_LIKELIHOOD, abs=1e-3)
    assert likelihood.box.axes == ("S", "I")
    assert likelihood.box.sizes[0] == 201 - 153 + 1


@pytest.mark.slow
def test_the_bound_covers_the_error_of_a_box_that_is_too_small():
    model = ARRIVALS.replace(observe=lambda x, p: {"count": dist.Poisson(0.1 * x["N"])})
    data, p = jp.Counts({"count": [4]}, [3.0]), {"alpha": 20.0, "mu": 0.5}
    exact = immigration_death_forward(
        [3.0], [4], 20, 0.5, 4, lambda y, n: stats.poisson.pmf(y, 0.1 * n), 120
    )
    with jax.enable_x64(True):
        score, bounds = scores_and_bounds(Master.build(model, data), p)
        assert 1 < exact - score[0] < bounds.sum()
        assert 0 <= exact - settled(model, data, p)[1][0] + 1e-9 < TOLERANCE


@pytest.mark.slow
def test_a_count_that_is_all_but_impossible_keeps_its_digits():
    model = jp.Model(jp.Gillespie(jp.Network("0 -> N @ a")), {"N": 0}, lambda x, p: {"y": x["N"]})
    with jax.enable_x64(True):
        score = scores_and_bounds(Master.build(model, jp.Counts({"y": [60]}, [1])), {"a": 0.5})[0]
    assert float(score[0]) == pytest.approx(stats.poisson.logpmf(60, 0.5), abs=1e-8)


@pytest.mark.parametrize(
    ("start", "line"), [(10, ""), (dist.Poisson(10.0), "when t >= 1.5 then B = floor(B / 2)")]
)
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_switches_culls_and_tallies_agree_with_the_bootstrap_filter(key, start, line):
    network = jp.Network(
        """
        A -> B + C @ k * A * (t >= tau)
        B -> A @ 0.1 * B * (A + B)
    """
        + line
    )
    model = jp.Model(
        jp.Gillespie(network),
        {"A": start, "B": 0, "C": 0},
        lambda x, p: {"cases": dist.Binomial(x["C"], 0.7), "y": dist.Normal(x["B"], 1.5)},
        reset={"C": 0.5},
    )
    data, p = (
        jp.Counts({"cases": [2, 1, 3], "y": [5.5, np.nan, 8]}, [1, 2, 3]),
        {"k": 0.8, "tau": 0.4},
    )
    with jax.enable_x64(True):
        likelihood, score = settled(model, data, p)
    assert ("B" in likelihood.box.axes) != (start == 10)
    assert_near(jp.particle_filter(key, model, p, data, 20_000, n_replicates=10), float(score[0]))


@pytest.mark.study
def test_nuts_and_the_log_density_widen_the_box_by_themselves(key):
    fit = jp.nuts(key, ARRIVALS, PRIORS, DATA, likelihood="master")
    assert_posterior(fit, *exact_arrivals()[1:])
    assert fit.diagnostics["truncation_error"] < TOLERANCE

    seldom_seen = ARRIVALS.replace(observe=lambda x, p: {"count": dist.Poisson(0.2 * x["N"])})
    target = jp.log_density(
        seldom_seen, PRIORS | {"alpha": dist.Uniform(1, 41)}, DATA, likelihood="master"
    )
    exact = immigration_death_forward(
        DATA.times[0],
        DATA.values["count"][0],
        21,
        RATES["mu"],
        4,
        lambda y, n: stats.poisson.pmf(y, 0.2 * n),
        150,
    )
    assert target(np.zeros(1)) == pytest.approx(exact + np.log(1 / 4), abs=2e-3)


def test_what_it_cannot_take_is_refused_with_the_cause(key):
    data = jp.Counts({"count": [4, 9]}, [0, 1])
    with pytest.raises(jp.JaxpopError, match="whole-number start for 'C'"):
        jp.nuts(key, jp.catalog.aphid(), jp.catalog.aphid_priors(data), data, likelihood="master")
    with pytest.raises(jp.JaxpopError, match="would need .* states of 'N'"):
        jp.nuts(key, ARRIVALS, PRIORS, jp.Counts({"count": [10**6]}, [1]), likelihood="master")
