import dataclasses

import numpy as np
import numpyro.distributions as dist
import pytest
from cases import still
from scipy import optimize, stats
from scipy.special import logsumexp

import jaxpop as jp
from jaxpop.likelihoods.kind import LikelihoodKind

Y = np.array([1, 1, 0, 1, 1, 2, 1, 1, 1, 1, 1, 1])
SERIES = jp.Counts({"y": Y}, np.arange(12))
NORMAL = still(0.3)
POISSON = NORMAL.replace(observe=lambda x, p: {"y": dist.Poisson(x["x"])})
ROUNDED = NORMAL.replace(observe=lambda x, p: {"y": jp.Rounded(dist.Normal(x["x"], 0.3))})


def rounded_log_mass(y, mean, sd):
    return np.log(stats.norm.cdf(y + 0.5, mean, sd) - stats.norm.cdf(y - 0.5, mean, sd))


def maximum(densities, data=SERIES):
    kind = LikelihoodKind("noiseless", "exact", densities, True)
    figures = {"log_likelihood": -9.0, "standard_error": 0.0, "n_parameters": 1}
    extras = {"contributions": np.zeros(data.times.shape)}
    return jp.Maximum(
        "mine", data, {}, {}, [0], {}, diagnostics=figures, extras=extras, likelihood=kind
    )


@pytest.mark.slow
def test_bayes_factors_refuse_a_density_and_the_remedy_gives_the_exact_answer(key):
    fits = {
        name: jp.sir(key, model, {"theta": dist.Uniform(0.5, 1.5)}, SERIES, n_draws=4000)
        for name, model in {"poisson": POISSON, "normal": NORMAL, "rounded": ROUNDED}.items()
    }
    with pytest.raises(jp.JaxpopError, match="'poisson' scores 'y' by a prob.*'normal'.*Rounded"):
        jp.bayes_factors(fits)
    del fits["normal"]
    grid = np.linspace(0.5, 1.5, 1000)[:, None]
    exact = logsumexp(stats.poisson.logpmf(Y, grid).sum(axis=1))
    exact -= logsumexp(rounded_log_mass(Y, grid, 0.3).sum(axis=1))
    row = jp.bayes_factors(fits).loc["poisson"]
    assert row["log_bayes_factor"] == pytest.approx(exact, abs=4 * row["log_bayes_factor_se"])


@pytest.mark.parametrize("since", [None, 3])
def test_aic_refuses_a_density_in_any_variable_and_warns_of_an_unknown_measure(since):
    both = jp.Counts({"y": Y, "weight": Y + 0.25}, np.arange(12))
    mixed, dense = maximum(("weight",), both), maximum(("y", "weight"), both)
    assert len(jp.aic_table({"one": mixed, "other": mixed}, since=since)) == 2
    with pytest.raises(jp.JaxpopError, match="'mixed' scores 'y' by a probability mass"):
        jp.aic_table({"mixed": mixed, "dense": dense}, since=since)
    with pytest.warns(jp.JaxpopWarning, match="'old' did not record"):
        jp.aic_table({"mixed": mixed, "old": maximum(None, both)}, since=since)


def test_a_table_repeats_that_a_likelihood_was_a_poor_approximation():
    rough = dataclasses.replace(maximum(()), warnings={"approximation": ["It is poor."]})
    with pytest.warns(jp.JaxpopWarning, match="'rough' rests on a poor approximation"):
        jp.aic_table({"sound": maximum(()), "rough": rough})


def test_an_arma_baseline_takes_the_measure_of_the_models():
    def white_noise(densities):
        return jp.aic_table({"mine": maximum(densities)}, [(0, 0)])["log_likelihood"]["ARMA(0, 0)"]

    best = optimize.minimize(
        lambda u: -rounded_log_mass(Y, *u).sum(), [1, 0.4], method="Nelder-Mead"
    )
    assert white_noise(()) == pytest.approx(-best.fun, abs=1e-3)
    assert white_noise(("y",)) == pytest.approx(stats.norm.logpdf(Y, 1, Y.std()).sum(), abs=1e-3)


ARRIVING = jp.Model(
    jp.MomentClosure(jp.Network("0 -> N @ alpha")), {"N": 0}, lambda x, p: {"y": x["N"]}
)
COUNTED = ARRIVING.replace(observe=lambda x, p: {"y": dist.Poisson(x["N"])})


def by_closure(alpha, rises):
    data = jp.Counts({"y": np.cumsum(rises, axis=1)}, 1 + np.arange(rises.shape[1]))
    draws = {"alpha": alpha * np.random.default_rng(0).lognormal(0, 0.01, (1, 1000))}
    return jp.Fit("mine", data, {"alpha": dist.LogNormal()}, {}, [0], draws)


@pytest.mark.slow
def test_the_closures_density_passes_for_a_mass_only_where_it_is_wide(key):
    rises = np.random.default_rng(0).poisson(100, (3, 6))
    many, few = by_closure(100, rises), by_closure(0.1, np.tile([1, 0, 0, 0, 0, 0], (3, 1)))
    table = jp.loo(key, {"exact": (ARRIVING, many), "counted": (COUNTED, many)})
    # The Normal lacks the Poisson's skew, which is worth about 0.04 a count.
    assert table["elpd"]["exact"] == pytest.approx(stats.poisson.logpmf(rises, 100).sum(), abs=0.5)
    with pytest.raises(jp.JaxpopError, match="no stand-in.*pmmh"):
        jp.loo(key, {"exact": (ARRIVING, few), "counted": (COUNTED, few)})


@pytest.mark.slow
def test_a_saved_maximum_knows_whether_its_density_passes_for_a_mass(key, tmp_path):
    def compare(rises):
        data = jp.Counts({"y": np.cumsum(rises)}, 1 + np.arange(len(rises)))
        best = jp.gradient_ascent(key, ARRIVING, {"alpha": (0.1, 100)}, data, n_starts=2)
        best.save(tmp_path / "best.nc", overwrite=True)
        mass = dataclasses.replace(maximum((), data), settings=best.settings)
        return jp.aic_table({"closure": jp.load(tmp_path / "best.nc"), "mass": mass})

    assert len(compare([95, 104, 88, 110, 99, 101])) == 2
    with pytest.raises(jp.JaxpopError, match="no stand-in"):
        compare([1, 0, 0, 0, 0, 0])
