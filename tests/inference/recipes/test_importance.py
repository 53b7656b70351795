import numpy as np
import numpyro.distributions as dist
import pytest
from cases import still
from oracles import assert_evidence, assert_mean, assert_posterior, grid_posterior
from scipy import stats

import jaxpop as jp
from jaxpop.inference.algorithms.weights import resample_indices


@pytest.mark.slow
def test_the_thesis_importance_resampling_examples(key):
    normal = still(1.0)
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


@pytest.mark.slow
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
@pytest.mark.slow
def test_a_collapsed_sample_is_reported(key, method):
    fit = method(
        key,
        still(0.01),
        {"theta": dist.Normal(0.0, 10.0)},
        jp.Counts({"y": [3.0]}, [0]),
        n_draws=2000,
    )
    assert not fit.converged and "collapsed" in fit.warnings["sampler"][0]


@pytest.mark.parametrize("n", [3, 50])
def test_each_draw_is_resampled_as_often_as_its_weight_says(n):
    rng, shares = np.random.default_rng(0), np.array([0, 0.06, 0.5, 0, 0.01, 0.43, 0])
    with np.errstate(divide="ignore"):
        picks = [resample_indices(rng, np.log(shares) - 900, n) for _ in range(4000)]
    copies = np.array([np.bincount(each, minlength=7) for each in picks])
    assert_mean(copies, n * shares)
    assert (np.abs(copies - n * shares) < 1).all()
