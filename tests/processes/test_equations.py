import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_mean
from scipy.integrate import solve_ivp

import jaxpop as jp
from jaxpop.processes.equations import MomentEquations

APHIDS = jp.catalog.aphid().process.network


@pytest.mark.parametrize("process", [lambda network: jp.Langevin(network, 0.002), jp.MomentClosure])
@pytest.mark.slow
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


@pytest.mark.study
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


@pytest.mark.slow
def test_the_ode_and_the_linear_noise_mean_match_the_closed_forms(key):
    times = np.linspace(0, 6, 7)
    model = jp.Model(jp.ODE(APHIDS), {"N": 28, "C": "c0"})
    for c0 in (30, 3000):
        rates = {"lam": 1.7, "mu": 0.001, "c0": c0}
        n, c = jp.catalog.aphid_curve(times, 1.7, 0.001, 28, c0)
        states = jp.simulate(key, model, rates, times).states
        np.testing.assert_allclose([states["N"][0], states["C"][0]], [n, c], rtol=1e-3)
    linear = model.replace(process=jp.MomentClosure(APHIDS, closure="lna"))
    np.testing.assert_allclose(jp.moments(linear, rates, times).mean["N"], n, rtol=1e-3)
    sizes = jp.simulate(
        key, jp.catalog.logistic(), {"r": 1.2, "K": 50, "n0": 2, "sigma": 1}, times
    ).states["N"]
    np.testing.assert_allclose(sizes[0], jp.catalog.logistic_curve(times, 1.2, 50, 2), rtol=1e-4)


@pytest.mark.study
def test_the_ode_handles_switches_thresholds_and_their_gradients(key):
    network = jp.Network(
        "N -> 2 N @ r * N * (t >= tau)\nwhen N > 10 then N = N / 4\nwhen t >= 4 then N = N - 1"
    )
    model = jp.Model(jp.ODE(network), {"N": 1})

    def size(tau):
        return jp.simulate(key, model, {"r": 1.0, "tau": tau}, [4.1]).states["N"][0, 0]

    assert size(0.5) == pytest.approx((np.exp(3.5) / 4 - 1) * np.exp(0.1), rel=1e-3)
    assert jax.grad(size)(0.5) == pytest.approx(-np.exp(3.6) / 4, rel=1e-3)


@pytest.mark.slow
def test_a_solver_failure_names_the_remedy(key):
    model = jp.Model(jp.ODE(jp.Network("N -> 2 N @ r * N^2"), max_steps=300), {"N": 1})
    with pytest.warns(jp.JaxpopWarning, match="1 of 2 paths could not be integrated.*max_steps"):
        paths = jp.simulate(key, model, {"r": [0.1, 5]}, [1.0], 2)
    assert paths.states["N"][0, 0] == pytest.approx(1 / 0.9, rel=1e-4)


@pytest.mark.study
def test_an_implicit_solver_that_fails_gives_nan_under_a_gradient_too():
    network = jp.Network("N -> 2 N @ r * N^2\nN -> 0 @ N")
    process = jp.ODE(network, solver=diffrax.Kvaerno5(), max_steps=300)
    model = jp.Model(process, {"N": 10}, lambda x, p: {"y": dist.Poisson(x["N"])})
    with jax.enable_x64(True):
        target = jp.log_density(model, {"r": dist.LogNormal()}, jp.Counts({"y": [7, 3]}, [1, 2]))
        score = jax.jit(jax.value_and_grad(target))
        assert np.isfinite(np.hstack(score(np.log([0.05])))).all()
        for r in 0.5, 1e300, np.nan:  # N reaches infinity by time 0.23
            assert np.isnan(score(np.log([r]))[0])
