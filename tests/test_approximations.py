import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_follows, assert_mean
from scipy import stats
from scipy.integrate import solve_ivp

import jaxpop as jp
from jaxpop.processes.equations import MomentEquations

APHIDS = jp.catalog.aphid().process.network
DEATH = jp.Network("N -> 0 @ mu * N")
N = 20_000


def test_tau_leap_bias_falls_in_proportion_to_the_step(key):
    biases = []
    for dt in (0.2, 0.1, 0.05):
        sizes = jp.simulate(
            key, jp.Model(jp.TauLeap(DEATH, dt), {"N": 1000}), {"mu": 1}, [1.0], N
        ).states["N"]
        assert_mean(sizes, 1000 * (1 - dt) ** round(1 / dt))
        biases.append(float(sizes.mean()) - 1000 / np.e)
    np.testing.assert_allclose(np.divide(biases[:-1], biases[1:]), 2, atol=0.15)


@pytest.mark.parametrize("start", [3, 3000])
def test_tau_leap_error_follows_its_tolerance_at_any_count(key, start):
    for tolerance in (0.05, 0.005):
        model = jp.Model(jp.TauLeap(DEATH, tolerance=tolerance), {"N": start})
        sizes = np.asarray(jp.simulate(key, model, {"mu": 1}, [1.0], N).states["N"]) * np.e / start
        assert abs(sizes.mean() - 1) < tolerance + 4 * sizes.std() / N**0.5


def test_tau_leap_takes_constant_rates_in_one_draw_and_lands_on_the_switch(key):
    network = jp.Network("0 -> N @ 7 * (t < tau)\nN -> 0 @ N * (t >= 9)")
    paths = jp.simulate(
        key, jp.Model(jp.TauLeap(network, 0.01), {"N": 0}), {"tau": 1.237}, [5.0, 9.5], N
    )
    assert_follows(paths.states["N"][:, 0], stats.poisson(7 * 1.237))
    assert (paths.events == 3 + 50).all()


@pytest.mark.parametrize("padding", [0, 45], ids=["unrolled", "dense"])
def test_a_wild_leap_keeps_counts_whole_positive_and_conserved(key, padding):
    lines = [
        "S + I -> 2 I @ S * I",
        "I -> R @ 9 * I",
        "2 S -> 2 R @ S^2",
        *["R -> S @ 0.01 * R"] * padding,
    ]
    model = jp.Model(jp.TauLeap(jp.Network("\n".join(lines)), 0.5), {"S": 37, "I": 5, "R": 0})
    counts = np.array(list(jp.simulate(key, model, {}, [0.5, 1, 3], 2000).states.values()))
    assert counts.min() == 0 and not (counts % 1).any() and (counts.sum(axis=0) == 42).all()


def test_tau_leap_follows_smooth_rates_and_interventions(key):
    network = jp.Network("0 -> N @ 5 * (1 + sin(t)) + heat\nwhen t >= 1.03 then N = 0")
    model = jp.Model(
        jp.TauLeap(network, 0.05),
        {"N": 0},
        covariates={"heat": jp.Covariate([0, 3], [0, 6], "linear")},
    )
    mean = 5 * (3 - 1.03 + np.cos(1.03) - np.cos(3)) + 9 - 1.03**2
    assert_follows(jp.simulate(key, model, {}, [3.0], N).states["N"], stats.poisson(mean))


@pytest.mark.parametrize("process", [lambda network: jp.Langevin(network, 0.002), jp.MomentClosure])
def test_continuous_processes_have_the_moments_of_a_linear_network(key, process):
    model = jp.Model(process(jp.Network("A -> B @ A")), {"A": 400, "B": 100})
    states = jp.simulate(key, model, {}, [0.4, 1.0], 4000).states
    chance, left = np.exp(-1), np.asarray(states["A"][:, 1], float)
    assert_mean(left, 400 * chance)
    assert_mean((left - 400 * chance) ** 2, 400 * chance * (1 - chance))
    np.testing.assert_allclose(states["A"] + states["B"], 500, atol=0.02)


def equation_9(y, lam, mu):
    k10, k01, k20, k11, k02 = y
    return [
        lam * k10 - mu * (k10 * k01 + k11),
        lam * k10,
        lam * (k10 + 2 * k20) + mu * (k11 - 2 * k10 * k11 + k01 * (k10 - 2 * k20)),
        lam * (k10 + k20 + k11) - mu * (k10 * k02 + k01 * k11),
        lam * (k10 + 2 * k11),
    ]


