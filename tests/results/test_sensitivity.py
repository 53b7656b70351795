"""Whether the priors decide, on Normal and Poisson models whose posteriors are known."""

import numpy as np
import numpyro.distributions as dist
import pytest
from cases import still
from scipy import integrate, stats

import jaxpop as jp


def fitted(key, prior, mean, n=4):
    """The counts alone put theta at `mean`, with the sd 1 / sqrt(n)."""
    counts = np.where(np.arange(100) < n, mean, np.nan)
    return jp.fit(key, still(1.0), {"theta": prior}, jp.Counts({"y": counts}, np.arange(100)))


@pytest.mark.parametrize(
    ("sd", "mean", "n", "diagnosis"),
    [
        (10.0, 3, 100, "the counts decide"),
        (0.5, 1, 4, "the priors matter"),
        (0.05, 0, 1, "the priors decide"),
    ],
)
def test_power_scaling_says_which_part_decides(key, sd, mean, n, diagnosis):
    fit = fitted(key, dist.Normal(0.0, sd), mean, n)
    assert fit.sensitivity()["diagnosis"].tolist() == [diagnosis]
    assert ("The priors" in repr(fit)) == (diagnosis != "the counts decide")
    theta = fit.draws["theta"]
    np.testing.assert_allclose(
        fit.sample_stats["log_prior"], stats.norm.logpdf(theta, 0, sd), atol=1e-6
    )
    np.testing.assert_allclose(
        fit.sample_stats["total_log_likelihood"], n * stats.norm.logpdf(theta, mean), atol=1e-6
    )


@pytest.mark.filterwarnings("ignore:The counts are far noisier")
@pytest.mark.parametrize(("sd", "mean", "n"), [(0.5, -3, 4), (0.1, -6, 1)])
def test_a_prior_that_the_counts_contradict_is_named_even_if_it_overrules_them(
    key, sd, mean, n, tmp_path
):
    with pytest.warns(jp.JaxpopWarning, match="prior of 'theta' conflicts.*much lower"):
        fitted(key, dist.Normal(0.0, sd), mean, n).save(tmp_path / "fit.nc")
    fit = jp.load(tmp_path / "fit.nc")
    assert fit.sensitivity()["diagnosis"].tolist() == ["conflict"] and fit.converged
    assert abs(fit.draws["theta"].mean() - mean * n / (n + sd**-2)) < 0.1 * sd


@pytest.mark.slow
@pytest.mark.parametrize(
    ("high", "diagnosis"), [(1.0, "at a bound"), (1000.0, "the counts decide")]
)
def test_a_bound_is_named_only_if_the_draws_pile_up_against_it(key, high, diagnosis):
    fit = fitted(key, dist.Uniform(0.0, high), 1.9, 100)
    assert fit.sensitivity()["diagnosis"].tolist() == [diagnosis]


@pytest.mark.slow
def test_the_default_prior_of_effects_does_not_hide_a_treatment_that_leaves_only_zeros(key):
    model = still(1.0).replace(observe=lambda x, p: {"y": dist.Poisson(x["x"])})
    data = jp.Counts({"y": [[380], [0]]}, [0], units={"Spray": ["none", "soap"]})
    fit = jp.fit(key, model, {"theta": jp.Effects("Spray", link="log")}, data)

    def density(effect):  # once the baseline, which is flat in logs, has been integrated out
        return stats.t.pdf(effect, 3, scale=2.5) * (1 + np.exp(effect)) ** -380.0

    limit = np.quantile(fit.draws["theta"][..., 1], 0.975)
    above, below = integrate.quad(density, limit, 0)[0], integrate.quad(density, -np.inf, limit)[0]
    assert np.exp(-limit) > 103 and abs(above / (above + below) - 0.025) < 4 * 0.156 / 1000**0.5
    assert "priors matter for 'theta Spray[soap]'" in repr(fit)
