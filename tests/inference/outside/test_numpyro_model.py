import warnings

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxpop as jp


@pytest.mark.study
def test_users_can_hand_the_model_to_numpyro(key, six_plots):
    model, priors, data, fit = six_plots
    with jax.enable_x64(True):
        theirs = jp.NumPyroModel(model, priors, data, likelihood="joint")
        mcmc = MCMC(
            NUTS(theirs, init_strategy=init_to_value(values=theirs.start)),
            num_warmup=400,
            num_samples=1000,
            progress_bar=False,
        )
        mcmc.run(key)
        target = jp.log_density(model, priors, data, likelihood="joint")
        with warnings.catch_warnings(action="ignore"):  # one short chain has a small effective size
            handed_back = target.to_fit(mcmc.get_samples())
        np.testing.assert_allclose(handed_back.draws["mu"][0], mcmc.get_samples()["mu"], atol=1e-12)
        assert handed_back.states["C"].shape == (1, 1000, 6, 5)
        assert "far from" not in str(handed_back.warnings)
        draws = np.hstack([mcmc.get_samples()[name] for name in ("lam", "mu")])
    assert (np.abs(draws.mean(axis=0) - fit.summary()["mean"]) < 0.3 * fit.summary()["sd"]).all()
