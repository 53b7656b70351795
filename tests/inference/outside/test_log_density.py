import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from cases import (
    ARRIVALS,
    DATA,
    GOMPERTZ,
    LEVEL,
    PRIORS,
    UNITS,
    Y,
    counting_compilations,
    normal_posterior,
    still,
)
from oracles import (
    assert_mean,
    assert_posterior,
    assert_same,
    gompertz_kalman,
    immigration_death_forward,
)
from scipy import stats

import jaxpop as jp
from jaxpop.core.devices import compiled

# Arrivals and deaths, without noise, from none: N = (50 / mu) (1 - exp(-mu t)).
FILLING = jp.Model(
    jp.ODE(jp.Network("0 -> N @ 50\nN -> 0 @ mu * N")),
    {"N": 0},
    lambda x, p: {"y": dist.Normal(x["N"], 4.0)},
)
TIMES, SEEN = np.array([1.0, 2, 4]), np.array([33.0, 47, 58])
FILLING_CALL = FILLING, {"mu": dist.LogNormal(0.0, 2.0)}, jp.Counts({"y": SEEN}, TIMES)
TARGET = jp.log_density(*FILLING_CALL)


def exact(u):
    """The log density of u = log(mu)."""
    mu = np.exp(u)[..., None]
    curve = 50 / mu * -np.expm1(-mu * TIMES)
    return stats.norm.logpdf(u, 0, 2) + stats.norm.logpdf(SEEN, curve, 4).sum(axis=-1)


def exact_draws(shape):
    grid = np.linspace(-1.5, 1, 5001)
    shares = np.cumsum(np.exp(exact(grid)))
    return np.interp(np.random.default_rng(0).random(shape), shares / shares[-1], grid)


@pytest.mark.slow
def test_value_and_gradient_under_jit_and_vmap_even_at_fast_rates(x64):
    # At mu = 150, anything under 100 Runge-Kutta steps blows up.
    u = np.log([0.05, 0.8, 9, 150])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(TARGET)))(u[:, None])
    assert values.dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_allclose(values, exact(u), rtol=2e-5)
    np.testing.assert_allclose(slopes[:, 0], (exact(u + 1e-6) - exact(u - 1e-6)) / 2e-6, rtol=2e-3)
    np.testing.assert_allclose(TARGET.constrain(u[:, None])["mu"], np.exp(u), rtol=1e-6)


@pytest.mark.slow
def test_the_start_is_the_mode_which_optax_finds_too():
    target, grid = jp.log_density(*FILLING_CALL), np.linspace(-1, 0, 10_001)
    adam = optax.adam(optax.cosine_decay_schedule(0.1, 300))

    def step(carry, _):
        change, state = adam.update(-jax.grad(target)(carry[0]), carry[1])
        return (carry[0] + change, state), None

    @jax.jit
    def climb():  # the start is first asked for in here
        u = target.start + 1
        return jax.lax.scan(step, (u, adam.init(u)), length=300)[0][0]

    np.testing.assert_allclose([climb(), target.start], grid[exact(grid).argmax()], atol=0.005)


def test_making_a_target_traces_and_compiles_no_likelihood():
    n_traced = compiled.n_traced
    with counting_compilations() as compilations:
        target = jp.log_density(ARRIVALS, PRIORS, DATA)
    assert not compilations and compiled.n_traced == n_traced
    assert target.size == 1 and not target.needs_key
    assert "closure (approximate" in repr(target)


