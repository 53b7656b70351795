import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_follows, assert_mean
from scipy import stats
from scripts import output_of, python

import jaxpop as jp

N = 20_000


def exact(text, initial, **options):
    return jp.Model(jp.Gillespie(jp.Network(text)), initial, **options)


@pytest.mark.slow
def test_immigration_death_is_poisson(key, x64):
    model = exact("0 -> N @ alpha\nN -> 0 @ mu * N", {"N": 0})
    paths = jp.simulate(key, model, {"alpha": 20, "mu": 0.5}, [0, 0.3, 4], N)
    assert not paths.states["N"][:, 0].any()
    for column, t in (1, 0.3), (2, 4):
        assert_follows(paths.states["N"][:, column], stats.poisson(40 * (1 - np.exp(-0.5 * t))))


def test_linear_birth_death_has_kendalls_law(key):
    model = exact("N -> 2 N @ 1.5 * N\nN -> 0 @ 0.5 * N", {"N": 1})
    sizes, growth = np.asarray(jp.simulate(key, model, {}, [2.0], N).states["N"]), np.exp(2.0)
    assert_mean(sizes == 0, 0.5 * (growth - 1) / (1.5 * growth - 0.5))
    assert_follows(sizes[sizes > 0], stats.geom(1 - 1.5 * (growth - 1) / (1.5 * growth - 0.5)))


@pytest.mark.slow
def test_no_wait_runs_past_a_switch(key):
    model = exact("0 -> N @ 0.2 * (t < tau) + 30 * (t - 1 > tau)", {"N": 0})
    tau = np.tile([1.5, 2.5], N)
    sizes = np.asarray(jp.simulate(key, model, {"tau": tau}, [4.0], 2 * N).states["N"])
    assert_follows(sizes[::2], stats.poisson(0.3 + 45))
    assert_follows(sizes[1::2], stats.poisson(0.5 + 15))


@pytest.mark.slow
def test_step_covariates_and_resets(key):
    heat = jp.Covariate([0, 1, 2.5], [2, 0, 10])
    model = exact("0 -> new @ k * heat", {"new": 0}, covariates={"heat": heat}, reset=["new"])
    new = jp.simulate(key, model, {"k": 3}, [2, 3], N).states["new"]
    assert_follows(new[:, 0], stats.poisson(6))
    assert_follows(new[:, 1], stats.poisson(15))
    with pytest.raises(jp.JaxpopError, match="Extend its table"):
        jp.simulate(key, model.replace(t0=-1.0), {"k": 3}, [2])


@pytest.mark.slow
def test_interventions(key):
    harvest = exact("0 -> N @ 10\nwhen t >= day then N = 0", {"N": 0})
    sizes = jp.simulate(key, harvest, {"day": 2}, [2, 3], N).states["N"]
    assert not sizes[:, 0].any()
    assert_follows(sizes[:, 1], stats.poisson(10))
    assert (
        jp.simulate(key, harvest.replace(t0=5.0, initial={"N": 9}), {"day": 2}, [5]).states["N"]
        == 9
    ).all()

    spray = exact("0 -> N @ 10\nwhen N >= 4 then N = 0, sprays = sprays + 1", {"N": 0, "sprays": 0})
    states = jp.simulate(key, spray, {}, [3], N).states
    assert states["N"].max() == 3
    assert_follows(states["N"] + 4 * states["sprays"], stats.poisson(30))


@pytest.mark.study
def test_a_path_depends_only_on_its_key_and_index(key):
    model = exact("0 -> N @ 4\nN -> 0 @ N * (t >= tau)", {"N": dist.DiscreteUniform(4, 6)})
    params = {"tau": 4}
    reference = jp.simulate(key, model, params, [5.0, 7.0], 1300).states["N"]
    np.testing.assert_array_equal(
        jp.simulate(key, model, params, [5.0, 7.0], 7).states["N"], reference[:7]
    )
    fine = jp.simulate(key, model, params, np.arange(57) / 8, 1300).states["N"]
    np.testing.assert_array_equal(fine[:, [40, 56]], reference)
    np.testing.assert_array_equal(
        jp.simulate(key, model, params, [7.0], 600).states["N"], reference[:600, 1:]
    )


