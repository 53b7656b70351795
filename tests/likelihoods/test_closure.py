import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_mean
from scipy import stats

import jaxpop as jp
from jaxpop.inference.posterior import Posterior
from jaxpop.likelihoods.gaussian.closure import Closure

ARRIVALS = jp.MomentClosure(jp.Network("0 -> N @ alpha"))
TIMES = np.array([1.0, 1.5, 4.0, 6.0])


@pytest.mark.slow
def test_a_linear_network_has_the_multivariate_normal_likelihood_and_gradient():
    model = jp.Model(
        ARRIVALS, {"N": dist.Normal(20, 3)}, lambda x, p: {"y": dist.Normal(2 * x["N"], 4.0)}
    )
    y = np.array([60, np.nan, 115, 170])
    data, seen = jp.Counts({"y": [y, y[:1]]}, [TIMES, TIMES[:1]]), ~np.isnan(y)

    def exact(alpha):
        cov = 4 * (9 + alpha * np.minimum.outer(TIMES, TIMES)) + 16 * np.eye(4)
        mean = 2 * (20 + alpha * TIMES)
        return stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)]).logpdf(
            y[seen]
        ) + stats.norm.logpdf(60, mean[0], cov[0, 0] ** 0.5)

    def ours(alpha):
        return jp.gaussian_filter(model, {"alpha": alpha}, data).log_likelihood

    assert ours(9.0) == pytest.approx(exact(9.0), abs=1e-3)
    assert jax.grad(ours)(9.0) == pytest.approx((exact(9.001) - exact(8.999)) / 0.002, rel=1e-3)


def test_poisson_counts_of_a_gamma_population_are_scored_exactly():
    model = jp.Model(
        ARRIVALS, {"N": dist.Gamma(2.0, 0.5)}, lambda x, p: {"y": dist.Poisson(x["N"])}
    )
    counts = np.array([0, 9, 2, 4])
    run = jp.gaussian_filter(model, {"alpha": 0.0}, jp.Counts({"y": counts}, TIMES))
    shapes, rates = 2 + np.cumsum([0, *counts[:-1]]), 0.5 + np.arange(4)
    np.testing.assert_allclose(
        run.contributions, stats.nbinom.logpmf(counts, shapes, rates / (rates + 1)), atol=1e-3
    )


@pytest.mark.parametrize(
    ("error", "noise"),
    [
        pytest.param("poisson", {}, marks=pytest.mark.slow),
        pytest.param("negative-binomial", {"cv": 0.2}, marks=pytest.mark.slow),
        ("lognormal", {"sigma": 0.2}),
    ],
)
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_away_from_zero_counting_errors_stay_close_to_the_particle_likelihood(key, error, noise):
    model = jp.catalog.aphid(error, immigration=True).replace(initial={"N": 12, "C": 12})
    params = {"lam": 1.5, "mu": 0.006, "alpha": 3.0} | noise
    data = jp.simulate(key, model, params, [1, 2, 3, 4, 5], 60).counts()
    particle = jp.particle_filter(key, model, params, data, 4000)
    gaps = jp.gaussian_filter(model, params, data).contributions - particle.contributions
    gaps = np.sum(np.asarray(gaps), axis=1, where=data.values["count"] >= 5)
    assert_mean(gaps, 0)
    # An approximation: few plots may reach the half log unit at which check_closure flags them.
    assert np.mean(np.abs(gaps) > 0.5) < 0.1


@pytest.mark.slow
def test_one_model_serves_both_precisions():
    process = jp.MomentClosure(jp.Network("0 -> N @ heat"))
    heat = {"heat": jp.Covariate([0, 1], [10, 30])}
    model = jp.Model(process, {"N": 0}, lambda x, p: {"y": dist.Normal(x["N"], 3)}, covariates=heat)
    data = jp.Counts({"y": [44]}, [2])
    for x64 in False, True:
        with jax.enable_x64(x64):
            found = jp.gaussian_filter(model, {}, data).log_likelihood
        assert float(found) == pytest.approx(stats.norm.logpdf(44, 40, 7), abs=1e-4)


def test_extinction_is_a_chance_and_a_return_from_it_is_named():
    model, rates = jp.catalog.aphid(), {"lam": 1.0, "mu": 0.05}
    run = jp.gaussian_filter(model, rates, jp.Counts({"count": [30, 5, 0, 0]}, [0, 1, 5, 6]))
    assert -1 < run.contributions[2] <= 0 == run.contributions[3]
    with pytest.warns(jp.JaxpopWarning, match="4 at time 6.*impossible.*immigration"):
        run = jp.gaussian_filter(model, rates, jp.Counts({"count": [30, 5, 0, 4]}, [0, 1, 5, 6]))
    assert run.log_likelihood == -np.inf


def test_a_plot_starts_at_its_first_real_count():
    model, rates = jp.catalog.aphid(), {"lam": 1.7, "mu": 0.001}
    late = jp.Counts({"count": [np.nan, 28, 190, 800]}, [9, 10, 11.14, 12.29])
    plain = jp.Counts({"count": [28, 190, 800]}, [0, 1.14, 2.29])
    scores = [float(jp.gaussian_filter(model, rates, d).log_likelihood) for d in (late, plain)]
    assert scores[0] == pytest.approx(scores[1], abs=1e-3)


@pytest.mark.slow
def test_a_large_trial_has_the_gradient_of_its_parts():
    def total(values, posterior):
        return posterior.likelihood.by_unit(None, posterior.point_of(values)).sum()

    trial, effects = jp.datasets.cotton_trial(jax.random.key(0)), jp.Effects("Water", link="log")
    with jax.enable_x64(True):
        gradients = []
        for copies in (1, 3):
            data = trial.select(np.tile(np.arange(27), copies))
            likelihood = Closure.build(jp.catalog.aphid(), data)
            posterior = Posterior.build(likelihood, {"lam": effects, "mu": 0.001}, data)
            values = {"lam.baseline": 2.0, "lam.effects": np.array([0.1, -0.1])}
            gradients.append(jax.jit(jax.grad(total))(values, posterior)["lam.effects"] / copies)
        np.testing.assert_allclose(*gradients, rtol=1e-9)
