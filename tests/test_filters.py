import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from oracles import (
    SERIES_B,
    assert_mean,
    gompertz_kalman,
    hassell_quadrature,
    immigration_death_forward,
    map_quadrature,
)
from scipy import stats

import jaxpop as jp
from jaxpop.filters.resampling import SCHEMES, resample
from jaxpop.random.streams import Stream

ARRIVALS = jp.Gillespie(jp.Network("0 -> N @ alpha\nN -> 0 @ mu * N"))
COUNTED = jp.Model(ARRIVALS, {"N": 4}, lambda x, p: {"count": dist.Poisson(x["N"])})
RATES = {"alpha": 3.0, "mu": 0.5}
TIMES, COUNTS = [0, 0.4, 1.7, 2, 3.5], [5, 3, np.nan, 8, 6]
GOMPERTZ = {"r": 0.2, "sigma": 0.15, "tau": 0.1, "K": 1.0}
BLOWFLY = {"a": 2.5, "b": 2500, "sigma": 0.77**2, "alpha": 0.8, "phi": 1}


def assert_near(run, expected, reference_error=0.0):
    assert abs(run.log_likelihood - expected) < 4 * np.hypot(run.standard_error, reference_error), (
        run
    )
    assert run.standard_error < 0.15


@pytest.fixture(scope="module")
def gompertz_data():
    y = np.array(
        jp.simulate(
            jax.random.key(1), jp.catalog.gompertz(), GOMPERTZ, np.arange(1, 31)
        ).observations["count"][0],
        float,
    )
    y[[6, 7]] = np.nan
    return y, jp.Counts({"count": y[~np.isnan(y)]}, np.arange(1, 31)[~np.isnan(y)])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased_and_never_picks_a_zero_weight(key, x64, scheme):
    weights = jnp.array([0, 0.3, 2.5, 0, 0.05, 1.0, 1.15, 0])
    ancestors = jax.jit(jax.vmap(lambda s: resample(s, weights, scheme)))(
        Stream.from_key(key).split((20_000,))
    )
    offspring = (np.asarray(ancestors)[:, :, None] == np.arange(8)).sum(axis=1)
    assert_mean(offspring, 8 * weights / 5)
    if scheme == "multinomial":
        assert_mean((offspring[:, 2] - 4) ** 2, 2)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_ancestors_stay_in_range_for_a_million_float32_weights(key, scheme):
    weights = jnp.exp(3 * jax.random.normal(key, (10**6,))).at[-1000:].set(0).at[:1000].set(0)
    ancestors = jax.jit(resample, static_argnums=2)(Stream.from_key(key), weights, scheme)
    assert weights[ancestors].min() > 0 and ancestors.max() < 10**6 - 1000
    assert abs(np.mean(ancestors < 500_000) - weights[:500_000].sum() / weights.sum()) < 2e-3


@pytest.mark.filterwarnings("ignore:The filter collapsed", "ignore:The log-likelihood is -inf")
@pytest.mark.parametrize(
    ("scheme", "threshold"), [(scheme, None) for scheme in SCHEMES] + [("systematic", 0.6)]
)
def test_eight_particles_are_unbiased_on_the_natural_scale(key, scheme, threshold):
    data = jp.Counts({"count": COUNTS}, TIMES)
    run = jp.particle_filter(
        key, COUNTED, RATES, data, 8, resampling=scheme, threshold=threshold, n_replicates=20_000
    )
    exact = immigration_death_forward(TIMES, COUNTS, 3, 0.5, 4, stats.poisson.pmf)
    assert_mean(np.exp(np.sum(run.contributions, axis=1) - exact), 1)


@pytest.mark.parametrize(
    ("law", "mass"),
    [
        (lambda n: n, lambda y, n: y == n),
        (lambda n: dist.Binomial(2 * n, 0.6), lambda y, n: stats.binom.pmf(y, 2 * n, 0.6)),
        (
            lambda n: dist.NegativeBinomial2(n, 3.0),
            lambda y, n: stats.nbinom.pmf(y, 3, 3 / (3 + n)),
        ),
        (lambda n: dist.Normal(n, 1.5), lambda y, n: stats.norm.pdf(y, n, 1.5)),
        (
            lambda n: dist.LogNormal(jnp.log(n), 0.3),
            lambda y, n: (n > 0) * stats.lognorm.pdf(y, 0.3, scale=np.fmax(n, 1)),
        ),
    ],
    ids=["exact", "binomial", "negative-binomial", "normal", "lognormal"],
)
def test_observation_models(key, law, mass):
    model, counts = COUNTED.replace(observe=lambda x, p: {"count": law(x["N"])}), [4, *COUNTS[1:]]
    run = jp.particle_filter(
        key, model, RATES, jp.Counts({"count": counts}, TIMES), 2000, n_replicates=20
    )
    assert_near(run, immigration_death_forward(TIMES, counts, 3, 0.5, 4, mass))


