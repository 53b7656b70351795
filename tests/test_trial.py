import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, init_to_value
from oracles import assert_posterior
from scipy import stats

import jaxpop as jp
from jaxpop.analysis.checks import shared_misfits
from jaxpop.cli.main import main
from jaxpop.inference.posterior import Posterior
from jaxpop.model.design import Design

FORMULA = "(Water + Nitrogen + Block)**2"
UNITS = {
    "Water": np.array(["low", "high"] * 4),
    "Block": np.repeat([1, 2, 10, 2], 2),
    "Dose": np.arange(8) ** 2 / 4,
}


@pytest.mark.parametrize(
    ("name", "likelihood", "allowed"),
    [
        ("lamesa_weeks_3_to_7", "joint", 0.15),
        pytest.param("simulated_trial", "joint", 0.15, marks=pytest.mark.slow),
        pytest.param("lamesa_weeks_3_to_7", "filter", 0.6, marks=pytest.mark.slow),
        ("simulated_trial", "filter", 0.25),
    ],
)
def test_the_command_reproduces_the_reference_posteriors(
    shared, tmp_path, capsys, name, likelihood, allowed
):
    command = [
        "fit",
        str(shared(f"cotton/{name}.csv")),
        "--model",
        "aphid",
        "--time",
        "Time",
        "--count",
        "Aphids",
    ]
    command += ["--effects", FORMULA, "--reference", "Water=Low", "--out", str(tmp_path)]
    assert main(command + ["--likelihood", "filter"] * (likelihood == "filter")) == 0
    ours = pd.read_csv(tmp_path / "summary.csv")
    reference = pd.read_csv(shared(f"cotton/{name}_posterior.csv"))
    assert list(ours) == ["parameter", "term", "mean", "sd", "q2.5", "q97.5", "ess", "r_hat"]
    both = ours.merge(reference, on=["parameter", "term"], suffixes=("", "_exact"))
    assert len(both) == 38
    assert ((both["mean"] - both["mean_exact"]).abs() < allowed * both["sd_exact"]).all()
    assert ((both["sd"] / both["sd_exact"] - 1).abs() < 0.1).all()
    assert both["ess"].min() >= 2000 and both["r_hat"].max() < 1.01
    fit, real = jp.load(tmp_path / "fit.nc"), name.startswith("lamesa")
    assert fit.diagnostics["divergences"] == 0 and fit.diagnostics["likelihood"] == likelihood
    assert ("far noisier" in capsys.readouterr().err) == real
    assert ("Does the model fit? No" in (tmp_path / "report.html").read_text()) == real
    if likelihood == "filter":
        assert fit.diagnostics["squared_residuals"] == pytest.approx(910 if real else 77, abs=1.5)
    assert len(pd.read_csv(tmp_path / "extra_aphids.csv")) == 18


def test_a_miss_that_all_plots_share_is_named():
    residual = np.random.default_rng(0).normal(0, 0.6, 108)
    table = pd.DataFrame({"variable": "count", "time": np.repeat([2, 3, 4, 5], 27)})
    assert not shared_misfits(table.assign(residual=residual))
    [message] = shared_misfits(table.assign(residual=residual + (table["time"] == 4)))
    assert "are too low for 'count' at time 4. " in message


def test_terms_levels_and_slopes():
    design = Design.build("water * Block + Dose", UNITS, {"Water": "LOW"})
    assert design.terms == (
        "Intercept",
        "Water[high]",
        "Block[2]",
        "Block[10]",
        "Dose",
        "Water[high]:Block[2]",
        "Water[high]:Block[10]",
    )
    np.testing.assert_allclose(
        design.matrix(UNITS, 8)[5], [1, 0, 1, 6.25 - UNITS["Dose"].mean(), 0, 1]
    )
    assert Design.build("num(Block)", UNITS, {}).terms == ("Intercept", "Block")
    assert (
        len(Design.build("Water:Block", UNITS, {}).terms)
        == len(Design.build("Block/Water", UNITS, {}).terms)
        == 6
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Water + C(Dose)", r"cannot identify 'Dose\[12.25\]'"),
        ("Watr", "Did you mean 'Water'"),
        ("Water - 1", "intercept"),
        ("Water + * Block", "Cannot read"),
        ("__import__('os').system('exit 3')", "Cannot read"),
        ("{1 / 0}", "Cannot read"),
        ("np.log(Dose)", "column of its own"),
        ("`1 / 0`", "no unit column"),
        ("(((Water + Block + Dose)**9)**9)**99", "Cannot read"),
    ],
)
def test_bad_formulas_are_refused_and_never_run(formula, message):
    with pytest.raises(jp.JaxpopError, match=message):
        Design.build(formula, UNITS, {})


