import numpy as np
import pytest
from oracles import assert_agree
from scipy import stats

import jaxpop as jp


@pytest.mark.study
def test_the_same_defaults_work_in_days_and_for_tens_of_thousands(key, six_plots):
    model, priors, data, fit = six_plots
    in_days = jp.nuts(
        key,
        model,
        priors,
        jp.Counts(data.values, 7 * data.times + 180, data.units),
        likelihood="joint",
    ).summary()
    assert_agree(fit.summary(), in_days.assign(mean=7 * in_days["mean"], sd=7 * in_days["sd"]))
    started = model.replace(initial={"N": 500, "C": 500})
    large = jp.simulate(key, started, {"lam": 0.25, "mu": 3e-6}, 7 * data.times[0], 6).counts(
        units=data.units
    )
    assert large.values["count"].max() > 20_000
    table = jp.nuts(key, model, priors, large, likelihood="joint").summary()
    assert ((table["mean"] - [0.25, 0, 0, 0, 3e-6, 0, 0, 0]).abs() < 3.5 * table["sd"]).all()


@pytest.mark.study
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


@pytest.mark.slow
def test_a_count_after_an_exact_zero_is_named(key):
    data = jp.Counts({"count": [0, 1, 6, 18]}, [1, 2, 3, 4])
    with pytest.raises(jp.JaxpopError, match="1 at time 2.*impossible.*immigration"):
        jp.nuts(key, jp.catalog.aphid(), jp.catalog.aphid_priors(data), data)


@pytest.mark.study
def test_all_seven_weeks_at_lamesa(key, published_data):
    from jaxpop.cli.demo import lamesa_model

    data = jp.datasets.lamesa()
    model, priors = lamesa_model(data)
    fit = jp.nuts(key, model, priors, data, likelihood="closure")
    assert fit.summary()["r_hat"].max() < 1.01 and fit.diagnostics["divergences"] == 0
    assert 0.8 <= jp.residuals(key, model, fit)["covered"].mean() <= 0.97