def test_batches_of_parameters_over_ragged_units_with_two_variables(key):
    model = COUNTED.replace(observe=lambda x, p: dict.fromkeys("ab", dist.Poisson(x["N"])))
    data = jp.Counts({"a": [[5, np.nan, 2], [7]], "b": [[4, 6, np.nan], [9]]}, [[1, 2, 2.5], [3]])
    alphas = np.array([[2.0, 3.0], [4.0, 5.0]])
    run = jp.particle_filter(key, model, {"alpha": alphas, "mu": 0.5}, data, 1000, n_replicates=20)
    assert run.ess.shape == run.mean["N"].shape == (2, 20, 2, 3)
    for row, (first, second) in enumerate(alphas):
        exact = immigration_death_forward(
            [1, 1, 2, 2.5], [5, 4, 6, 2], first, 0.5, 4, stats.poisson.pmf
        )
        exact += immigration_death_forward([3, 3], [7, 9], second, 0.5, 4, stats.poisson.pmf)
        assert abs(run.log_likelihood[row] - exact) < 4 * run.standard_error[row] < 0.1


def test_incidence_resets_at_each_count(key):
    model = jp.Model(
        jp.Gillespie(jp.Network("0 -> new @ 4")),
        {"new": 0},
        lambda x, p: {"y": x["new"]},
        reset=["new"],
    )
    run = jp.particle_filter(
        key, model, {}, jp.Counts({"y": [3, 9, 1]}, [1, 3, 3.5]), 2000, n_replicates=20
    )
    assert_near(run, stats.poisson.logpmf([3, 9, 1], [4, 8, 2]).sum())


def towards_the_count(x, p, t, counts):
    return {"N": dist.LogNormal(jnp.log(counts["count"]), 0.15)}


@pytest.mark.parametrize("proposal", ["bootstrap", "guided", towards_the_count])
def test_gompertz_against_kalman(key, gompertz_data, proposal):
    y, data = gompertz_data
    run = jp.particle_filter(
        key, jp.catalog.gompertz(), GOMPERTZ, data, 2000, proposal=proposal, n_replicates=20
    )
    exact, mean, sd = gompertz_kalman(y, 0.2, 0.15, 0.1)
    assert_near(run, exact)
    assert_mean(run.mean["N"][:, -1], np.exp(mean[-1] + sd[-1] ** 2 / 2))


@pytest.mark.filterwarnings("ignore:The filter collapsed")
def test_guiding_two_states_of_other_families(key):
    step = jp.Map(
        lambda x, p, t: {
            "A": dist.Gamma(3.0, 2.0),
            "B": dist.Normal(0.0, 1.0),
            "K": dist.Poisson(x["K"] + 50),
        }
    )
    model = jp.Model(
        step,
        {"A": 1, "B": 0, "K": 0},
        lambda x, p: {"sum": dist.Normal(x["A"] + x["B"], 0.4), "k": x["K"]},
    )
    run = jp.particle_filter(
        key,
        model,
        {},
        jp.Counts({"sum": [6.0], "k": [95]}, [1]),
        500,
        proposal="guided",
        n_replicates=2000,  # the guide is poor on this curved ridge, so rare weights are large
    )
    grid = np.linspace(0, 15, 3001)
    exact = np.trapezoid(
        stats.gamma.pdf(grid, 3, scale=0.5) * stats.norm.pdf(6, grid, np.hypot(1, 0.4)), grid
    )
    assert_near(run, np.log(exact) + stats.poisson.logpmf(95, 50))