# A state that stays at its parameter makes the model an ordinary regression, with a known
# posterior.
LEVEL = jp.Model(
    jp.Map(lambda x, p, t: dict(x)), {"x": "level"}, lambda x, p: {"y": dist.Normal(x["x"], 2.0)}
)
LOG_LEVEL = LEVEL.replace(observe=lambda x, p: {"y": dist.Normal(jax.numpy.log(x["x"]), 0.3)})
Y = np.array([9.0, 14, 8, 17, 12, 21, 15, 26])


def normal_posterior(matrix, y, noise, prior_precision):
    cov = np.linalg.inv(matrix.T @ np.linalg.solve(noise, matrix) + prior_precision)
    return cov @ matrix.T @ np.linalg.solve(noise, y), cov


def test_default_effects_are_flat_on_their_own_scale(key):
    priors = {"level": jp.Effects("Water + Dose", baseline=dist.Uniform(0.0, 1000.0))}
    fit = jp.nuts(key, LEVEL, priors, jp.Counts({"y": Y[:, None]}, [0], UNITS))
    matrix = np.column_stack(
        [np.ones(8), UNITS["Water"] == "low", UNITS["Dose"] - UNITS["Dose"].mean()]
    )
    mean, cov = normal_posterior(matrix, Y, 4 * np.eye(8), 0)
    assert_posterior(fit, mean, np.sqrt(np.diag(cov)))


def test_random_effects_and_leave_one_out_match_the_linear_mixed_model(key):
    effects = jp.Effects(
        "Water",
        link="log",
        baseline=dist.LogNormal(0.0, 5.0),
        random=["Block", "unit"],
        random_sd=dist.Uniform(0.1999, 0.2001),
    )
    data = jp.Counts({"y": np.log(Y)[:, None]}, [0], UNITS)
    fit = jp.nuts(key, LOG_LEVEL, {"level": effects}, data)
    matrix = np.column_stack([np.ones(8), UNITS["Water"] == "low"])
    noise = 0.13 * np.eye(8) + 0.04 * np.equal.outer(UNITS["Block"], UNITS["Block"])
    mean, cov = normal_posterior(matrix, np.log(Y), noise, np.diag([1 / 25, 1]))
    assert_posterior(fit, [*mean, 0.2, 0.2], [*np.sqrt(np.diag(cov)), *[0.0002 / 12**0.5] * 2])
    precision = np.linalg.inv(noise + matrix @ np.diag([25, 1]) @ matrix.T)
    exact = stats.norm.logpdf(
        precision @ np.log(Y) / np.diag(precision), scale=np.diag(precision) ** -0.5
    )
    with pytest.MonkeyPatch.context() as patch:
        for largest in (0.7, -np.inf):  # by importance sampling, then by refitting every unit
            patch.setattr("jaxpop.analysis.loo.LARGEST_K", largest)
            table = jp.loo(key, {"mixed": (LOG_LEVEL, fit, {"level": effects})})
            np.testing.assert_allclose(table.attrs["units"]["mixed"]["elpd"], exact, atol=0.15)


@pytest.mark.parametrize("shrinkage", ["normal", "horseshoe"])
def test_shrinkage_matches_importance_sampling(key, shrinkage):
    priors = {
        "level": jp.Effects(
            "Water", link="log", baseline=dist.LogNormal(2.5, 0.5), shrinkage=shrinkage
        )
    }
    fit = jp.nuts(
        key, LOG_LEVEL, priors, jp.Counts({"y": np.log(Y)[:, None]}, [0], UNITS), target_accept=0.95
    )
    rng, n = np.random.default_rng(0), 10**6
    scale = np.abs(
        rng.normal(0, 0.5, n)
        if shrinkage == "normal"
        else rng.normal(0, 0.2, n) * rng.standard_cauchy(n)
    )
    effect = rng.normal(size=n) * (scale if shrinkage == "normal" else scale / np.hypot(1, scale))
    means = rng.normal(2.5, 0.5, n)[:, None] + np.outer(effect, UNITS["Water"] == "low")
    exact = np.average(effect, weights=np.exp(-np.sum((np.log(Y) - means) ** 2, axis=1) / 0.18))
    row = fit.summary().iloc[1]
    assert abs(row["mean"] - exact) < 4 * row["sd"] / row["ess"] ** 0.5


