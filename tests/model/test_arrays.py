"""Parameters that are vectors and matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_evidence, assert_mean, assert_posterior
from scipy import stats
from survey_oracles import moments_on_grid

import jaxpop as jp

RATES, START = np.array([0.5, 1.0, 2.0]), np.array([10.0, 20, 30])


def growth(step, **options):
    process = jp.Map(lambda x, p, t: {"N": step(x["N"], p)})
    return jp.Model(process, {"N": START}, lambda x, p: {"count": dist.Poisson(x["N"])}, **options)


BROADCAST = growth(lambda n, p: p["q"] * n)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (BROADCAST, {"q": RATES}),
        (growth(lambda n, p: jnp.stack([p["q"][k] * n[k] for k in range(3)])), {"q": list(RATES)}),
        (growth(lambda n, p: p["A"] @ n), {"A": np.diag(RATES)}),
    ],
    ids=["broadcast", "indexed", "matrix"],
)
@pytest.mark.slow
def test_an_array_that_is_no_batch_is_the_parameters_own(key, model, params):
    states = jp.simulate(key, model, params, [2], n=5).states["N"]
    np.testing.assert_allclose(states, np.broadcast_to(START * RATES**2, (5, 1, 3)))
    data = jp.Counts({"count": [[[4, 22, 50]]]}, [1])
    expected = stats.poisson.logpmf([4, 22, 50], START * RATES).sum()
    assert jp.gaussian_filter(model, params, data).log_likelihood == pytest.approx(expected, 1e-5)


@pytest.mark.slow
def test_an_array_with_two_meanings_is_refused_until_shapes_settles_it(key):
    with pytest.raises(jp.JaxpopError, match=r"could be one array.*shapes=\{'q': \(3,\)\}"):
        jp.simulate(key, BROADCAST, {"q": RATES}, [1], n=3)

    def sizes(shape, q):
        return jp.simulate(key, BROADCAST.replace(shapes={"q": shape}), {"q": q}, [1], 3).states[
            "N"
        ][:, 0]

    np.testing.assert_allclose(sizes(3, RATES), [START * RATES] * 3)
    np.testing.assert_allclose(sizes((), RATES), np.outer(RATES, START))
    np.testing.assert_allclose(sizes(3, np.diag(RATES)), np.diag(RATES * START))
    # With any other number of paths, there was never a doubt.
    each = jp.simulate(key, BROADCAST, {"q": RATES[:2]}, [1], n=2).states["N"][:, 0]
    np.testing.assert_allclose(each, np.outer(RATES[:2], START))


@pytest.mark.slow
def test_a_network_reads_an_array_by_element_and_has_its_gradient(key):
    model = jp.Model(jp.ODE(jp.Network("A -> 0 @ k[0] * A\nB -> 0 @ k[1] * B")), {"A": 1, "B": 1})
    assert model.parameters == ("k",)
    slopes = jax.jacobian(lambda k: jp.simulate(key, model, {"k": k}, [1]).states["B"][0, 0])
    np.testing.assert_allclose(slopes(jnp.array([0.3, 0.7])), [0, -np.exp(-0.7)], atol=1e-4)
    for k in [0.0, 0.7], [[0, 0.7], [1, 0.7]]:  # as many elements as paths leave no doubt here
        assert jp.simulate(key, model, {"k": k}, [1], 2).states["B"] == pytest.approx(
            np.exp(-0.7), 1e-4
        )
    with pytest.raises(jp.JaxpopError, match=r"reads 'k\[1\]'"):
        jp.simulate(key, model, {"k": np.ones((1,))}, [1], n=2)


def test_names_with_brackets_stay_single_numbers(key):
    model = jp.Model(
        jp.Map(lambda x, p, t: {"N": p["q[1]"] * x["N"]}),
        {"N": 2},
        lambda x, p: {"y[0]": dist.Poisson(x["N"])},
    )
    found = jp.gaussian_filter(model, {"q[1]": 3}, jp.Counts({"y[0]": [5]}, [1]))
    assert found.log_likelihood == pytest.approx(stats.poisson.logpmf(5, 6), 1e-5)


def flat_model(name):
    """One whose likelihood is the same at every value of a parameter."""
    step = jp.Map(lambda x, p, t: {"N": x["N"] + 0 * jnp.sum(p[name])})
    return jp.Model(step, {"N": 1}, lambda x, p: {"count": dist.Poisson(x["N"])})


@pytest.mark.parametrize(
    ("law", "sd"),
    [
        (dist.Dirichlet(jnp.array([0.05, 2, 3])), stats.beta.std([0.05, 2, 3], [5, 3.05, 2.05])),
        (dist.LKJ(3, 2.0), [6**-0.5] * 3),
        (dist.LKJCholesky(2, 1.5), [0.5, np.sqrt(0.75 - (8 / 3 / np.pi) ** 2)]),
        (dist.MultivariateNormal(jnp.zeros(2), jnp.array([[4, 1.0], [1, 1]])), [2, 1]),
        (dist.Gamma(jnp.array([[1.0, 4]]), 2.0).to_event(1), [0.5, 1]),
    ],
    ids=["Dirichlet", "LKJ", "LKJCholesky", "MultivariateNormal", "Independent"],
)
@pytest.mark.slow
@pytest.mark.sweep(1)
def test_a_joint_prior_has_its_own_spread_and_integrates_to_one(key, law, sd):
    fit = jp.fit(key, flat_model("w"), {"w": law}, jp.Counts({"count": [1]}, [1]), ess=4000)
    assert fit.draws["w"].shape[2:] == law.shape() and fit.converged
    np.testing.assert_allclose(fit.summary()["sd"], sd, rtol=0.12)  # the first has a long tail
    assert_evidence(fit, -1)


SHARES = jp.Model(
    jp.Map(lambda x, p, t: x), {"N": 1}, lambda x, p: {"y": dist.Multinomial(20, p["f"])}
)
SORTED = jp.Counts({"y": [[[12, 8, 0], [9, 10, 1]]]}, [1, 2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jp.fit, jp.nuts, jp.metropolis, jp.pmmh, jp.smc2, jp.sir, jp.sis]
)
@pytest.mark.sweep(1)
def test_a_dirichlet_prior_is_conjugate_to_a_multinomial_in_each_sampler(key, method, tmp_path):
    fit = method(key, SHARES, {"f": dist.Dirichlet(jnp.array([3.0, 2, 1]))}, SORTED)
    exact = stats.dirichlet([24, 20, 2])
    assert_posterior(fit, exact.mean(), np.sqrt(exact.var()))
    fit.save(tmp_path / "fit.nc")
    predicted = jp.predict(key, SHARES, jp.load(tmp_path / "fit.nc"), n=400).observations["y"]
    assert_mean(predicted[:, 0, 0], 20 * exact.mean())


@pytest.mark.study
def test_a_correlation_matrix_against_quadrature(key, tmp_path):
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 15)
    model = SHARES.replace(
        observe=lambda x, p: {"y": dist.MultivariateNormal(jnp.zeros(2), p["R"])}
    )
    grid = np.linspace(-0.999, 0.999, 1000)
    scores = [stats.multivariate_normal.logpdf(y, cov=[[1, r], [r, 1]]).sum() for r in grid]
    evidence, *moments = moments_on_grid(scores + stats.beta.logpdf(grid, 2, 2, -1, 2), grid)
    priors = {"R": dist.LKJ(2, 2.0)}
    fit = jp.fit(key, model, priors, jp.Counts({"y": y[None]}, np.arange(1, 16)))
    assert fit.summary()["term"].tolist() == ["[1,0]"]
    assert_posterior(fit, *moments)
    assert_evidence(fit, evidence)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(jp.load(tmp_path / "fit.nc").draws["R"], fit.draws["R"])
    assert "no misfit" in jp.write_report(tmp_path / "report.html", fit, model, priors=priors)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jp.maximize, jp.gradient_ascent, jp.if2])
@pytest.mark.sweep(1)
def test_each_search_takes_an_array(key, method):
    counts = np.array([4, 22, 50])
    model = growth(lambda n, p: p["q"] * p["w"] * n)
    box = {"q": (np.full(3, 0.2), np.full(3, 3)), "w": RATES}
    best = method(key, model, box, jp.Counts({"count": [[counts]]}, [1]))
    np.testing.assert_allclose(best.params["q"] * RATES * START, counts, rtol=0.03)
    np.testing.assert_array_equal(best.params["w"], RATES)
    if method is jp.maximize:
        np.testing.assert_allclose(best.params_se["q"] * RATES * START, counts**0.5, rtol=0.01)
        shares = jp.maximize(key, SHARES, {"f": dist.Dirichlet(jnp.ones(3))}, SORTED)
        seen = np.array([21, 18, 1]) / 40
        np.testing.assert_allclose(shares.params["f"], seen, rtol=0.01)
        np.testing.assert_allclose(
            shares.params_se["f"], np.sqrt(seen * (1 - seen) / 40), rtol=0.02
        )


@pytest.mark.slow
def test_array_states_are_smoothed_and_plotted_by_element(key):
    model = growth(lambda n, p: dist.Normal(n, p["s"])).replace(
        observe=lambda x, p: {"count": dist.Normal(x["N"], 1.0)}
    )
    found = jp.smooth(
        key, model, {"s": 1.0}, jp.Counts({"count": [[START + [1, 0, -1]]]}, [1]), 8000
    )
    np.testing.assert_allclose(found.smoothing.mean("N"), [START + [0.5, 0, -0.5]], atol=0.05)
    np.testing.assert_allclose(found.smoothing.sd("N[2]"), 0.5**0.5, atol=0.04)
    assert found.filtering.quantile("N", [0.1, 0.9]).shape == (2, 1, 3)
    assert len(jp.plots.smoothing(found, "N").lines) == 3
    assert len(jp.plots.paths(jp.simulate(key, model, {"s": 1.0}, [1, 2], 9), "N").lines) == 3
    jp.plots.marginal(found, "N[1]", 1)
    with pytest.raises(jp.JaxpopError, match=r"'N\[3\]' is no element"):
        found.smoothing.mean("N[3]")
