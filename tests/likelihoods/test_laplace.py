import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import GOMPERTZ
from oracles import (
    assert_agree,
    assert_near,
    assert_posterior,
    gompertz_kalman,
    gompertz_posterior,
    map_quadrature,
)
from scipy import stats

import jaxpop as jp
from jaxpop.core.cautions import withheld_warnings
from jaxpop.likelihoods.interface import Point
from jaxpop.likelihoods.laplace.likelihood import Laplace
from jaxpop.likelihoods.laplace.transitions import transitions_of

RICKER = {"r": 44.0, "sigma": 0.3, "phi": 10.0}


@jax.jit
def by_unit(likelihood, p):
    return likelihood.by_unit(None, Point(p))


@jax.jit
def by_count(likelihood, p):
    return likelihood.details(None, Point(p)).contributions


@pytest.fixture(scope="module")
def ricker_counts():
    run = jp.simulate(jax.random.key(2), jp.catalog.ricker(), RICKER, np.arange(40))
    return np.array(run.observations["count"][0], float)


def ricker_quadrature(counts, r, sigma, phi):
    return map_quadrature(counts, 7.0, lambda n: np.log(r * n) - n, sigma, phi)


@pytest.mark.sweep(1)
def test_it_is_the_kalman_filter_count_by_count(gompertz_data, x64):
    y, data = gompertz_data
    likelihood = Laplace.build(jp.catalog.gompertz(), data)
    assert likelihood.kind.accuracy == "exact"
    prefixes = [gompertz_kalman(y[: int(t)], 0.2, 0.15, 0.1)[0] for t in data.times[0]]
    tolerance = 1e-9 if x64 else 1e-4
    assert by_unit(likelihood, GOMPERTZ)[0] == pytest.approx(prefixes[-1], abs=tolerance)
    np.testing.assert_allclose(by_count(likelihood, GOMPERTZ).cumsum(), prefixes, atol=tolerance)