@pytest.mark.slow
def test_the_closure_target_is_the_gaussian_filter_and_the_prior():
    target = jp.log_density(ARRIVALS, PRIORS, DATA)
    filtered = jp.gaussian_filter(ARRIVALS, PRIORS | {"alpha": 3.0}, DATA).log_likelihood
    expected = float(filtered) + stats.gamma.logpdf(3, 2, scale=2.5) + np.log(3)
    assert target(target.unconstrain({"alpha": 3.0})) == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_a_random_target_takes_a_key_and_is_unbiased(key):
    target = jp.log_density(ARRIVALS, PRIORS, DATA, likelihood="particles", n_particles=64)
    u = np.log([3.0])
    with pytest.raises(jp.JaxpopError, match=r"target\(u, key\)"):
        target(u)
    with pytest.raises(jp.JaxpopError, match="no gradient.*jump process"):
        jax.grad(target)(u, key)
    keys = jax.random.split(key, 4000)
    values = jax.jit(jax.vmap(lambda key: target(key, u)))(keys)
    expected = immigration_death_forward(
        DATA.times[0], DATA.values["count"][0], 3, 0.5, 4, stats.poisson.pmf
    )
    assert_mean(np.exp(values - expected - stats.gamma.logpdf(3, 2, scale=2.5) - np.log(3)), 1)


@pytest.mark.slow
def test_a_smooth_random_target_has_kalmans_gradient_a_start_and_a_fit(key):
    y = np.array([1.2, 1.5, 1.3, 0.9, 0.7, 1.0])
    call = jp.catalog.gompertz(), GOMPERTZ | {"sigma": dist.LogNormal()}
    target = jp.log_density(*call, jp.Counts({"count": y}, np.arange(1, 7)), proposal="bootstrap")
    grid = np.linspace(-3.5, 0.5, 401)
    exact = stats.norm.logpdf(grid) + [gompertz_kalman(y, 0.2, np.exp(u), 0.1)[0] for u in grid]
    slopes = jax.jit(jax.vmap(jax.grad(target), (None, 0)))(grid[[230]], jax.random.split(key, 200))
    assert_mean(slopes, np.gradient(exact, grid)[230])
    assert np.interp(target.start[0], grid, exact) > exact.max() - 1
    chances = np.exp(exact) / np.exp(exact).sum()
    fit = target.to_fit(np.random.default_rng(0).choice(grid, (2000, 1), p=chances))
    assert fit.converged and fit.likelihood.accuracy == "unbiased"
    assert fit.diagnostics["cut_paths"] == 0


@pytest.mark.study
def test_outside_draws_become_a_fit_with_true_diagnostics_a_report_and_a_file(tmp_path):
    u = exact_draws((2, 1000, 1))
    fit = TARGET.to_fit(u, method="by quadrature", sample_stats={"diverging": np.zeros((2, 1000))})
    assert fit.converged and fit.likelihood == TARGET.likelihood
    np.testing.assert_allclose(fit.draws["mu"], np.exp(u[..., 0]), rtol=1e-6)
    np.testing.assert_allclose(
        fit.sample_stats["unit_log_likelihood"], exact(u) - stats.norm.logpdf(u, 0, 2), atol=1e-3
    )
    np.testing.assert_allclose(TARGET.to_fit(fit.draws).draws["mu"], fit.draws["mu"], rtol=1e-6)
    fit.save(tmp_path / "fit.nc")
    assert_same(fit, jp.load(tmp_path / "fit.nc"))
    jp.write_report(tmp_path / "report.html", fit, FILLING)
    page = (tmp_path / "report.html").read_text()
    assert "Did it converge? Yes." in page and "One-step residuals" in page


@pytest.mark.parametrize(
    ("steps", "shift", "n_diverging", "message"),
    [
        (None, [[[0]], [[0.1]]], 0, "R-hat is 1"),
        (None, 0, 3, "3 of 2000 transitions diverged"),
        (None, 12, 0, "2000 of 2000 draws have no finite likelihood"),
        (None, 1, 0, "far from this target's posterior"),
        (1, 0, 0, "Raise steps, or leave that out"),
    ],
)
def test_bad_outside_draws_never_read_as_converged(steps, shift, n_diverging, message):
    diverging = np.arange(2000).reshape(2, 1000) < n_diverging
    with pytest.warns(jp.JaxpopWarning) as caught:
        fit = jp.log_density(*FILLING_CALL, steps=steps).to_fit(
            exact_draws((2, 1000, 1)) + shift, sample_stats={"is_divergent": diverging}
        )
    assert not fit.converged and message in " ".join(str(each.message) for each in caught)