@pytest.fixture(scope="module")
def six_plots():
    """The simulation study of Gillespie and Golightly (2010, section 4.1)."""
    units = {"Treatment": np.tile([1, 2, 3], 2), "Block": np.repeat([1, 2], 3)}
    rates = {
        "lam": 1.75 + 0.35 * (units["Treatment"] == 3),
        "mu": 0.00095 + 0.0004 * (units["Treatment"] == 2) - 0.0003 * (units["Block"] == 2),
    }
    model, key = jp.catalog.aphid(), jax.random.key(0)
    started = model.replace(initial={"N": dist.Poisson(28), "C": lambda x, p: x["N"]})
    data = jp.simulate(key, started, rates, [0, 1.14, 2.29, 3.57, 4.57], 6).counts(units=units)
    priors = dict.fromkeys(["lam", "mu"], jp.Effects("Treatment + Block"))
    return model, priors, data, jp.nuts(key, model, priors, data)


def assert_agree(one, other):
    error = np.sqrt(1 / one["ess"] + 1 / other["ess"])
    assert ((one["mean"] - other["mean"]).abs() < 4 * error * one["sd"]).all()
    assert ((one["sd"] / other["sd"] - 1).abs() < 4 * error).all()


@pytest.mark.slow
def test_the_papers_sampler_and_nuts_agree_and_recover_its_simulation_study(key, six_plots):
    model, priors, data, fit = six_plots
    table, papers = fit.summary(), jp.gibbs(key, model, priors, data, thin=25)
    assert_agree(table, papers.summary())
    truth = [1.75, 0, 0.35, 0, 0.00095, 0.0004, 0, -0.0003]
    assert ((table["mean"] - truth).abs() < 3 * table["sd"]).all()
    gaps = papers.states["C"].mean(axis=(0, 1)) - fit.states["C"].mean(axis=(0, 1))
    assert (np.abs(gaps) < 0.2 * fit.states["C"].std(axis=(0, 1))).all()


@pytest.mark.slow
def test_the_bridge_is_right_on_close_counts_and_says_when_it_sticks(key, six_plots):
    model, priors, data, _ = six_plots
    with pytest.warns(jp.JaxpopWarning) as caught:
        jp.gibbs(key, model, priors, data, latent_update="bridge", n_draws=50, n_warmup=25, thin=5)
    assert "almost never moved" in str(caught[0].message)
    close = jp.Counts({"count": [60, 71, 84, 95, 112]}, np.arange(5) / 10)
    priors = {"lam": dist.LogNormal(0.7, 0.3), "mu": dist.LogNormal(-5.0, 0.5)}
    assert_agree(
        jp.nuts(key, model, priors, close).summary(),
        jp.gibbs(key, model, priors, close, latent_update="bridge").summary(),
    )


@pytest.mark.slow
def test_the_same_defaults_work_in_days_and_for_tens_of_thousands(key, six_plots):
    model, priors, data, fit = six_plots
    in_days = jp.nuts(
        key, model, priors, jp.Counts(data.values, 7 * data.times + 180, data.units)
    ).summary()
    assert_agree(fit.summary(), in_days.assign(mean=7 * in_days["mean"], sd=7 * in_days["sd"]))
    started = model.replace(initial={"N": 500, "C": 500})
    large = jp.simulate(key, started, {"lam": 0.25, "mu": 3e-6}, 7 * data.times[0], 6).counts(
        units=data.units
    )
    assert large.values["count"].max() > 20_000
    table = jp.nuts(key, model, priors, large).summary()
    assert ((table["mean"] - [0.25, 0, 0, 0, 3e-6, 0, 0, 0]).abs() < 3.5 * table["sd"]).all()


@pytest.mark.slow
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
        draws = np.hstack([mcmc.get_samples()[name] for name in ("lam", "mu")])
    assert (np.abs(draws.mean(axis=0) - fit.summary()["mean"]) < 0.3 * fit.summary()["sd"]).all()