@pytest.mark.parametrize("in_logs", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_kalman_filter_keeps_its_digits_where_the_model_would_explode(in_logs):
    y = np.random.default_rng(0).normal(1, 0.5, 400)
    law, opened, held = (
        (dist.LogNormal, jnp.log, np.exp) if in_logs else (dist.Normal, *[jnp.positive] * 2)
    )
    model = jp.Model(
        jp.Map(lambda x, p, t: {"x": law(p["b"] * opened(x["x"]), 0.3)}),
        {"x": np.e if in_logs else 1.0},
        lambda x, p: {"y": law(opened(x["x"]), 0.4)},
    )

    def kalman(b):
        mean, variance, total = 1.0, 0.0, -y.sum() * in_logs
        for count in y:
            mean, variance = b * mean, b**2 * variance + 0.09
            total += stats.norm.logpdf(count, mean, np.sqrt(variance + 0.16))
            gain = variance / (variance + 0.16)
            mean, variance = mean + gain * (count - mean), gain * 0.16
        return total

    with jax.enable_x64(True):
        likelihood = Laplace.build(model, jp.Counts({"y": held(y)}, np.arange(1, 401)))
        for b in 0.9, 1.05, 1.5, -3.0, 10.0:
            assert by_unit(likelihood, {"b": b})[0] == pytest.approx(kalman(b), rel=1e-9)
        for b in 10.0 ** np.arange(2, 25):  # where a search may look, and must find no hill
            assert not by_unit(likelihood, {"b": b})[0] > kalman(10.0)


@pytest.mark.study
def test_a_vector_state_with_a_lag_a_random_start_and_an_exact_count_is_the_kalman_filter():
    matrix, spread = np.array([[0.7, -0.2], [0.3, 0.5]]), np.array([[1.0, 0.4], [0.4, 0.5]])
    model = jp.Model(
        jp.Map(
            lambda x, p, t: {
                "x": dist.MultivariateNormal(matrix @ x["x"] + p["c"] * x["lag"], spread),
                "lag": x["x"][0],
                "z": dist.Normal(x["x"][1], 0.5),
            }
        ),
        {"x": dist.Normal(jnp.ones(2), 2.0).to_event(1), "lag": 0.0, "z": 0.0},
        lambda x, p: {"y": dist.Normal(x["x"].sum(), 0.3), "z": x["z"]},
    )
    rng, n, c = np.random.default_rng(0), 9, 0.1
    y, z = rng.normal(size=(2, 2, n))
    z[:, 0] = z[0, 4] = y[0, 2] = y[1, 6:] = z[1, 6:] = np.nan
    data = jp.Counts({"y": y, "z": z}, np.arange(n))

    step = np.zeros((4, 4))
    step[:2, :2], step[:2, 2], step[2, 0], step[3, 1] = matrix, c, 1, 1
    noise = np.diag([0, 0, 0, 0.25])
    noise[:2, :2] = spread
    expected = np.zeros(2)
    for unit in range(2):
        mean, variance = np.array([1.0, 1, 0, 0]), np.diag([4.0, 4, 0, 0])
        for seen in zip(y[unit], z[unit], strict=True):
            for count, row, error in zip(
                seen, np.array([[1, 1, 0, 0], [0, 0, 0, 1]]), [0.09, 0], strict=True
            ):
                if not np.isnan(count):
                    total = row @ variance @ row + error
                    expected[unit] += stats.norm.logpdf(count, row @ mean, total**0.5)
                    gain = variance @ row / total
                    mean, variance = (
                        mean + gain * (count - row @ mean),
                        variance - total * np.outer(gain, gain),
                    )
            mean, variance = step @ mean, step @ variance @ step.T + noise

    likelihood = Laplace.build(model, data)
    assert likelihood.kind.accuracy == "exact"
    np.testing.assert_allclose(by_unit(likelihood, {"c": c}), expected, rtol=1e-5)
    np.testing.assert_allclose(by_count(likelihood, {"c": c}).sum(axis=1), expected, rtol=1e-5)
    # The smoothing law is then exact too, so a single particle gives the same.
    run = jp.particle_filter(jax.random.key(0), model, {"c": c}, data, 1, proposal="laplace")
    assert run.log_likelihood == pytest.approx(expected.sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("mean", "scale", "is_gaussian"),
    [
        (lambda x: 2 + 0.5 * jnp.log(3 * x**2), lambda x: 0.3, True),
        (lambda x: jnp.log1p(x), lambda x: 0.3, False),
        (lambda x: jnp.log(x) ** 2, lambda x: 0.3, False),
        (lambda x: jnp.where(x > 1e6, 0.0, jnp.log(x)), lambda x: 0.3, False),
        (lambda x: jnp.log(x), lambda x: x**-0.5, False),
    ],
)
def test_only_a_model_proved_linear_is_called_exact(mean, scale, is_gaussian):
    step = jp.Map(lambda x, p, t: {"N": dist.LogNormal(mean(x["N"]), scale(x["N"]))})
    model = jp.Model(step, {"N": 1.0}, lambda x, p: {"y": dist.Normal(jnp.log(x["N"]), 1.0)})
    assert transitions_of(model).is_gaussian == is_gaussian


@pytest.mark.study
def test_a_chaotic_map_with_zero_counts_is_close_to_quadrature_with_its_own_gradient(ricker_counts):
    assert (ricker_counts == 0).any()
    with jax.enable_x64(True):
        likelihood = Laplace.build(
            jp.catalog.ricker(), jp.Counts({"count": ricker_counts}, range(40))
        )
        assert likelihood.kind.accuracy == "approximate"
        value, gradient = jax.value_and_grad(lambda p: by_unit(likelihood, p)[0])(RICKER)
        assert value == pytest.approx(ricker_quadrature(ricker_counts, **RICKER), abs=0.2)
        # Little noise leaves many lesser modes, in which the path is out of step with the counts.
        quiet = RICKER | {"sigma": 0.17}
        exact = ricker_quadrature(ricker_counts, **quiet)
        assert by_unit(likelihood, quiet)[0] == pytest.approx(exact, abs=0.3)
        for name, at in RICKER.items():
            low, high = (by_unit(likelihood, RICKER | {name: at + h})[0] for h in (-1e-5, 1e-5))
            assert gradient[name] == pytest.approx(float(high - low) / 2e-5, rel=1e-5)


@pytest.mark.study
def test_the_smoothing_law_proposes_without_bias_and_with_little_noise(key, ricker_counts):
    data = jp.Counts({"count": ricker_counts}, range(40))
    arguments = key, jp.catalog.ricker(), RICKER, data, 32
    whole = jp.particle_filter(*arguments, proposal="laplace", n_replicates=400)
    with withheld_warnings():  # so few particles can collapse when they look only one count ahead
        stepwise = jp.particle_filter(*arguments, proposal="guided", n_replicates=400)
    assert_near(whole, ricker_quadrature(ricker_counts, **RICKER))
    assert whole.standard_error < stepwise.standard_error / 2


@pytest.mark.study
def test_odd_laws_with_resets_and_gaps_agree_with_the_bootstrap_filter(key):
    def step(x, p, t):
        born = dist.TransformedDistribution(
            dist.Gamma(6.0, 6.0), dist.transforms.AffineTransform(1.0, x["N"] * x["luck"] * p["r"])
        )
        return {"N": born, "luck": dist.Beta(8.0, 2 + x["N"] / 10), "seen": x["seen"] + x["N"]}

    model = jp.Model(
        jp.Map(step, dt=0.5),
        {"N": dist.Uniform(2, 12), "luck": 0.7, "seen": 0.0},
        lambda x, p: {"count": dist.NegativeBinomial2(x["seen"], 20.0)},
        reset={"seen": 1.0},
    )
    data, p = jp.Counts({"count": [14, 25, np.nan, 30, 9]}, [1, 2, 3, 5, 6]), {"r": 1.4}
    plain = jp.particle_filter(key, model, p, data, 20_000, n_replicates=8)
    guided = jp.particle_filter(key, model, p, data, 64, proposal="laplace", n_replicates=400)
    assert_near(guided, plain.log_likelihood, plain.standard_error)
    assert by_unit(Laplace.build(model, data), p)[0] == pytest.approx(
        float(plain.log_likelihood), abs=0.7
    )


@pytest.mark.study
def test_the_blowflies_match_quadrature(key, published_data):
    data = jp.datasets.blowflies()
    model = jp.catalog.hassell(948.0, 2.0)
    p = {"a": 2.5, "b": 2500.0, "sigma": 0.77**2, "alpha": 0.8, "phi": 1.0}
    assert by_unit(Laplace.build(model, data), p)[0] == pytest.approx(-3122.716, abs=0.03)
    assert_near(
        jp.particle_filter(key, model, p, data, 32, proposal="laplace", n_replicates=100), -3122.716
    )


@pytest.mark.study
def test_nuts_samples_a_linear_map_exactly(key, gompertz):
    data = gompertz[0]
    priors = dict.fromkeys(["r", "sigma", "tau"], dist.Uniform(0.01, 1)) | {"K": 1.0}
    fit = jp.nuts(key, jp.catalog.gompertz(), priors, data)
    assert fit.likelihood.name == "laplace"
    assert "Approximate" not in repr(fit)
    assert_posterior(fit, *gompertz_posterior(data.values["count"][0]))


@pytest.mark.study
def test_nuts_checks_laplaces_method_against_the_model(key, ricker_counts):
    data = jp.Counts({"count": ricker_counts}, range(40))
    priors = {"r": dist.LogNormal(3, 1), "sigma": dist.LogNormal(-1, 0.5), "phi": 10.0}
    fit = jp.nuts(key, jp.catalog.ricker(), priors, data, likelihood="laplace", n_draws=500)
    assert fit.diagnostics["laplace_check"] == "passed"
    assert "Approximate: the likelihood is by Laplace's method" in repr(fit)
    exact = jp.pmmh(
        key, jp.catalog.ricker(), priors, data, proposal="laplace", n_particles=16, n_draws=1000
    )
    assert_agree(fit.summary(), exact.summary())


@pytest.mark.study
def test_nuts_warns_where_laplaces_method_is_poor(key):
    # Yes-or-no data on a wide hidden state, the textbook failure (Breslow and Lin 1995).
    model = jp.Model(
        jp.Map(lambda x, p, t: {"x": dist.Normal(p["level"], 4.0)}),
        {"x": 0.0},
        lambda x, p: {"y": dist.Bernoulli(logits=x["x"])},
    )
    data = jp.Counts({"y": np.arange(120) % 5 == 0}, np.arange(1, 121))
    with pytest.warns(
        jp.JaxpopWarning, match="Laplace's approximation, is a poor.*'level' too (low|narrow)"
    ):
        jp.nuts(key, model, {"level": dist.Normal(0, 10)}, data, likelihood="laplace", n_draws=500)


def test_what_it_cannot_take_is_refused_with_the_cause(key):
    model = jp.Model(
        jp.Map(lambda x, p, t: {"N": dist.Poisson(p["r"] * x["N"])}),
        {"N": 5},
        lambda x, p: {"count": dist.Poisson(x["N"])},
    )
    data = jp.Counts({"count": [4, 6]}, [1, 2])
    with pytest.raises(jp.JaxpopError, match="continuous noise.*from a Poisson.*jp.pmmh"):
        jp.nuts(key, model, {"r": dist.LogNormal()}, data, likelihood="laplace")
    with pytest.raises(jp.JaxpopError, match="whole series at once"):
        jp.smc2(
            key, jp.catalog.ricker(), RICKER | {"r": dist.LogNormal()}, data, proposal="laplace"
        )