def test_the_particle_gradient_matches_kalmans(key, gompertz_data):
    y, data = gompertz_data

    def estimate(point, key):
        params = dict(zip(("r", "sigma", "tau"), point, strict=True)) | {"K": 1.0}
        return jp.particle_filter(key, jp.catalog.gompertz(), params, data, 4000).log_likelihood

    point, gradient = np.array([0.3, 0.12, 0.13]), jax.jit(jax.grad(estimate))
    exact = [
        (gompertz_kalman(y, *(point + h))[0] - gompertz_kalman(y, *(point - h))[0]) / 2e-5
        for h in 1e-5 * np.eye(3)
    ]
    assert_mean([gradient(point, own) for own in jax.random.split(key, 60)], exact)


@pytest.mark.parametrize("method", ["ancestral", "backward"])
def test_smoothers_against_kalman(key, gompertz_data, method):
    y, data = gompertz_data
    _, mean, sd = (
        np.compress(~np.isnan(y), each) if np.ndim(each) else each
        for each in gompertz_kalman(y, 0.2, 0.15, 0.1)
    )
    found = jp.smooth(
        key,
        jp.catalog.gompertz(),
        GOMPERTZ,
        data,
        30_000 if method == "ancestral" else 3000,
        method=method,
        n_paths=1000,
    )
    error, expected = 4.5 * sd / np.sqrt(found.ess), np.exp(mean + sd**2 / 2)
    assert found.ess.min() > 100
    assert (np.abs(np.log(found.smoothing.mean("N") / expected)) < error).all()
    assert (np.abs(found.smoothing.sd("N") / expected - sd) < error).all()
    assert (
        np.abs(np.log(found.smoothing.quantile("N", 0.8)) - stats.norm.ppf(0.8, mean, sd))
        < 1.5 * error
    ).all()
    assert np.trapezoid(*found.filtering.density("N", 3)[::-1]) == pytest.approx(1, abs=0.01)


def test_probability_masses_and_forecasts(key):
    data, states = jp.Counts({"count": [9]}, [1.0]), np.arange(40)
    prior = np.convolve(
        stats.binom.pmf(states, 4, np.exp(-0.5)), stats.poisson.pmf(states, 6 * (1 - np.exp(-0.5)))
    )[:40]
    exact = prior * stats.poisson.pmf(9, states) / (prior @ stats.poisson.pmf(9, states))
    smoothed = jp.smooth(key, COUNTED, RATES, data, 50_000)
    values, masses = smoothed.filtering.mass("N", 1.0)
    np.testing.assert_allclose(
        masses, exact[values.astype(int)], atol=4 * (0.25 / smoothed.ess[0]) ** 0.5
    )
    assert jp.plots.marginal(smoothed, "N", 1.0, "mass").get_ylabel() == "Probability"
    later = jp.forecast(key, COUNTED, RATES, data, [3.0], 50_000).states["N"]
    assert later.mean() == pytest.approx(
        6 + (exact @ states - 6) * np.exp(-1), abs=4 * (8 / smoothed.ess[0]) ** 0.5
    )


def test_failures_are_told_apart_and_named(key):
    data = jp.Counts({"count": [[4, 3], [4, 77]]}, [0, 2], {"plot": ["a", "b"]})
    with pytest.warns(jp.JaxpopWarning, match=r"-inf.*time 2 in plot=b \(count = 77\)"):
        assert (
            jp.particle_filter(
                key, COUNTED.replace(observe=lambda x, p: {"count": x["N"]}), RATES, data
            ).log_likelihood
            == -np.inf
        )
    with pytest.warns(jp.JaxpopWarning, match="is NaN.*time 0 in plot=a.*own functions"):
        broken = COUNTED.replace(observe=lambda x, p: {"count": dist.Normal(x["N"], -p["mu"])})
        assert np.isnan(jp.particle_filter(key, broken, RATES, data).log_likelihood)
    with pytest.warns(jp.JaxpopWarning, match="ran out of event budget"):
        tight = COUNTED.replace(process=jp.Gillespie(ARRIVALS.network, max_events=14))
        assert 0 < jp.particle_filter(key, tight, RATES, data.select([0])).cut_paths[1] < 1000
    with pytest.raises(jp.JaxpopError, match="2.5 at time 1.*not a whole number"):
        jp.particle_filter(key, COUNTED, RATES, jp.Counts({"count": [2.5]}, [1]))