def test_the_aphid_closure_is_equation_9_of_the_paper(key):
    def paper(lam):
        solved = solve_ivp(
            lambda t, y: equation_9(y, lam, 0.001),
            (0, 4),
            [28, 30, 0, 0, 0],
            rtol=1e-11,
            atol=1e-11,
        )
        return solved.y[:, -1]

    def ours(lam):
        found = jp.moments(model, {"lam": lam, "mu": 0.001}, [1.0, 4.0])
        pairs = [found.covariance[pair] for pair in [("N", "N"), ("N", "C"), ("C", "C")]]
        return jnp.array([found.mean["N"], found.mean["C"], *pairs])[:, -1]

    with jax.enable_x64(True):
        model = jp.Model(jp.MomentClosure(APHIDS), {"N": 28, "C": 30})
        np.testing.assert_allclose(ours(1.7), paper(1.7), rtol=1e-6)
        np.testing.assert_allclose(
            jax.jacrev(ours)(1.7), (paper(1.7001) - paper(1.6999)) / 2e-4, rtol=1e-4
        )


def test_the_closure_takes_exact_normal_expectations_in_both_layouts(monkeypatch):
    network = jp.Network("A + B -> 2 B @ A^3 * B\nB -> A @ B")
    mean, cov = np.array([1.5, 2.0]), np.array([[0.3, 0.1], [0.1, 0.2]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    z = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1)
    w = np.outer(weights, weights).ravel() / (2 * np.pi)
    gaps = np.linalg.cholesky(cov) @ z
    a, b = mean[:, None] + gaps
    rates, changes = np.array([a**3 * b, b]), network.changes
    pull = changes @ (rates * w) @ gaps.T
    spread = pull + pull.T + (changes * (rates @ w)) @ changes.T
    for most in (5, 0):
        monkeypatch.setattr("jaxpop.processes.equations._MOST_UNROLLED_SPECIES", most)
        equations = MomentEquations(network, "normal")
        found = equations.unpack(
            equations.derivatives(equations.pack(jnp.array(mean), jnp.array(cov)), {})
        )
        np.testing.assert_allclose(found[0], changes @ rates @ w, rtol=1e-5)
        np.testing.assert_allclose(found[1], spread, rtol=1e-5)


def test_the_ode_and_the_linear_noise_mean_match_the_closed_forms(key):
    times = np.linspace(0, 6, 7)
    for c0 in (30, 3000):
        model, rates = jp.Model(jp.ODE(APHIDS), {"N": 28, "C": c0}), {"lam": 1.7, "mu": 0.001}
        n, c = jp.catalog.aphid_curve(times, 1.7, 0.001, 28, c0)
        states = jp.simulate(key, model, rates, times).states
        np.testing.assert_allclose([states["N"][0], states["C"][0]], [n, c], rtol=1e-3)
    linear = model.replace(process=jp.MomentClosure(APHIDS, closure="lna"))
    np.testing.assert_allclose(jp.moments(linear, rates, times).mean["N"], n, rtol=1e-3)
    sizes = jp.simulate(
        key, jp.catalog.logistic(), {"r": 1.2, "K": 50, "n0": 2, "sigma": 1}, times
    ).states["N"]
    np.testing.assert_allclose(sizes[0], jp.catalog.logistic_curve(times, 1.2, 50, 2), rtol=1e-4)


def test_the_ode_handles_switches_thresholds_and_their_gradients(key):
    network = jp.Network(
        "N -> 2 N @ r * N * (t >= tau)\nwhen N > 10 then N = N / 4\nwhen t >= 4 then N = N - 1"
    )
    model = jp.Model(jp.ODE(network), {"N": 1})

    def size(tau):
        return jp.simulate(key, model, {"r": 1.0, "tau": tau}, [4.1]).states["N"][0, 0]

    assert size(0.5) == pytest.approx((np.exp(3.5) / 4 - 1) * np.exp(0.1), rel=1e-3)
    assert jax.grad(size)(0.5) == pytest.approx(-np.exp(3.6) / 4, rel=1e-3)


def test_a_solver_failure_names_the_remedy(key):
    model = jp.Model(jp.ODE(jp.Network("N -> 2 N @ r * N^2"), max_steps=300), {"N": 1})
    with pytest.warns(jp.JaxpopWarning, match="1 of 2 paths could not be integrated.*max_steps"):
        paths = jp.simulate(key, model, {"r": [0.1, 5]}, [1.0], 2)
    assert paths.states["N"][0, 0] == pytest.approx(1 / 0.9, rel=1e-4)


def test_the_master_equation_bounds_what_it_loses():
    network = jp.Network("0 -> N @ 6 * (t < tau)\nN -> 0 @ N")
    model = jp.Model(jp.Gillespie(network), {"N": dist.Poisson(2.0)})
    law = stats.poisson(2 * np.exp(-2) + 6 * (1 - np.exp(-1.5)) * np.exp(-0.5))
    wide = jp.master_equation(model, {"tau": 1.5}, [2.0], {"N": 40})
    np.testing.assert_allclose(wide.marginal("N")[0], law.pmf(np.arange(41)), atol=1e-7)
    with pytest.warns(jp.JaxpopWarning, match="Raise them"):
        narrow = jp.master_equation(model, {"tau": 1.5}, [2.0], {"N": 7})
    shortfall = law.pmf(np.arange(8)) - narrow.marginal("N")[0]
    assert (shortfall > 0).all() and shortfall.sum() < narrow.lost[0]


def test_gillespie_agrees_with_the_master_equation_on_a_nonlinear_network(key):
    model, rates = jp.Model(jp.Gillespie(APHIDS), {"N": 2, "C": 2}), {"lam": 1.0, "mu": 0.1}
    mass = jp.master_equation(model, rates, [3.0], {"N": 40, "C": 70}).marginal("N")[0]
    law = stats.rv_discrete(values=(np.arange(41), mass / mass.sum()))
    assert_follows(jp.simulate(key, model, rates, [3.0], N).states["N"], law)


def test_maps_and_simulators_step_on_their_own_grid(key):
    heat = {"heat": jp.Covariate([0, 1], [1, 3])}
    mapped = jp.Map(
        lambda x, p, t: {"N": dist.Binomial(x["N"], jnp.exp(-0.1 * p["heat"])), "clock": t}, dt=0.1
    )
    states = jp.simulate(
        key, jp.Model(mapped, {"N": 900, "clock": 0}, covariates=heat), {}, [0.3, 1.2], N
    ).states
    assert_follows(states["N"][:, 1], stats.binom(900, np.exp(-1.6)))
    np.testing.assert_allclose(states["clock"][0], [0.2, 1.1], rtol=1e-6)

    coded = jp.Simulator(lambda key, x, p, t: {"N": x["N"] + jp.random.poisson(key, p["rate"])})
    model = jp.Model(coded, {"N": 0}, reset="N")
    assert_follows(
        jp.simulate(key, model, {"rate": 4}, [1, 4], N).states["N"][:, 1], stats.poisson(12)
    )
    with pytest.warns(jp.JaxpopWarning, match="got NaN"):
        jp.simulate(key, model, {"rate": -4}, [1, 4], N)


def test_the_delay_model_has_its_equilibrium_and_sir_counts_new_cases(key):
    level = 600 * np.log(3 / (1 - np.exp(-0.2)))
    params = {"P": 3, "N0": 600, "delta": 0.2, "sigmay": 0.1}
    steady = jp.simulate(key, jp.catalog.nicholson([level] * 15, stochastic=False), params, [40])
    assert steady.states["N"][0, 0] == pytest.approx(level, rel=2e-3)
    states = jp.simulate(
        key, jp.catalog.sir(), {"beta": 2, "gamma": 1, "rho": 0.5}, [2, 5, 9], 50
    ).states
    np.testing.assert_array_equal(np.cumsum(states["cases"], axis=1), 995 - states["S"])


def test_compare_simulators_tells_a_coarse_step_from_a_fine_one(key):
    model = jp.Model(jp.Gillespie(DEATH), {"N": 200})
    result = jp.compare_simulators(key, model, {"mu": 1}, [0.5, 1.0], steps=[0.25, 0.005], n=4000)
    errors = result.table["mean_error"].droplevel("state")
    exact_sd = (200 * np.exp(-1) * (1 - np.exp(-1))) ** 0.5
    assert errors["TauLeap dt=0.25"] == pytest.approx(
        200 * (np.exp(-1) - 0.75**4) / exact_sd, abs=0.12
    )
    assert errors.drop("TauLeap dt=0.25").max() < 0.12
    assert len(jp.plots.simulators(result)) == 4
