"""A model file gives the model that it describes, and a fit carries it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import BEETLES
from oracles import assert_posterior, gompertz_kalman, grid_posterior
from scipy import stats

import jaxpop as jp
from jaxpop.priors.describe import describe


@pytest.fixture
def read(tmp_path):
    def from_text(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_bytes(text.encode(encoding))
        return jp.read_model(tmp_path / "model.toml")

    return from_text


def assert_mean(draws, mean):
    draws = np.asarray(draws, float)
    assert np.all(np.abs(draws.mean(axis=0) - mean) <= 4 * draws.std(axis=0) / len(draws) ** 0.5)


@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_a_network_is_the_model_that_python_would_give(read, encoding, ending):
    model, priors = read(BEETLES.replace("\n", ending), encoding)
    network = jp.Network("birth: N -> 2 N @ r * N\ndeath: N -> 0 @ r * N^2 / K")
    written = jp.Model(
        jp.Gillespie(network), {"N": 10}, lambda x, p: {"count": dist.Poisson(0.8 * x["N"])}
    )
    assert model.process.network.reactions == network.reactions and model.initial == {"N": 10}
    laws = [each.observe({"N": 5.0}, {}) for each in (model, written)]
    assert describe(laws[0]) == describe(laws[1])
    assert describe(priors) == describe({"r": dist.LogNormal(0, 1), "K": dist.LogNormal(5, 1)})


@pytest.mark.parametrize(
    "step",
    [
        "LogNormal(exp(-r) * log(N), sigma)",
        "N^exp(-r) * exp(Normal(0, sigma))",
        "exp(exp(-r) * log(N) - sigma * Normal(0, 1))",
    ],
)
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_noise_written_in_any_usual_way_keeps_the_exact_likelihood(read, gompertz_data, step):
    y, data = gompertz_data
    model, priors = read(f"""
        step.N = "{step}"
        initial.N = 1
        observe.count = "N * LogNormal(0, tau)"
        priors = {{ r = "Uniform(0, 1)", sigma = 0.2, tau = 0.1 }}
    """)
    target = jp.log_density(model, priors, data)
    assert target.likelihood.accuracy == "exact"
    middle = float(target(jnp.zeros(1))) - np.log(0.25)  # the Jacobian of the logit at r = 0.5
    assert middle == pytest.approx(gompertz_kalman(y, 0.5, 0.2, 0.1)[0], abs=2e-3)


@pytest.mark.slow
def test_draws_can_be_named_shared_and_added(read, key):
    model, priors = read("""
        dt = 0.5
        [step]
        leaving = "Binomial(A, 1 - s)"
        A = "A - leaving"
        B = "B + leaving"
        C = "Poisson(2) + Poisson(2) + 0 * A"
        lagged = "A"
        [initial]
        A = 100
        B = 0
        C = 0
        lagged = 0
        [priors]
        s = 0.8
    """)
    x = jp.simulate(key, model, priors, [0.5, 1], 4000).states
    assert isinstance(model.process, jp.Simulator) and (x["A"] + x["B"] == 100).all()
    assert_mean(x["A"], [80, 64])
    assert_mean((x["C"] - 4) ** 2, 4)  # twice as much if the two draws were the same
    assert (x["lagged"][:, 1] == x["A"][:, 0]).all()  # a step reads the states as they were


def test_arrays_as_states_parameters_and_counts(read, key):
    model, priors = read("""
        step.N = "dot(A, N) + [q[1], sum(q) * t]"
        initial.N = [4, 6]
        observe.stages = "Poisson(N)"
        priors = { A = [[0, 2], [0.5, 0.5]], q = 1 }
    """)
    paths = jp.simulate(key, model, priors, [1, 2])
    np.testing.assert_allclose(paths.states["N"][0], [[13, 5], [11, 11]])
    assert paths.observations["stages"].shape == (1, 2, 2)


def test_settings_starts_columns_and_effects(read):
    model, priors = read('''
        process = "tau-leap"
        dt = 0.1
        t0 = "first"
        reset = { new = 7 }
        reactions = """
        N -> 2 N + new @ r * N * (1 + sin(2 * pi * t))
        N + C -> C @ mu * N * C
        """
        [initial]
        N = "Poisson(first(adults) + 0.5)"
        C = "N + Exponential(5)"
        new = 0
        [observe]
        adults = "NegativeBinomial(effort * N, 10)"
        "young ones" = "new"
        [priors]
        r = "LogNormal(log(2), 1 / 2)"
        effort = "Column(Trap nights, since_last)"
        [effects]
        mu = "mu ~Water"
        [effects.r]
        formula = "Water + Dose"
        link = "identity"
        random = "unit"
        reference = { Water = "Low" }
        [meanings]
        r = "birth rate [per time]"
    ''')
    assert isinstance(model.process, jp.TauLeap) and model.process.dt == 0.1
    assert model.first_counts == {"N": "adults"} and model.reset_rules["new"].period == 7
    assert model.traits.exactly_observed == {"young ones": "new"}
    assert priors["effort"] == jp.Column("Trap nights", "since_last")
    assert priors["mu"] == jp.Effects("Water", link="log") and model.meanings["r"].startswith(
        "birth"
    )
    effects = jp.Effects(
        "Water + Dose",
        random=["unit"],
        reference={"Water": "Low"},
        baseline=dist.LogNormal(np.log(2), 0.5),
    )
    assert describe(priors["r"]) == describe(effects)


DECAY = """
process = "ODE"
reactions = "N -> 0 @ mu * N"
initial.N = 60
observe.count = "Poisson(effort * N)"
priors = { mu = "LogNormal(-1, 1)", effort = "Column(Nights)" }
"""


@pytest.mark.slow
def test_a_fit_is_right_and_carries_its_model_through_a_file(read, key, tmp_path):
    model, priors = read(DECAY)
    times, nights, counts = np.arange(1, 5), np.array([1, 2, 1, 3]), [41, 50, 19, 37]
    data = jp.Counts({"count": counts}, times, covariates={"Nights": nights})
    fit = jp.fit(key, model, priors, data)
    rates = np.linspace(0.01, 1.5, 3000)
    scores = stats.poisson.logpmf(counts, 60 * nights * np.exp(-np.outer(rates, times))).sum(axis=1)
    prior = stats.lognorm.logpdf(rates, 1, scale=np.exp(-1))
    assert_posterior(fit, *grid_posterior(rates, scores + prior)[1:])

    fit.save(tmp_path / "fit.nc")
    (tmp_path / "model.toml").unlink()
    saved = jp.load(tmp_path / "fit.nc")
    again = pickle.loads(pickle.dumps(saved.model))
    first, second = (jp.predict(key, *pair, n=20) for pair in ((model, fit), (again, saved)))
    assert jax.tree.all(jax.tree.map(np.array_equal, first.observations, second.observations))


def test_a_changed_model_no_longer_claims_its_file(read):
    model, _ = read(BEETLES)
    assert model.file_text == BEETLES == model.replace(meanings={}).file_text
    assert model.replace(t0=1).file_text is None
    assert model.replace(process=jp.ODE(model.process.network)).file_text is None
    model.initial["N"] = np.array(10.0)
    assert model.file_text is None


def test_competing_risks_share_out_a_cohort(read, key):
    model, _ = read("""
[step]
gone = "euler_multinomial(S, [0.3, logistic(a)], 0.5)"
S = "S - gone[0] - gone[1]"
A = "A + gone[0]"
B = "B + gone[1]"
[initial]
S = 40
A = 0
B = 0
[observe]
y = "Poisson(A)"
[priors]
a = "Normal(0, 1)"
""")
    paths = jp.simulate(key, model, {"a": np.log(4)}, [2], 4000).states
    assert np.all(paths["S"] + paths["A"] + paths["B"] == 40)
    for name, rate in ("A", 0.3), ("B", 0.8):
        assert_mean(paths[name], 40 * -np.expm1(-1.1) * rate / 1.1)


def test_a_file_with_no_step_keeps_its_start(read, key):
    model, _ = read(
        '[initial]\nN = "Poisson(lam)"\n[observe]\ny = "Binomial(N, 0.5)"\n'
        '[priors]\nlam = "LogNormal(0, 1)"\n'
    )
    paths = jp.simulate(key, model, {"lam": 6.0}, [0, 0.3, 7], 4000)
    assert np.ptp(paths.states["N"], axis=1).max() == 0
    assert_mean(paths.observations["y"], 3.0)
