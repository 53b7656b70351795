"""Guided filters of networks, against answers that need no simulation, or no guide."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, DATA, EYAM, EYAM_LOG_LIKELIHOOD, EYAM_POINT, PLAGUE, RATES
from oracles import SERIES_B, assert_near, immigration_death_forward
from scipy import stats

import jaxpop as jp


def bridged(model, params, data, n=256, n_replicates=32):
    return jp.particle_filter(
        jax.random.key(0), model, params, data, n, proposal="guided", n_replicates=n_replicates
    )


@pytest.mark.slow
def test_two_exact_counts_are_met_by_a_few_particles():
    assert_near(bridged(PLAGUE, EYAM_POINT, EYAM), EYAM_LOG_LIKELIHOOD)


@pytest.mark.slow
def test_rare_deaths_and_a_sudden_one_match_the_binomial():
    cohort = jp.Model(
        jp.Gillespie(jp.Network("N -> 0 @ mu * N")), {"N": 100}, lambda x, p: {"count": x["N"]}
    )
    counts, times = np.array([100, 99, 99, 99, 91, 91, 90]), np.array([1, 2, 3, 5, 6, 9, 10.0])
    exact = stats.binom.logpmf(
        counts, np.append(100, counts[:-1]), np.exp(-0.002 * np.diff(times, prepend=0))
    )
    assert_near(bridged(cohort, {"mu": 0.002}, jp.Counts({"count": counts}, times)), exact.sum())


@pytest.mark.slow
def test_precise_counts_with_a_gap_match_the_forward_algorithm():
    precise = ARRIVALS.replace(observe=lambda x, p: {"count": dist.Normal(x["N"], 0.2)})
    counts, times = np.array([4.1, 0.2, np.nan, 6.8, 6, 15.1]), DATA.times[0]
    exact = immigration_death_forward(
        times, counts, 3.0, 0.5, 4, lambda y, n: stats.norm.pdf(y, n, 0.2)
    )
    assert_near(bridged(precise, RATES, jp.Counts({"count": counts}, times)), exact)


@pytest.mark.slow
def test_a_switch_of_rates_matches_the_mustard_reference():
    model = jp.catalog.mustard("continues").replace(initial={"N": 5, "C": 6})
    point = {"lam": 1.7, "mu": 0.01, "alpha": 4, "tau": 4, "sigma2": 10}
    data = jp.Counts({"count": SERIES_B[1:]}, np.arange(1, 11))
    assert_near(bridged(model, point, data), -27.86, 0.01)


@pytest.mark.slow
def test_new_cases_since_the_last_count_match_the_poisson():
    model = jp.Model(
        jp.Gillespie(jp.Network("0 -> cases @ alpha * (1 + (t > 1.5))")),
        {"cases": 0},
        lambda x, p: {"count": x["cases"]},
        reset=("cases",),
    )
    counts = [0, 31, 4]
    data = jp.Counts({"count": counts}, [1, 2, 3])
    assert_near(bridged(model, {"alpha": 6}, data), stats.poisson.logpmf(counts, [6, 9, 12]).sum())


@pytest.mark.study
def test_leaps_keep_their_own_likelihood(key):
    model = jp.Model(
        jp.TauLeap(ARRIVALS.process.network, 0.5), {"N": 4}, lambda x, p: {"count": x["N"]}
    )
    data = jp.Counts({"count": [9, 2, 3, 11]}, [1, 2, 2.5, 4])
    plain = jp.particle_filter(key, model, RATES, data, 100_000, n_replicates=8)
    assert_near(bridged(model, RATES, data, 1024), plain.log_likelihood, plain.standard_error)


@pytest.mark.study
def test_thousands_of_aphids_counted_exactly_match_brute_force(key):
    model, point = jp.catalog.aphid(), {"lam": 1.75, "mu": 0.00095}
    started = model.replace(initial={"N": 28, "C": 28})
    plot = jp.simulate(key, started, point, [0, 1.14, 2.29, 3.57, 4.57]).counts()
    plain = jp.particle_filter(key, model, point, plot, 50_000, n_replicates=8)
    assert_near(bridged(model, point, plot), plain.log_likelihood, plain.standard_error)
