"""Values that are known from the data, in each likelihood, method and prediction."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import counting_compilations
from oracles import assert_mean, assert_near, assert_posterior, grid_posterior
from scipy import stats
from survey_oracles import forward, kalman, season

import jaxpop as jp

TIMES, SIZE = np.arange(5.0), 70
NIGHTS = np.array([[3, 5, 1, 2, 4], [1, 1, 2, 5, 3.0]])
WARMTH = np.array([[1, 2, 0.5, 1, 9], [3, 0, 1, 2, 9.0]])
MOTHS = np.array([[4, 11, 3, 4, 9], [4, 5, 3, 9, 8.0]])
SURVEY = jp.Counts(
    {"count": MOTHS},
    TIMES,
    {"site": ["A", "B"], "n0": [4, 9]},
    {"Nights": NIGHTS, "Warmth": WARMTH},
)
TRAPPED = jp.Model(
    jp.Gillespie(jp.Network("0 -> N @ a * warmth\nN -> 0 @ 0.5 * N")),
    {"N": "n0"},
    lambda x, p: {"count": dist.Poisson(0.4 * p["effort"] * x["N"] + 0.1)},
)
KNOWN = {"n0": jp.Column("n0"), "effort": jp.Column("nights"), "warmth": jp.Column("Warmth")}
PRIORS = {"a": dist.Gamma(2.0, 0.5), **KNOWN}


def exact(a, warmth=WARMTH[:, :-1]):
    total, n, survival = 0.0, np.arange(SIZE), np.exp(-0.5)
    for site, n0 in enumerate([4, 9]):
        kernels = [season(2 * a * w * (1 - survival), survival, SIZE) for w in warmth[site]]
        chances = stats.poisson.pmf(MOTHS[site, :, None], 0.4 * NIGHTS[site, :, None] * n + 0.1)
        total += forward(np.eye(SIZE)[n0], [np.eye(SIZE), *kernels], chances)[0]
    return total


@pytest.fixture(scope="module")
def posterior():
    grid = np.linspace(0.1, 8, 120)
    return grid_posterior(
        grid, np.array([exact(a) for a in grid]) + stats.gamma.logpdf(grid, 2, scale=2)
    )


@pytest.mark.parametrize(
    ("warmth", "between"),
    [
        (jp.Column("Warmth"), WARMTH[:, :-1]),
        (jp.Column("Warmth", "since_last"), WARMTH[:, 1:]),
        (jp.Covariate(TIMES, {"B": WARMTH[1], "A": WARMTH[0]}), WARMTH[:, :-1]),
    ],
    ids=["step", "since_last", "by label"],
)
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_the_start_a_rate_and_the_count_each_read_a_column(key, warmth, between):
    params = {"a": 2.0, **KNOWN, "warmth": warmth}
    assert_near(
        jp.particle_filter(key, TRAPPED, params, SURVEY, n_replicates=16), exact(2, between)
    )


@pytest.mark.study
def test_bridges_and_the_master_equation_read_them_too(key):
    params = {"a": 2.0, **KNOWN}
    run = jp.particle_filter(key, TRAPPED, params, SURVEY, 300, proposal="guided", n_replicates=16)
    assert_near(run, exact(2))
    target = jp.log_density(TRAPPED, PRIORS, SURVEY, likelihood="master")
    prior = stats.gamma.logpdf(2, 2, scale=2) + np.log(2)
    assert target(target.unconstrain({"a": 2.0})) - prior == pytest.approx(exact(2), abs=2e-3)


@pytest.mark.parametrize("interpolation", ["step", "linear"])
@pytest.mark.slow
def test_equations_follow_each_units_own_table(interpolation):
    model = TRAPPED.replace(process=jp.ODE(jp.Network("0 -> N @ a * warmth")))
    params = {"a": 2.0, **KNOWN, "warmth": jp.Column("Warmth", interpolation)}
    gains = WARMTH[:, :-1] if interpolation == "step" else (WARMTH[:, :-1] + WARMTH[:, 1:]) / 2
    sizes = np.cumsum(np.c_[[4, 9], 2 * gains], axis=1)
    expected = stats.poisson.logpmf(MOTHS, 0.4 * NIGHTS * sizes + 0.1).sum()
    assert jp.gaussian_filter(model, params, SURVEY).log_likelihood == pytest.approx(expected, 1e-5)


@pytest.mark.study
def test_a_maps_step_reads_a_column_as_a_kalman_filter_does(key):
    model = jp.Model(
        jp.Map(lambda x, p, t: {"z": dist.Normal(p["b"] * x["z"] + p["warmth"], 1.0)}, dt=0.1),
        {"z": dist.Normal(4.0, 2.0)},
        lambda x, p: {"count": dist.Normal(x["z"], 2.0)},
    )
    data = jp.Counts({"count": MOTHS}, 0.1 * TIMES, covariates={"Warmth": WARMTH})
    one, warmth = np.ones((1, 1)), jp.Column("Warmth")
    passes = [
        kalman(y[:, None], 4 * one[0], 4 * one, w[:, None], 0.8 * one, one, 4 * one)
        for y, w in zip(MOTHS, WARMTH, strict=True)
    ]
    target = jp.log_density(model, {"b": dist.Uniform(0, 1), "warmth": warmth}, data)
    value = target(target.unconstrain({"b": 0.8})) - np.log(0.8 * 0.2)
    assert value == pytest.approx(passes[0][0] + passes[1][0], abs=1e-3)
    for method in "ancestral", "backward":
        found = jp.smooth(
            key, model, {"b": 0.8, "warmth": warmth}, data, 4000, method=method, unit=1
        )
        assert found.filtering.mean("z")[-1] == pytest.approx(passes[1][1][0], abs=0.12)


@pytest.mark.slow
def test_each_path_may_have_a_table_of_its_own(key):
    model = jp.Model(
        jp.ODE(jp.Network("0 -> N @ w")), {"N": 0}, covariates={"w": jp.Covariate(TIMES, WARMTH)}
    )
    np.testing.assert_allclose(jp.simulate(key, model, {}, [4], 2).states["N"], [[4.5], [6]], 1e-5)
    with pytest.raises(jp.JaxpopError, match="2 series.*3 units or paths"):
        jp.simulate(key, model, {}, [4], 3)
    with pytest.raises(jp.JaxpopError, match="no data"):
        jp.simulate(key, TRAPPED, {"a": 2.0, **KNOWN}, [1])


def test_new_values_in_a_column_compile_nothing(key):
    params, known = {"a": 2.0, **KNOWN}, {"Nights": NIGHTS + 1, "Warmth": WARMTH[::-1]}
    before = jp.particle_filter(key, TRAPPED, params, SURVEY, n_replicates=16)
    other = jp.Counts(SURVEY.values, TIMES, {"site": ["A", "B"], "n0": [5, 7]}, known)
    with counting_compilations() as compilations:
        after = jp.particle_filter(
            key, TRAPPED, {**params, "n0": jp.Column("n0")}, other, n_replicates=16
        )
    assert not compilations and after.log_likelihood != before.log_likelihood


@pytest.mark.slow
def test_a_gap_is_refused_with_its_row_only_where_it_is_needed(key):
    def filtered(count, nights, warmth):
        table = pd.DataFrame({"t": [0, 1, 2], "y": count, "Nights": nights, "Warmth": warmth})
        data = jp.read_counts(table, "t", "y", covariates=["Nights", "Warmth"])
        return jp.particle_filter(
            key, TRAPPED, {"a": 2, **KNOWN, "n0": 4}, data, 100
        ).log_likelihood

    whole = filtered([3, np.nan, 4], [1, 2, 3], [1, 2, 3])
    assert filtered([3, np.nan, 4], [1, np.nan, 3], [1, 2, np.nan]) == whole
    with pytest.raises(jp.JaxpopError, match="'Nights' is missing at time 1.*row 2.*'effort'"):
        filtered([3, 5, 4], [1, np.nan, 3], [1, 2, 3])
    with pytest.raises(jp.JaxpopError, match="'Warmth' is missing at time 1.*row 2"):
        filtered([3, np.nan, 4], [1, 2, 3], [1, np.nan, 3])


def test_slips_are_named(key):
    with pytest.raises(jp.JaxpopError, match="'Night'.*Did you mean 'Nights'.*covariates="):
        jp.fit(key, TRAPPED, PRIORS | {"effort": jp.Column("Night")}, SURVEY)
    with pytest.raises(jp.JaxpopError, match="'efort', which the model does not use"):
        jp.fit(key, TRAPPED, PRIORS | {"efort": jp.Column("Nights")}, SURVEY)
    with pytest.raises(jp.JaxpopError, match="starts before the first row of 'warmth'"):
        jp.log_density(TRAPPED.replace(t0=-1.0), PRIORS, SURVEY)


def test_each_repeat_count_may_have_its_own_effort():
    table = pd.DataFrame({"t": [1, 1, 2], "y": [3, 9, 4], "hours": [1, 2.5, 2]})
    data = jp.read_counts(table, "t", "y", covariates="hours", duplicates="replicates")
    model = jp.Model(
        jp.Map(lambda x, p, t: {"N": x["N"] * p["r"]}),
        {"N": 2},
        lambda x, p: {"count": dist.Poisson(p["hours"] * x["N"])},
    )
    found = jp.gaussian_filter(model, {"r": 1.5, "hours": jp.Column("hours")}, data)
    expected = stats.poisson.logpmf([3, 9, 4], [3, 7.5, 9]).sum()
    assert found.log_likelihood == pytest.approx(expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jp.fit, jp.pmmh, jp.smc2, jp.sir, jp.sis])
@pytest.mark.sweep(1)
def test_each_sampler(saved_fit, posterior, method):
    assert_posterior(saved_fit("trapped", method, TRAPPED, PRIORS, SURVEY), *posterior[1:])


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jp.nuts, jp.metropolis, jp.maximize, jp.gradient_ascent, jp.if2]
)
@pytest.mark.sweep(1)
def test_known_starts_and_efforts_in_each_method_for_equations(key, method):
    model = TRAPPED.replace(process=jp.ODE(TRAPPED.process.network))
    grid, sizes = np.linspace(0.002, 6, 3000), [np.tile([4.0, 9], (3000, 1))]
    for warmth in WARMTH.T[:-1]:
        sizes.append(np.exp(-0.5) * sizes[-1] - 2 * np.expm1(-0.5) * np.outer(grid, warmth))
    means = 0.4 * NIGHTS * np.stack(sizes, axis=-1) + 0.1
    scores = stats.poisson.logpmf(MOTHS, means).sum(axis=(1, 2))
    if method in (jp.nuts, jp.metropolis):
        expected = grid_posterior(grid, scores + stats.gamma.logpdf(grid, 2, scale=2))
        assert_posterior(method(key, model, PRIORS, SURVEY), *expected[1:])
        return
    best = method(key, model, {"a": (0.1, 2), **KNOWN}, SURVEY)
    assert best.log_likelihood == pytest.approx(scores.max(), abs=0.01)
    again = jp.gaussian_filter(model, best.params, SURVEY).log_likelihood
    assert again == pytest.approx(best.log_likelihood, abs=1e-3) and "a" in repr(best)


@pytest.mark.study
def test_a_saved_fit_predicts_and_is_checked_with_its_columns(key, saved_fit, tmp_path):
    fit = saved_fit("trapped", jp.fit, TRAPPED, PRIORS, SURVEY)
    predicted = jp.predict(key, TRAPPED, fit, n=4000).observations["count"]
    sizes = [np.array([4.0, 9])]
    for warmth in WARMTH.T[:-1]:
        sizes.append(np.exp(-0.5) * sizes[-1] - 2 * np.expm1(-0.5) * fit.draws["a"].mean() * warmth)
    assert_mean(predicted, 0.4 * NIGHTS * np.transpose(sizes) + 0.1)
    assert jp.residuals(key, TRAPPED, fit)["residual"].abs().max() < 3
    assert jp.check_closure(key, TRAPPED, fit)["gap"].abs().max() < 0.5
    assert (jp.outcomes(key, TRAPPED, fit).values["peak_size"][0, :, 1::2] >= 9).all()
    assert "no misfit" in jp.write_report(tmp_path / "report.html", fit, TRAPPED)
    assert jp.prior_predict(key, TRAPPED, PRIORS, SURVEY).states["N"][0, :, 0].tolist() == [4, 9]
    params = {"a": 2.0, **KNOWN}
    table = jp.likelihood_slice(key, TRAPPED, params, SURVEY, {"a": [1, 2]}, n_replicates=16)
    assert (
        np.abs(table["log_likelihood"] - [exact(1), exact(2)]) < 4 * table["standard_error"]
    ).all()
    with pytest.raises(jp.JaxpopError, match="given={'warmth': VALUE}"):
        jp.forecast(key, TRAPPED, params, SURVEY, [5])
    ahead = jp.forecast(key, TRAPPED, params, SURVEY, [5], given={"warmth": 1.0})
    assert jnp.isfinite(ahead.states["N"]).all()
