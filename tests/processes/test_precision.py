"""No answer depends on the float type, on where the clock starts, or on the order of the lines."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from oracles import assert_evidence, assert_follows, assert_mean, assert_posterior, grid_posterior
from scipy import stats

import jaxpop as jp

BILLION = 1e9
PROCESSES = {
    "Gillespie": jp.Gillespie,
    "TauLeap": lambda network: jp.TauLeap(network, 0.01),
    "Langevin": lambda network: jp.Langevin(network, 0.01),
    "ODE": jp.ODE,
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_a_shifted_clock_and_reordered_reactions_keep_the_law(seed):
    """Arrivals in a window, deaths and culls leave a Poisson number, and so do rare arrivals."""
    rng, n = np.random.default_rng(seed), 4000
    arrival, death, opens, kept = rng.uniform([20, 0.1, 0.2, 0.3], [60, 0.6, 1.5, 0.9])
    for shift in 0, BILLION:
        lines = [
            f"0 -> N @ {arrival} * (t >= {shift + opens})",
            f"N -> 0 @ {death} * N",
            "0 -> M @ 0.01",
        ]
        cull = f"every 1 from {shift + 2} then N = binomial(N, {kept})"
        network = jp.Network("\n".join([*rng.permutation(lines), cull]))
        model = jp.Model(jp.Gillespie(network), {"N": 0, "M": 0}, t0=shift)
        states = jp.simulate(jax.random.key(seed), model, {}, [shift + 3.5], n).states
        mean = 0.0
        for span, share in (2 - opens, kept), (1, kept), (0.5, 1):
            mean = share * (arrival / death + (mean - arrival / death) * np.exp(-death * span))
        assert_follows(states["N"], stats.poisson(mean))
        assert_mean(states["M"], 0.035)


@pytest.mark.parametrize("make", [*PROCESSES.values(), None], ids=[*PROCESSES, "Map"])
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_a_model_that_ignores_the_clock_has_the_same_paths_from_any_origin(key, make):
    step = jp.Map(lambda x, p, t: {"N": dist.Binomial(x["N"], 0.9)}, dt=0.25)
    process = make(jp.Network("N -> 0 @ 0.4 * N")) if make else step
    times = np.array([0.25, 1, 2.5])
    near, far = (
        jp.simulate(key, jp.Model(process, {"N": 200}, t0=t0), {}, t0 + times, 8)
        for t0 in (0, BILLION)
    )
    assert far.states["N"].dtype == np.float32 and (far.times == BILLION + times).all()
    np.testing.assert_array_equal(near.states["N"], far.states["N"])


@pytest.mark.parametrize("lines", ["0 -> A @ 2e5\n0 -> M @ 0.01", "0 -> M @ 0.01\n0 -> A @ 2e5"])
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_a_rare_reaction_fires_wherever_it_is_listed(key, lines):
    model = jp.Model(jp.Gillespie(jp.Network(lines)), {"A": 0, "M": 0})
    fired = jp.simulate(key, model, {}, [2.0], 1024).states["M"].sum()
    low, high = stats.poisson.interval(0.999, 0.02 * 1024)
    assert 0 < low <= fired <= high


def lose_and_gain(key, x, p, t):
    lost, gained = jax.random.poisson(key, jnp.array([3.0, 1.0]))
    return {"N": x["N"] - lost + gained}


@pytest.mark.parametrize("name", [*PROCESSES, "Simulator", "Map"])
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_a_population_of_a_billion_loses_and_gains_single_individuals(key, name):
    network = jp.Network("N -> 0 @ 3e-9 * N\n0 -> N @ 1")
    steps = {
        "Simulator": jp.Simulator(lose_and_gain),
        "Map": jp.Map(lambda x, p, t: {"N": x["N"] - 2}),
    }
    process = steps.get(name) or PROCESSES[name](network)
    # As a parameter, the start shows its size only once the paths are run.
    paths = jp.simulate(key, jp.Model(process, {"N": "n"}), {"n": BILLION + 1}, [5], 2000)
    change = paths.states["N"] - (BILLION + 1)
    assert not paths.status.any()
    if name in ("ODE", "Map"):
        np.testing.assert_allclose(change, -10, atol=1e-3)
    elif name == "Langevin":
        assert_follows(change, stats.norm(-10, 20**0.5))
    else:
        changes = np.arange(-60, 40)  # SciPy's Skellam law has no quantiles of its own
        law = stats.rv_discrete(values=(changes, stats.skellam.pmf(changes, 5, 15)))
        assert_follows(change, law)


@pytest.mark.slow
def test_hourly_times_in_decimal_years(key):
    times = 2021 + np.arange(1, 9) / 8766
    for rate in "876600", "876600 * (t > 2000)":
        process = jp.Gillespie(jp.Network(f"0 -> C @ {rate}"))
        model = jp.Model(process, {"C": 0}, t0=2021.0, reset=["C"])
        assert_follows(jp.simulate(key, model, {}, times, 500).states["C"], stats.poisson(100))


def test_inside_a_users_jit_float32_is_refused_or_flagged(key):
    network = jp.Network("N -> 0 @ m * N * (t > 5)")
    late = jp.Model(jp.Gillespie(network), {"N": 5}, t0=BILLION)
    with pytest.raises(jp.JaxpopError, match="needs float64.*jax_enable_x64"):
        jax.jit(lambda m: jp.simulate(key, late, {"m": m}, [BILLION + 1]))(1.0)
    with jax.enable_x64(True):
        assert (
            jax.jit(lambda m: jp.simulate(key, late, {"m": m}, [BILLION + 1]))(99.0).states["N"]
            == 0
        )
    large = jp.Model(jp.Map(lambda x, p, t: {"N": x["N"] - 1}), {"N": "n"})
    status = jax.jit(lambda n: jp.simulate(key, large, {"n": n}, [1]).status)(BILLION)
    assert status == jp.Status.IMPRECISE


def loses(key, x, p, t):
    return {"S": x["S"] - jp.random.poisson(key, p["rate"]), "before": x["S"]}


#: Only the daily losses are seen, so no count shows how large the population is.
COUNTRY = jp.Model(
    jp.Simulator(loses),
    {"S": "size", "before": "size"},
    lambda x, p: {"lost": dist.Normal(x["before"] - x["S"], 1.0)},
)
LOSSES = np.array([3.2, 0.9, 4.1, 2.0, 5.3, 2.8])


def losses_log_likelihood(rate):
    whole = np.arange(40)
    return np.log(stats.norm.pdf(LOSSES[:, None], whole) @ stats.poisson.pmf(whole, rate)).sum()


@pytest.mark.slow
def test_a_filter_follows_single_individuals_of_a_large_hidden_population(key):
    data = jp.Counts({"lost": LOSSES}, np.arange(1, 7))
    run = jp.particle_filter(key, COUNTRY, {"rate": 3, "size": BILLION}, data, n_replicates=8)
    assert abs(run.log_likelihood - losses_log_likelihood(3)) < 4 * run.standard_error


@pytest.mark.study
def test_a_fit_finds_that_its_hidden_population_needs_float64_and_resumes_in_it(key, tmp_path):
    data, rates = jp.Counts({"lost": LOSSES}, np.arange(1, 7)), np.linspace(0.05, 12, 400)
    scores = np.array(list(map(losses_log_likelihood, rates))) + stats.lognorm.logpdf(rates, 1)
    priors, options = (
        {"rate": dist.LogNormal(0, 1), "size": BILLION},
        {"checkpoint": tmp_path / "c"},
    )
    fit = jp.fit(key, COUNTRY, priors, data, **options)
    assert_posterior(fit, *grid_posterior(rates, scores)[1:])
    again = jp.fit(key, COUNTRY, priors, data, **options)
    np.testing.assert_array_equal(again.draws["rate"], fit.draws["rate"])
    ahead = jp.forecast(key, COUNTRY, fit, times=[7], n=4000).states
    assert_mean(ahead["before"] - ahead["S"], fit.draws["rate"].mean())


@pytest.mark.slow
@pytest.mark.parametrize("rate", ["lam", "lam * (t > 0)"])
@pytest.mark.sweep(1)
def test_the_evidence_with_unix_times(key, rate):
    start, gap, rng = 1.7e9, 600.0, np.random.default_rng(0)
    y = rng.poisson(1000, 12) + 40 * rng.normal(size=12)
    process = jp.TauLeap(jp.Network(f"0 -> C @ {rate}"), dt=gap)
    model = jp.Model(
        process, {"C": 0}, lambda x, p: {"y": dist.Normal(x["C"], 40.0)}, reset=["C"], t0=start
    )
    data = jp.Counts({"y": y}, start + gap * np.arange(1, 13))
    fit = jp.fit(key, model, {"lam": dist.LogNormal(np.log(1000 / gap), 1.0)}, data)
    means, whole = np.linspace(900, 1100, 201), np.arange(700, 1300)
    chances = stats.norm.pdf(y[:, None], whole, 40) @ stats.poisson.pmf(whole[:, None], means)
    scores = np.log(chances).sum(axis=0) + stats.lognorm.logpdf(means, 1, scale=1000)
    assert_evidence(fit, grid_posterior(means, scores)[0])


@pytest.mark.slow
def test_a_filter_runs_its_paths_on_and_guides_them_to_an_exact_count(key):
    busy = jp.Gillespie(jp.Network("0 -> C @ 1.5e6"))
    model = jp.Model(busy, {"C": 0}, lambda x, p: {"y": dist.Normal(x["C"], 5000.0)})
    run = jp.particle_filter(key, model, {}, jp.Counts({"y": [1.5e6]}, [1]), 32)
    exact = stats.norm.logpdf(0, 0, np.hypot(5000, 1.5e6**0.5))
    assert not run.cut_paths.any() and run.log_likelihood == pytest.approx(exact, abs=0.03)

    seen = jp.Model(jp.Gillespie(jp.Network("0 -> C @ 20")), {"C": 0}, lambda x, p: dict(x))
    run = jp.particle_filter(key, seen, {}, jp.Counts({"C": [45, 50]}, [1, 2]), n_replicates=8)
    exact = stats.poisson.logpmf([45, 5], 20).sum()
    assert abs(run.log_likelihood - exact) < 4 * run.standard_error < 1


@pytest.mark.slow
def test_calendar_years_from_an_unstated_start_are_refused(key):
    model = jp.Model(
        jp.Map(lambda x, p, t: dict(x)), {"N": 5}, lambda x, p: {"y": dist.Poisson(x["N"])}
    )
    for years in [2001, 2002], [1700, 2020], [1999]:
        data = jp.Counts({"y": [4] * len(years)}, years)
        with pytest.raises(jp.JaxpopError, match='set t0 = "first".*Or set t0 = 0'):
            jp.particle_filter(key, model, {}, data)
    for t0 in "first", 0:
        run = jp.particle_filter(key, model.replace(t0=t0), {}, data, 4)
        assert run.log_likelihood == pytest.approx(stats.poisson.logpmf(4, 5))


def rare_deaths(key, x, p, t):
    dead = jp.random.binomial(key, x["S"], 1 - jnp.exp(-p["mu"]))
    return {"S": x["S"] - dead, "D": x["D"] + dead}


@pytest.mark.slow
def test_a_steps_own_arithmetic_keeps_rare_events_and_small_sums(key):
    model = jp.Model(jp.Simulator(rare_deaths), {"S": "n", "D": 0})
    dead = jp.simulate(key, model, {"n": 5e6, "mu": 2e-8}, [100], 2000).states["D"]
    assert_follows(dead, stats.poisson(10))
    survival = jp.Map(lambda x, p, t: {"S": dist.Binomial(x["S"], jnp.exp(-p["mu"]))})
    left = jp.simulate(key, jp.Model(survival, {"S": 5e6}), {"mu": 2e-8}, [100], 2000).states["S"]
    assert_follows(5e6 - left, stats.poisson(10))
    stock = jp.Model(jp.Map(lambda x, p, t: {"B": x["B"] - 0.1}), {"B": 4e6})
    assert 4e6 - jp.simulate(key, stock, {}, [1000]).states["B"] == pytest.approx(100)


@pytest.mark.parametrize("pool", ["n", 5e6])
def test_a_pool_that_is_no_state_keeps_its_rare_events(key, pool):
    def step(x, p, t):
        size = p[pool] if pool == "n" else pool
        return {"D": dist.Binomial(size - x["D"], 1 - (1 - p["q"]) ** 2)}

    params = {"q": 2e-8} | ({"n": 5e6} if pool == "n" else {})
    dead = jp.simulate(key, jp.Model(jp.Map(step), {"D": 0}), params, [3], 2000).states["D"]
    assert_follows(dead, stats.poisson(0.2))


def deaths_in_a_pool(x, p, t):
    return {"D": dist.Binomial(p["n"] - x["D"], 1 - (1 - p["q"]) ** 2)}


def test_under_jit_only_the_path_with_a_large_pool_is_flagged(key):
    model = jp.Model(jp.Map(deaths_in_a_pool), {"D": 0})
    status = jax.jit(lambda n: jp.simulate(key, model, {"q": 2e-8, "n": n}, [3], 3).status)
    np.testing.assert_array_equal(status(np.array([10, 5e6, 10])), [0, jp.Status.IMPRECISE, 0])


def test_a_pool_that_is_a_covariate_keeps_its_rare_events(key):
    pool = jp.Covariate([0, 1], [10, 5e6])
    model = jp.Model(jp.Map(deaths_in_a_pool), {"D": 0}, covariates={"n": pool})
    assert_follows(jp.simulate(key, model, {"q": 2e-8}, [3], 2000).states["D"], stats.poisson(0.2))


@pytest.mark.slow
@pytest.mark.parametrize("changes", [False, True])
def test_a_pool_that_is_a_column_keeps_its_rare_events(key, changes):
    model = jp.Model(jp.Map(deaths_in_a_pool), {"D": 0}, lambda x, p: {"dead": x["D"]})
    pool = [5e6, 6e6 if changes else 5e6]
    table = pd.DataFrame({"t": [0, 1], "dead": [np.nan, 1], "pool": pool})
    data = jp.read_counts(table, "t", {"dead": "dead"}, covariates=["pool"])
    run = jp.particle_filter(key, model, {"q": 2e-8, "n": jp.Column("pool")}, data, 20_000)
    assert run.log_likelihood == pytest.approx(stats.poisson.logpmf(1, 0.2), abs=0.06)


@pytest.mark.parametrize("inside", ["jit", "loop"])
def test_a_tiny_chance_is_found_inside_a_users_own_function(key, inside):
    def chance(mu):
        if inside == "jit":
            return jax.jit(lambda mu: 1 - jnp.exp(-mu))(mu)
        return jax.lax.fori_loop(0, 2, lambda i, total: total + (1 - jnp.exp(-mu / 2)), 0 * mu)

    step = jp.Map(lambda x, p, t: {"D": dist.Binomial(5e6, chance(p["mu"]))})
    dead = jp.simulate(key, jp.Model(step, {"D": 0}), {"mu": 2e-8}, [1], 2000).states["D"]
    assert_follows(dead, stats.poisson(0.1))


@pytest.mark.slow
@pytest.mark.parametrize("rate", ["n * (1 - exp(-q))", "2.5e6 * (1 - (1 - q)^2)"])
def test_a_rate_keeps_a_tiny_chance(key, rate):
    model = jp.Model(jp.Gillespie(jp.Network(f"death: 0 -> D @ {rate}")), {"D": 0})
    params = {name: {"q": 2e-8, "n": 5e6}[name] for name in model.parameters}
    assert_follows(jp.simulate(key, model, params, [10], 2000).states["D"], stats.poisson(1))


@pytest.mark.study
def test_rare_events_in_a_step_are_filtered_and_fitted(key):
    model = jp.Model(
        jp.Simulator(rare_deaths),
        {"S": lambda x, p: p["n"] - 1, "D": 0},
        lambda x, p: {"dead": x["D"]},
    )
    data = jp.Counts({"dead": [1]}, [10])
    run = jp.particle_filter(key, model, {"n": 5e6, "mu": 2e-8}, data, 10_000)
    assert run.log_likelihood == pytest.approx(stats.poisson.logpmf(1, 1), abs=0.05)
    fit = jp.sir(key, model, {"n": 5e6, "mu": dist.Exponential(5e7)}, data, n_draws=4000)
    assert fit.log_evidence == pytest.approx(np.log(1 / 4), abs=0.1)


@pytest.mark.slow
def test_steps_that_keep_their_digits_stay_in_float32(key):
    def careful(key, x, p, t):
        return {"S": x["S"] - jp.random.binomial(key, x["S"], -jnp.expm1(-p["mu"]))}

    noisy = jp.Map(lambda x, p, t: {"S": dist.LogNormal(jnp.log(x["S"] * jnp.exp(-p["mu"])), 0.1)})
    for process in jp.Simulator(careful), noisy:
        paths = jp.simulate(key, jp.Model(process, {"S": 5e6}), {"mu": 2e-8}, [3])
        assert paths.states["S"].dtype == np.float32