def test_outcomes_follow_the_closed_form_curve(key, six_plots):
    model, _, data, fit = six_plots
    result = jp.outcomes(key, model, fit, ["Treatment", "Block"], threshold=1000, n=100, n_plots=30)
    table = result.summary().set_index(["treatment", "outcome"])["mean"]
    times = np.linspace(0, 4.57, 400)
    rates = {name: fit.unit_params[name].mean(axis=(0, 1)) for name in ("lam", "mu")}
    start, peaks = data.values["count"][:, 0].mean(), []
    for unit in range(6):
        curve = jp.catalog.aphid_curve(times, rates["lam"][unit], rates["mu"][unit], start, start)[
            0
        ]
        row = table[data.label(unit)]
        expected = [curve.max(), times[curve.argmax()], np.trapezoid(curve, times)]
        np.testing.assert_allclose(
            row[["peak_size", "peak_time", "cumulative_load"]], expected, rtol=0.03
        )
        assert (row["passes_threshold"] > 0.5) == (curve.max() > 1000)
        peaks.append(curve.max())
    contrast = result.contrast("peak_size", {"Block": 2}, {"block": 1})
    assert contrast["q2.5"] < np.mean(peaks[3:]) - np.mean(peaks[:3]) < contrast["q97.5"]
    extra = jp.extra_over_baseline(key, model, fit, 8.0).median()
    finals = 2 * rates["lam"] / rates["mu"]
    np.testing.assert_allclose(extra, finals[[1, 2, 3]] - finals[0], rtol=0.08)


@pytest.mark.slow
def test_the_closure_check_passes_large_counts_and_flags_small_ones(key):
    model = jp.catalog.aphid()
    priors = {"lam": dist.LogNormal(0.0, 0.05), "mu": dist.LogNormal(-4.0, 0.05)}
    data = jp.Counts({"count": [[40, 36, 19], [1, 1, 1]]}, [0, 1, 2])
    with pytest.warns(jp.JaxpopWarning, match="1 of 2 units: 'unit 1"):
        table = jp.check_closure(key, model, jp.nuts(key, model, priors, data))
    assert table["matters"].tolist() == [False, True]


@pytest.mark.slow
def test_missing_visits_and_different_dates_for_each_plot(key):
    model = jp.catalog.aphid("poisson", immigration=True)
    truth, rng = {"lam": 1.5, "mu": 0.004, "alpha": 3.0}, np.random.default_rng(0)
    counts = np.array(
        jp.simulate(
            key, model.replace(initial={"N": 10, "C": 10}), truth, np.arange(25) / 4, 20
        ).observations["count"]
    )
    counts[:, 1:][rng.random((20, 24)) < 0.15] = np.nan
    visits = [
        np.sort([0, *rng.choice(np.arange(1, 25), 4 + plot % 3, replace=False)])
        for plot in range(20)
    ]
    data = jp.Counts(
        {"count": [row[v] for row, v in zip(counts, visits, strict=True)]},
        [v / 4 + plot % 2 for plot, v in enumerate(visits)],
    )
    fit = jp.nuts(key, model, jp.catalog.aphid_priors(data, "poisson", True), data)
    assert ((fit.summary()["mean"] - list(truth.values())).abs() < 3 * fit.summary()["sd"]).all()
    assert stats.kstest(jp.residuals(key, model, fit)["residual"], "norm").pvalue > 0.001


def test_a_count_after_an_exact_zero_is_named(key):
    data = jp.Counts({"count": [0, 1, 6, 18]}, [1, 2, 3, 4])
    with pytest.raises(jp.JaxpopError, match="1 at time 2.*impossible.*immigration"):
        jp.nuts(key, jp.catalog.aphid(), jp.catalog.aphid_priors(data), data)


@pytest.mark.slow
def test_all_seven_weeks_at_lamesa(key, published_data):
    from jaxpop.cli.demo import lamesa_model

    data = jp.datasets.lamesa()
    model, priors = lamesa_model(data)
    fit = jp.nuts(key, model, priors, data)
    assert fit.summary()["r_hat"].max() < 1.01 and fit.diagnostics["divergences"] == 0
    assert 0.8 <= jp.residuals(key, model, fit)["covered"].mean() <= 0.97


def test_a_large_trial_has_the_gradient_of_its_parts():
    trial, effects = jp.datasets.cotton_trial(jax.random.key(0)), jp.Effects("Water", link="log")
    with jax.enable_x64(True):
        gradients = []
        for copies in (1, 3):
            data = trial.select(np.tile(np.arange(27), copies))
            posterior = Posterior.build(
                jp.catalog.aphid(), {"lam": effects, "mu": 0.001}, data, "filter"
            )
            values = {"lam.baseline": 2.0, "lam.effects": np.array([0.1, -0.1])}
            gradient = jax.jit(jax.grad(lambda values, at: at.log_likelihoods(values).sum()))
            gradients.append(gradient(values, posterior)["lam.effects"] / copies)
        np.testing.assert_allclose(*gradients, rtol=1e-9)
