import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_mean
from scipy import special, stats

import jaxpop as jp
from jaxpop.likelihoods import integration_steps
from jaxpop.processes.rosenbrock import rosenbrock

TIMES = np.array(
    [1.01, 1.97, 2.92, 3.12, 5.33, 5.5, 6.38, 6.74, 8.41, 10.74, 10.79, 11.24, 14.19, 14.99]
)
COUNTS = np.array([0, 2, 0, 0, np.nan, 0, 2, 2, 0, 3, 1, 0, 1, 2])


def exact_moments():
    """Of (a, b), by quadrature over the equation's closed form."""
    logs = np.array(np.meshgrid(np.linspace(-4, 5, 200), np.linspace(-4, 4, 200))).reshape(2, -1)
    (a, b), t, seen = np.exp(logs)[..., None], TIMES, ~np.isnan(COUNTS)
    wave = (b * np.sin(2 * t) - 2 * np.cos(2 * t) + 2 * np.exp(-b * t)) / (b**2 + 4)
    means = a * (-np.expm1(-b * t) / b + wave)
    lp = stats.poisson.logpmf(COUNTS[seen], means[:, seen]).sum(axis=1)
    weights = np.exp(lp - logs[0] ** 2 / 2 - (logs[1] / 0.7) ** 2 / 2)
    mean, square = (np.average(np.exp(k * logs), axis=1, weights=weights) for k in (1, 2))
    return mean, np.sqrt(square - mean**2)


@pytest.mark.study
def test_draws_that_pile_up_on_a_false_ridge_are_made_again_with_more_steps():
    """One step suits the mode. Near b = 4 it lifts the likelihood, and beyond that it blows up."""
    network = jp.Network("0 -> N @ a * (1 + sin(2 * t))\nN -> 0 @ b * N")
    model = jp.Model(jp.ODE(network), {"N": 0}, lambda x, p: {"y": dist.Poisson(x["N"])}, t0=0)
    priors = {"a": dist.LogNormal(0.0, 1.0), "b": dist.LogNormal(0.0, 0.7)}
    data = jp.Counts({"y": COUNTS}, TIMES)
    fits = [jp.nuts(jax.random.key(seed), model, priors, data, ess=1000) for seed in range(12)]
    assert all(fit.converged and fit.diagnostics["steps"] > 1 for fit in fits)
    # The posterior is so skewed that a run's effective size understates its error by a fifth.
    for column, exact in zip(("mean", "sd"), exact_moments(), strict=True):
        assert_mean([fit.summary()[column] for fit in fits], exact)


def test_implicit_steps_are_of_the_third_order_and_bear_any_rate():
    """The first equation follows sin(t) at the given rate, and the second is logistic."""

    def errors(rate, steps):
        def field(t, y):
            return jnp.stack([rate * (jnp.sin(t) - y[0]) + jnp.cos(t), y[1] * (1 - y[1])])

        with jax.enable_x64(True):
            end = np.ravel(rosenbrock(field, jnp.array([[1.0], [0.1]]), 0.0, 2.0, steps))
        return np.abs(end - [np.sin(2) + np.exp(-2 * rate), 1 / (1 + 9 * np.exp(-2))])

    np.testing.assert_allclose(np.log2(errors(1.0, 64) / errors(1.0, 128)), 3, atol=0.2)
    assert errors(1e9, 16).max() < 1e-3


@pytest.mark.slow
@pytest.mark.sweep(1)
@pytest.mark.parametrize("method", ["fit", "nuts"])
def test_a_rate_that_the_counts_bound_only_from_below_keeps_its_whole_tail(key, method):
    logs, times = np.linspace(-3, 14, 4000), np.arange(1, 9)
    counts = np.random.default_rng(0).poisson(100, len(times))
    lp = stats.poisson.logpmf(counts, -100 * np.expm1(-np.outer(np.exp(logs), times))).sum(axis=1)
    weights = special.softmax(lp + stats.norm.logpdf(logs, 1, 2.5))
    network = jp.Network("0 -> N @ 100 * k\nN -> 0 @ k * N")
    model = jp.Model(jp.ODE(network), {"N": 0}, lambda x, p: {"y": dist.Poisson(x["N"])})
    fit = getattr(jp, method)(
        key, model, {"k": dist.LogNormal(1.0, 2.5)}, jp.Counts({"y": counts}, times)
    )
    beyond = np.mean(np.log(fit.draws["k"]) > np.interp(0.975, weights.cumsum(), logs))
    assert fit.standing is jp.Standing.EXACT and fit.diagnostics["implicit"]
    assert abs(beyond - 0.025) < 4 * 0.156 / fit.summary()["ess"][0] ** 0.5


@pytest.mark.study
def test_a_fast_turnover_gets_the_events_that_it_needs(key):
    """At any such rate the counts are independent and Poisson, so the rate keeps its prior."""
    network = jp.Network("0 -> N @ 3 * k\nN -> 0 @ k * N")
    model = jp.Model(
        jp.Gillespie(network),
        {"N": dist.Normal(3, 1e-3)},
        lambda x, p: {"y": dist.Normal(x["N"], 3.0)},
    )
    data = jp.Counts({"y": [2.0, 4.0]}, [1, 2])
    fit = jp.fit(key, model, {"k": dist.LogNormal(8.6, 0.5)}, data, ess=400)
    assert fit.standing is jp.Standing.EXACT and fit.diagnostics["max_events"] > 2**15
    logs, error = np.log(fit.draws["k"]), 4 * 0.5 / 400**0.5
    assert abs(logs.mean() - 8.6) < error and abs(logs.std() - 0.5) < error


@pytest.mark.parametrize(("error", "suits"), [(3.5, True), (np.inf, False)])
def test_a_correction_excuses_a_smooth_error_in_a_tail_but_not_a_blow_up(error, suits):
    def log_density(solver, u):
        is_off = (solver.steps < 8) & (u[:, 0] > 3)
        return -(u[:, 0] ** 2) / 20 - np.where(is_off, error, 0)

    draws, solver = np.linspace(-3, 3, 200)[:, None], integration_steps.Solver(2)
    assert (
        integration_steps.suits_draws(
            log_density, solver, draws, integration_steps.FOR_CORRECTED_DRAWS
        )
        == suits
    )
    assert not integration_steps.suits_draws(
        log_density, solver, draws, integration_steps.FOR_DRAWS
    )


def test_two_solvers_that_both_blow_up_do_not_pass_for_agreeing():
    def log_density(solver, u):
        return np.where(solver.is_implicit | (u[:, 0] < -2.9), 0.0, -np.inf)

    draws, tolerance = np.linspace(-3, 3, 200)[:, None], integration_steps.FOR_AN_EXACT_SAMPLER
    explicit, implicit = integration_steps.Solver(8), integration_steps.Solver(8, True)
    assert not integration_steps.suits_draws(log_density, explicit, draws, tolerance, implicit)
    assert integration_steps.suits_draws(log_density, implicit, draws, tolerance, explicit)