@pytest.mark.slow
def test_trouble_is_flagged_path_by_path(key):
    model = jp.Model(jp.Gillespie(jp.Network("N -> 2 N @ r * N"), max_events=1000), {"N": 5})
    with pytest.warns(jp.JaxpopWarning) as caught:
        paths = jp.simulate(key, model, {"r": [0.1, 4, -1]}, [0.01, 10], 3)
    assert paths.status.tolist() == [jp.Status.OK, jp.Status.EVENT_BUDGET, jp.Status.BAD_RATE]
    np.testing.assert_array_equal(np.isnan(paths.states["N"]), [[0, 0], [0, 1], [1, 1]])
    assert "max_events" in str(caught[0].message)


def test_a_reaction_waits_for_its_reactants(key):
    sizes = jp.simulate(key, exact("2 P -> 0 @ P * P", {"P": 5}), {}, [50.0], 100).states["P"]
    assert (sizes == 1).all()


@pytest.mark.slow
def test_float32_keeps_time_over_ten_million_events_from_a_late_start(key):
    # Each wait is a thousandth of the spacing of float32 near 2000.
    model = jp.Model(
        jp.Gillespie(jp.Network("0 -> N @ 1e7"), max_events=2 * 10**7), {"N": 0}, t0=2000.0
    )
    assert abs(jp.simulate(key, model, {}, [2001.0]).states["N"][0, 0] - 1e7) < 4 * 1e7**0.5


def test_counts_past_two_to_the_24_are_right(key, x64):
    paths = jp.simulate(key, exact("0 -> N @ 100", {"N": 2**24 - 20}), {}, [1.0], N)
    assert_follows(paths.states["N"] - (2**24 - 20), stats.poisson(100))


@pytest.mark.parametrize("process", [jp.Gillespie, lambda network: jp.TauLeap(network, 0.004)])
@pytest.mark.slow
@pytest.mark.sweep(1)
def test_a_network_of_100_species_and_300_reactions(key, process):
    lines = [
        f"0 -> X{i} @ a{i % 7}\nX{i} -> 0 @ X{i}\nX{i} -> X{(i + 1) % 100} @ k * X{i}"
        for i in range(100)
    ]
    model = jp.Model(process(jp.Network("\n".join(lines))), {f"X{i}": 0 for i in range(100)})
    params = {"k": 2.0} | {f"a{i}": i for i in range(7)}
    states = jp.simulate(key, model, params, [0.5], 400).states
    assert_follows(sum(states.values()), stats.poisson(295 * (1 - np.exp(-0.5))), bins=8)
    from scipy.linalg import expm

    drift = 2 * np.roll(np.eye(100), 1, axis=0) - 3 * np.eye(100)
    means = np.linalg.solve(drift, (expm(0.5 * drift) - np.eye(100)) @ (np.arange(100) % 7))
    assert_mean(np.hstack([states[f"X{i}"] for i in range(100)]), means)


@pytest.mark.slow
def test_simulate_works_under_jit_and_vmap_and_refuses_grad(key):
    model = exact("N -> 0 @ mu * N", {"N": dist.Poisson(50)})

    def run(mu):
        return jp.simulate(key, model, {"mu": mu}, [1.0], 20).states["N"]

    np.testing.assert_array_equal(
        jax.jit(jax.vmap(run))(np.array([0.5, 2.0])), [run(0.5), run(2.0)]
    )
    with pytest.raises(jp.JaxpopError, match="jump process.*if2"):
        jax.grad(lambda mu: run(mu).sum())(0.5)


@pytest.mark.slow
def test_a_vmap_so_wide_that_xla_splits_it_over_threads():
    # In a process of its own, since a test worker may have only one core.
    script = """
import jax, numpy as np, numpyro.distributions as dist, jaxpop as jp
model = jp.Model(jp.Gillespie(jp.Network("N -> 0 @ mu * N")), {"N": dist.Poisson(50)})
def run(mu):
    return jp.simulate(jax.random.key(0), model, {"mu": mu}, [1.0], 20).states["N"]
print(np.array_equal(jax.jit(jax.vmap(run))(np.full(20_000, 0.5))[-1], run(0.5)))
"""
    assert output_of(python(script)).strip() == "True"
