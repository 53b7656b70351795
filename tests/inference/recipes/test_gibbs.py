import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_agree

import jaxpop as jp


@pytest.mark.study
def test_the_papers_sampler_and_nuts_agree_and_recover_its_simulation_study(key, six_plots):
    model, priors, data, fit = six_plots
    table, papers = fit.summary(), jp.gibbs(key, model, priors, data, thin=100)
    assert_agree(table, papers.summary())
    assert papers.likelihood == fit.likelihood and fit.likelihood.name == "joint"
    truth = [1.75, 0, 0.35, 0, 0.00095, 0.0004, 0, -0.0003]
    assert ((table["mean"] - truth).abs() < 3 * table["sd"]).all()
    gaps = papers.states["C"].mean(axis=(0, 1)) - fit.states["C"].mean(axis=(0, 1))
    assert (np.abs(gaps) < 0.2 * fit.states["C"].std(axis=(0, 1))).all()


@pytest.mark.study
def test_the_bridge_is_right_on_close_counts_and_says_when_it_sticks(key, six_plots):
    model, priors, data, _ = six_plots
    with pytest.warns(jp.JaxpopWarning) as caught:
        jp.gibbs(key, model, priors, data, latent_update="bridge", n_draws=50, n_warmup=25, thin=5)
    assert "almost never moved" in str(caught[0].message)
    close = jp.Counts({"count": [60, 71, 84, 95, 112]}, np.arange(5) / 10)
    priors = {"lam": dist.LogNormal(0.7, 0.3), "mu": dist.LogNormal(-5.0, 0.5)}
    assert_agree(
        jp.nuts(key, model, priors, close, likelihood="joint").summary(),
        jp.gibbs(key, model, priors, close, latent_update="bridge").summary(),
    )


@pytest.mark.slow
def test_noisy_counts_fitted_as_exact_are_reported(key, six_plots):
    model, priors, data, _ = six_plots
    counts = data.values["count"] * np.random.default_rng(0).lognormal(0, 0.3, data.times.shape)
    with pytest.warns(jp.JaxpopWarning) as caught:
        fit = jp.gibbs(key, model, priors, data.with_values({"count": counts.round()}), n_draws=50)
    assert "far noisier than this model allows" in fit.warnings["model"][0]
    assert fit.warnings["model"][0] in [str(each.message) for each in caught]
