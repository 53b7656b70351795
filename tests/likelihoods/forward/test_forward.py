"""The forward algorithm, against sums in NumPy and against plain simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_evidence, assert_near, assert_posterior, grid_posterior
from scipy import stats
from scoring import free, log_likelihood, point_of, posterior_of, scores_of
from survey_oracles import dail_madsen, dail_madsen_counts, detections, forward, season

import jaxpop as jp
from jaxpop.core.cautions import withheld_warnings
from jaxpop.distributions.tabulated import tabulated_log_prob
from jaxpop.likelihoods.forward import likelihood as module
from jaxpop.predictions.one_step import one_step_counts
from jaxpop.random.streams import Stream
from jaxpop.results.draws import fitted_model

binomial, poisson, split = jp.random.binomial, jp.random.poisson, jax.random.split


def seen(x, p):
    return {"y": dist.Binomial(x["N"], p["p"])}


def _seasons(key, x, p, t):
    one, other = split(key)
    return {"N": binomial(one, x["N"], p["omega"]) + poisson(other, p["gamma"])}


OPEN = jp.Model(jp.Simulator(_seasons), {"N": lambda x, p: dist.Poisson(p["lam"])}, seen)
RATES = {"lam": 4.0, "gamma": 1.5, "omega": 0.7, "p": 0.6}


def _three_ways(key, x, p, t):
    keys = split(key, 3)
    born = poisson(keys[0], p["g"] * x["N"] * (1 + jnp.sin(t) / 3))
    return {"N": binomial(keys[1], x["N"], 0.6) + born + jax.random.bernoulli(keys[2], 0.5)}


def _epidemic(key, x, p, t):
    one, other = split(key)
    cases = binomial(one, x["S"], -jnp.expm1(-p["g"] * x["I"] / 3))
    cures = binomial(other, x["I"], 0.2)
    return {
        "S": x["S"] - cases,
        "I": x["I"] + cases - cures,
        "R": x["R"] + cures,
        "N": x["N"] + cases,
    }


def _capped(key, x, p, t):
    one, other = split(key)
    young = jp.random.negative_binomial(other, x["food"], 2.0)
    return {"N": jnp.minimum(6, binomial(one, x["N"], 0.5) + young), "food": 2 * p["g"] * x["food"]}


def _classes(x, p, t):
    moves = jnp.array([[1 - p["g"], p["g"], 0], [0.2, 0.5, 0.3], [0.1, 0.3, 0.6]])
    return {"N": dist.Categorical(moves[x["N"].astype(int)])}


def _gompertz(x, p, t):  # whose mean has no derivative at zero
    return {"N": dist.Poisson(jnp.exp(0.5 + p["g"] * jnp.log(x["N"])))}


def _stages(key, x, p, t):
    one, other = split(key)
    young = poisson(one, p["g"] * x["stages"][1])
    grown = binomial(other, x["stages"], jnp.array([0.5, 0.3])).sum()
    return {"stages": x["stages"].at[0].set(young).at[1].set(grown)}


MODELS = {
    "a sum of three draws": jp.Model(jp.Simulator(_three_ways), {"N": 3}, seen),
    "an epidemic with a tally": jp.Model(
        jp.Simulator(_epidemic, 0.5), {"S": 4, "I": 1, "R": 0, "N": 0}, seen, reset={"N": "y"}
    ),
    "a cap, and a state with no noise": jp.Model(
        jp.Simulator(_capped), {"N": dist.DiscreteUniform(0, 5), "food": 1.5}, seen
    ),
    "classes": jp.Model(jp.Map(_classes), {"N": dist.Categorical(np.ones(3) / 3)}, seen),
    "a start that is not whole": jp.Model(jp.Map(_gompertz), {"N": lambda x, p: 9 * p["g"]}, seen),
    "an array": jp.Model(
        jp.Simulator(_stages),
        {"stages": np.array([2, 2])},
        lambda x, p: {"y": dist.Binomial(x["stages"], p["p"])},
    ),
    "two starts and no process": jp.Model(
        None,
        {"z": lambda x, p: dist.Bernoulli(p["g"]), "N": lambda x, p: dist.Poisson(4 * x["z"])},
        seen,
    ),
    "a random start that then decays": jp.Model(
        jp.Map(lambda x, p, t: {"N": x["N"] * 2 * p["g"]}),
        {"N": dist.Poisson(5.0)},
        lambda x, p: {"y": dist.Poisson(p["p"] * x["N"])},
    ),
}


@pytest.mark.slow
@pytest.mark.sweep(3)
@pytest.mark.parametrize("name", MODELS)
def test_it_agrees_with_simulation_and_its_gradient_with_differences(name, key):
    model, params = MODELS[name], {"g": 0.4, "p": 0.6}
    data = jp.simulate(key, model, params, [1, 2, 4, 5], 3).counts()
    posterior = posterior_of(model, params, data, "forward")
    run = jp.particle_filter(key, model, params, data, 5000, n_replicates=16, proposal="bootstrap")
    assert_near(run, log_likelihood(posterior, params))
    u = point_of(posterior, params)
    assert posterior.details(u[None])[0].contributions.sum() == pytest.approx(
        log_likelihood(posterior, params)
    )
    with posterior.precision():
        value_and_gradient = jax.jit(jax.value_and_grad(lambda u, own: own.log_density(u)))
        for step, slope in zip(1e-6 * np.eye(2), value_and_gradient(u, posterior)[1], strict=True):
            above, below = (value_and_gradient(u + k * step, posterior)[0] for k in (1, -1))
            assert float(slope) == pytest.approx(float(above - below) / 2e-6, abs=1e-5)


def test_units_in_blocks_keep_their_own_values(monkeypatch):
    monkeypatch.setattr(module, "_BLOCK", 1500)
    rng = np.random.default_rng(0)
    counts, gammas = dail_madsen_counts(rng, 7, 4, 2, **RATES), rng.uniform(1, 2, 7)
    counts[2, 2:] = counts[4, 1] = np.nan
    data = jp.Counts({"y": counts}, np.arange(4), covariates={"food": gammas})
    params = {name: value for name, value in RATES.items() if name != "gamma"}
    posterior = posterior_of(OPEN, params, data, known={"gamma": jp.Column("food")})
    expected = [dail_madsen(counts[[k]], **RATES | {"gamma": gammas[k]})[0][0] for k in range(7)]
    np.testing.assert_allclose(scores_of(posterior, params).by_unit[0], expected, atol=1e-6)


def test_the_bound_covers_what_a_small_box_loses_and_the_box_then_grows():
    params = RATES | {"lam": 25.0, "gamma": 8.0, "p": 0.1}
    counts = dail_madsen_counts(np.random.default_rng(0), 4, 3, 2, **params)
    expected = dail_madsen(counts, **params, size=120)[0].sum()
    posterior = posterior_of(OPEN, params, jp.Counts({"y": counts}, np.arange(3)))
    scores = scores_of(posterior, params)
    assert 0.1 < expected - scores.by_unit.sum() < scores.truncation.sum()
    wider = posterior.using(posterior.likelihood.widened(scores.truncation[0]))
    scores = scores_of(wider, params)
    assert scores.by_unit.sum() == pytest.approx(expected, abs=1e-4)
    assert scores.truncation.sum() < 1e-3


def test_many_repeat_counts_do_not_pass_rounding_off_as_a_loss():
    counts = np.random.default_rng(0).binomial(9, 0.5, (1, 1, 60))
    params = {"lam": 6.0, "p": 0.5}
    posterior = posterior_of(jp.catalog.n_mixture(), params, jp.Counts({"count": counts}, [0]))
    scores, sizes = scores_of(posterior, params), np.arange(99)
    expected = np.log(stats.poisson.pmf(sizes, 6) @ detections(counts[0, 0], 0.5, 99))
    assert scores.by_unit.sum() == pytest.approx(expected) and scores.truncation.sum() < 1e-9


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda key, x, p, t: {"N": poisson(key, x["N"]) * p["g"]}, "N may not be one"),
        (lambda key, x, p, t: {"N": jax.random.randint(key, (), -1, 3) * p["g"]}, "negative"),
        (lambda key, x, p, t: {"N": poisson(key, 1e6 * p["g"]) + x["N"]}, None),
    ],
)
def test_a_plan_says_why_it_does_not_sum(step, cause):
    model = jp.Model(jp.Simulator(step), {"N": 2}, lambda x, p: {"y": dist.Normal(x["N"], 1.0)})
    counts = [1, 2] if cause else [1e6, 2e6]
    plan = jp.plan(model, free({"g": 0.5}), jp.Counts({"y": counts}, [1, 2]))
    assert (cause or "would need") in plan.refusals["forward"]
    assert plan.facts.approximation.title == "a Gaussian filter on moments"


def test_the_textbook_masses_agree_with_scipy_inside_and_beyond_their_table():
    counts = np.array([0.0, 1, 7, 40])
    with jax.enable_x64(True):
        for law, expected in [
            (dist.Poisson(3.5), stats.poisson(3.5)),
            (dist.Poisson(0.0), stats.poisson(0)),
            (dist.Binomial(7.0, 1.0), stats.binom(7, 1)),
            (dist.Binomial(10**6, 1e-5), stats.binom(10**6, 1e-5)),
            (dist.NegativeBinomial2(4.0, 0.5), stats.nbinom(0.5, 0.5 / 4.5)),
            (dist.NegativeBinomial2(4.0, 1e13), stats.poisson(4)),
        ]:
            found = tabulated_log_prob(law, jnp.asarray(counts))
            np.testing.assert_allclose(found, expected.logpmf(counts), atol=1e-7)


@pytest.mark.slow
def test_a_fit_widens_the_box_of_a_population_that_is_seldom_seen(key):
    counts = np.random.default_rng(2).poisson(60 * 0.05, (30, 1, 1))
    grid = np.linspace(35, 95, 300)
    heights = stats.poisson.logpmf(counts.ravel(), 0.05 * grid[:, None]).sum(axis=1)
    evidence, *moments = grid_posterior(grid, heights + stats.lognorm.logpdf(grid, 1, scale=20))
    priors = {"lam": dist.LogNormal(np.log(20), 1.0), "p": 0.05}
    fit = jp.fit(key, jp.catalog.n_mixture(), priors, jp.Counts({"count": counts}, [2020]))
    assert fit.likelihood.name == "forward" and fit.diagnostics["box_sizes"][0] > 90
    assert_posterior(fit, *moments)
    assert_evidence(fit, evidence)


@pytest.mark.slow
def test_a_walk_that_turns_negative_is_handed_to_particles(key):
    def step(key, x, p, t):
        one, other = split(key)
        return {"N": x["N"] + poisson(one, p["up"]) - poisson(other, 1.0)}

    model = jp.Model(jp.Simulator(step), {"N": 1}, lambda x, p: {"y": dist.Normal(x["N"], 1.0)})
    y, sizes, grid = (
        np.array([0.3, -1.2, -2.5, -1.0]),
        np.arange(-20, 21),
        np.linspace(0.01, 4, 200),
    )

    def height(up):
        moves = stats.skellam.pmf(sizes - sizes[:, None], up, 1.0)
        return forward(1.0 * (sizes == 1), [moves] * 4, stats.norm.pdf(y[:, None], sizes))[0]

    moments = grid_posterior(
        grid, list(map(height, grid)) + stats.gamma.logpdf(grid, 3, scale=1 / 3)
    )
    priors, data = {"up": dist.Gamma(3.0, 3.0)}, jp.Counts({"y": y}, [1, 2, 3, 4])
    fit = jp.fit(key, model, priors, data)
    assert fit.likelihood.name == "particles"
    assert_posterior(fit, *moments[1:])
    best = jp.maximize(key, model, {"up": (0.2, 2.0)}, data)
    assert best.log_likelihood == pytest.approx(max(map(height, grid)), abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("is_open", [False, True])
def test_forecasts_and_residuals_go_on_from_counts_that_no_particle_would_reach(is_open, key):
    """One site has 14 animals where 0.4 are expected, and effort differs among repeat counts."""
    rng, size = np.random.default_rng(0), 60
    gamma, omega = (0.2, 0.7) if is_open else (0.0, 1.0)
    counts = dail_madsen_counts(rng, 30, 3, 2, 0.4, gamma, omega, 0.5)
    counts[0], counts[1, 2] = [[14, 9], [8, 11], [7, 9]], np.nan
    effort = rng.uniform(0.4, 0.7, counts.shape)
    data = jp.Counts({"y": counts}, np.arange(3), covariates={"effort": effort})
    model = jp.Model(
        jp.Simulator(_seasons) if is_open else None,
        {"N": lambda x, p: dist.Poisson(p["lam"])},
        lambda x, p: {"y": dist.Binomial(x["N"], p["effort"])},
    )
    priors = {"lam": dist.Uniform(0.4, 0.4001), "effort": jp.Column("effort")}
    with withheld_warnings():
        fit = jp.fit(
            key, model, priors | ({"gamma": gamma, "omega": omega} if is_open else {}), data
        )
        ahead = jp.forecast(key, model, fit, times=[3], n=4000, given={"effort": 0.5})
    chances, sizes = np.swapaxes(detections(counts, effort, size), 0, 1), np.arange(size)
    start, moves = stats.poisson.pmf(sizes, 0.4), season(gamma, omega, size)
    before = forward(start, [np.eye(size), moves], chances[:2])[1] @ moves
    after = forward(before, [np.eye(size)], chances[2:])[1] @ moves

    def assert_means(found, shares, n):
        errors = np.sqrt((shares @ sizes**2 - (shares @ sizes) ** 2) / n)
        assert np.all(np.abs(found - shares @ sizes) < 4.5 * errors + 2 / n)

    assert_means(ahead.states["N"][:, :, -1].mean(axis=0), after, 4000)
    model = fitted_model(model, fit)
    means = one_step_counts(Stream.from_key(key), model, fit, np.arange(200), 20)["y[1]"].means
    counted = np.arange(30) != 1
    found = means[..., 2].mean(axis=(0, 2)) / effort[:, 2, 1]
    assert_means(found[counted], before[counted], 4000)
    assert jp.predict(key, model, fit, n=10).states["N"].shape == (10, 30, 3)