def test_new_values_and_keys_never_recompile(key):
    traces = []
    model = COUNTED.replace(
        observe=lambda x, p: traces.append(1) or {"count": dist.Poisson(x["N"])}
    )
    jp.particle_filter(key, model, RATES, jp.Counts({"count": COUNTS}, TIMES))
    before = len(traces)
    jp.particle_filter(
        jax.random.key(5),
        model,
        {"mu": np.float64(0.4), "alpha": 2},
        jp.Counts({"count": COUNTS[::-1]}, TIMES),
    )
    assert len(traces) == before


def test_lotka_volterra_reference(key, shared):
    data = jp.read_counts(
        shared("lotka_volterra/prey_40.csv"), "time", {"prey": "y"}, allow_negative=True
    )
    rates = {"birth": 0.5, "predation": 0.0025, "death": 0.3, "sigma": 10}
    assert_near(
        jp.particle_filter(key, jp.catalog.lotka_volterra(), rates, data, 4000, n_replicates=12),
        -173.77,
        0.03,
    )


@pytest.mark.parametrize(("leap", "expected"), [(False, -27.86), (True, -27.92)])
def test_mustard_reference(key, leap, expected):
    model = jp.catalog.mustard().replace(initial={"N": 5, "C": 6})
    model = model.replace(process=jp.TauLeap(model.process.network, 0.01)) if leap else model
    rates = {"lam": 1.7, "mu": 0.01, "alpha": 4, "tau": 4, "sigma2": 10}
    data = jp.Counts({"count": SERIES_B[1:]}, np.arange(1, 11))
    assert_near(
        jp.particle_filter(key, model, rates, data, 10_000, n_replicates=12), expected, 0.005
    )


def test_pomp_references(key, shared):
    ricker = jp.read_counts(shared("pomp/ricker.csv"), "time", "y")
    point = {"r": np.exp(3.8), "sigma": 0.3, "phi": 10}
    run = jp.particle_filter(key, jp.catalog.ricker(), point, ricker, 10_000, n_replicates=12)
    assert_near(run, -139.03, 0.05)
    assert_near(
        run, map_quadrature(ricker.values["count"][0], 7.0, lambda n: 3.8 + np.log(n) - n, 0.3, 10)
    )
    gompertz = jp.read_counts(shared("pomp/gompertz.csv"), "time", "Y")
    point = {"r": 0.1, "sigma": 0.1, "tau": 0.1, "K": 1}
    assert_near(
        jp.particle_filter(key, jp.catalog.gompertz(), point, gompertz, 10_000, n_replicates=12),
        36.0085,
    )


@pytest.mark.filterwarnings("ignore:The filter collapsed")
@pytest.mark.slow
def test_delay_model_reference(key, shared):
    table = pd.read_csv(shared("pomp/blowflies.csv"))
    model = jp.catalog.nicholson(np.interp(np.arange(15), table["day"], table["y"]))
    data = jp.Counts.from_frame(table[table["day"] > 14], time="day", count="y")
    point = {
        "P": 3.2838,
        "delta": 0.16073,
        "N0": 679.94,
        "sigmaP": 1.3512,
        "sigmad": 0.74677,
        "sigmay": 0.026649,
    }
    assert data.n_counts == 192
    assert jp.particle_filter(
        key, model, point, data, 5000, n_replicates=4
    ).log_likelihood == pytest.approx(-1467.5, abs=3)


@pytest.mark.parametrize(
    ("name", "alpha", "exact"),
    [("hassell", 0.8, -3122.716), ("maynard_smith_slatkin", 0.3, -3073.510)],
)
def test_two_hundred_guided_particles_get_the_blowflies_right(
    key, published_data, name, alpha, exact
):
    model, data = getattr(jp.catalog, name)(948.0, 2.0), jp.datasets.blowflies()
    run = jp.particle_filter(
        key, model, BLOWFLY | {"alpha": alpha}, data, 200, proposal="guided", n_replicates=40
    )
    assert_near(run, exact)
    assert np.sum(run.contributions, axis=1).std() < 0.3


def test_the_bootstrap_filter_warns_of_day_94(key, published_data):
    data = jp.datasets.blowflies()
    assert hassell_quadrature(data.values["count"][0], **BLOWFLY) == pytest.approx(
        -3122.716, abs=0.002
    )
    with pytest.warns(jp.JaxpopWarning, match=r"worst at time 94 .*5259.*proposal='guided'"):
        jp.particle_filter(key, jp.catalog.hassell(948.0, 2.0), BLOWFLY, data, 5000)