@pytest.mark.slow
def test_a_model_that_holds_a_numpy_array_stays_in_one_precision(key):
    # JAX cannot compile such a model in a second precision.
    shares = np.array([0.25, 0.75])
    model = still(1.0).replace(
        observe=lambda x, p: {"y": dist.Normal((x["x"] * shares).sum(), 1.0)}
    )
    target = jp.log_density(model, {"theta": dist.Normal()}, jp.Counts({"y": [3.0]}, [0]))
    np.testing.assert_allclose(
        [target.start, jax.grad(target)(np.ones(1))], [[1.5], [1]], atol=1e-3
    )
    fit = target.to_fit(np.random.default_rng(0).normal(1.5, 0.5**0.5, (2000, 1)))
    assert jp.residuals(key, model, fit)["mean"][0] == pytest.approx(1.5, abs=0.2)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_effects_go_to_the_unconstrained_scale_and_back(link):
    priors = {"level": jp.Effects("Water + Dose", link=link)}
    target = jp.log_density(LEVEL, priors, jp.Counts({"y": Y[:, None]}, [0], UNITS))
    u = np.random.default_rng(0).normal(size=(2, 5, 3)) / 5
    assert target.constrain(u)["level"].shape == (2, 5, 3)
    np.testing.assert_allclose(target.unconstrain(target.constrain(u)), u, atol=1e-5)


@pytest.mark.slow
def test_blackjax_recovers_a_regression_with_effects(key):
    import blackjax

    priors = {"level": jp.Effects("Water + Dose", baseline=dist.Uniform(0.0, 1000.0))}
    target = jp.log_density(LEVEL, priors, jp.Counts({"y": Y[:, None]}, [0], UNITS))
    (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, target).run(key, target.start)
    u = blackjax.util.run_inference_algorithm(
        key, blackjax.nuts(target, **tuned), 4000, state, transform=lambda state, _: state.position
    )[1]
    matrix = np.column_stack(
        [np.ones(8), UNITS["Water"] == "low", UNITS["Dose"] - UNITS["Dose"].mean()]
    )
    mean, cov = normal_posterior(matrix, Y, 4 * np.eye(8), 0)
    assert_posterior(target.to_fit(u), mean, np.sqrt(np.diag(cov)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TARGET({"mu": 1.0}), "target.unconstrain"),
        (lambda: TARGET(jnp.zeros((4, 1))), "jax.vmap"),
        (lambda: TARGET.unconstrain({"m": 1.0}), "no values for 'mu'"),
        (lambda: TARGET.unconstrain(np.ones(1)), "dict of the parameters 'mu'"),
        (lambda: TARGET.to_fit({"mu": [1.0], "mu.sd": [1.0]}), "'mu.sd' belong to effects"),
        (lambda: TARGET.to_fit(object()), "get_samples"),
        (lambda: TARGET.to_fit(np.zeros((2, 100))), r"shape \(chains, draws, 1\)"),
        (lambda: TARGET.to_fit(np.zeros((100, 2, 1))), "chains first"),
        (lambda: TARGET.to_fit({"mu": [1.0, -1, 2]}), "1 draw.*'mu'.*outside the prior"),
        (lambda: TARGET.to_fit(np.zeros((9, 1)), sample_stats={"a": [1]}), "'a'.*each draw"),
        (lambda: jp.log_density(*FILLING_CALL, n_particles=9), "does not use n_particles"),
        (lambda: jp.log_density(*FILLING_CALL, likelihood="particle"), "Did you mean 'particles'"),
        (
            lambda: jp.log_density(still(1.0), {"theta": dist.Normal()}, FILLING_CALL[2], steps=4),
            "Leave out steps",
        ),
    ],
)
def test_a_slip_is_refused_with_the_remedy(call, message):
    with pytest.raises(jp.JaxpopError, match=message):
        call()
