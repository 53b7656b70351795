import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_follows
from scipy import stats

import jaxpop as jp
from jaxpop.processes.rewriting import tuned


def chain_of_draws(keys, n):
    """Three draws that could share a loop, two that wait on them, and one of another kind."""
    first = [jp.random.binomial(keys[k], n, chance) for k, chance in enumerate([0.1, 0.5, 0.9])]
    young = jp.random.poisson(keys[3], first[0])
    later = jp.random.binomial(keys[4], first[1] + first[2], 0.3)
    return {"first": first, "rest": (young, later, jp.random.binomial(keys[5], first[0], p=0.6))}


@pytest.mark.slow
def test_shared_samplers_give_the_same_draws_from_less_code(key):
    keys, n = jax.random.split(key, (200, 6)), jnp.arange(200.0)
    shared = jax.vmap(lambda *arguments: tuned(chain_of_draws, *arguments))
    jax.tree.map(np.testing.assert_array_equal, shared(keys, n), jax.vmap(chain_of_draws)(keys, n))
    trace = jax.make_jaxpr(lambda: tuned(chain_of_draws, keys[0], n[9]))()
    calls = [each.params["name"] for each in trace.eqns if "name" in each.params]
    assert sorted(calls) == ["each_in_turn", "each_in_turn", "poisson"]


@pytest.mark.slow
def test_very_many_draws_are_shared_among_a_few_loops(key):
    def draws(keys):
        return [jp.random.poisson(keys[k], 3.0 * k) for k in range(len(keys))]

    keys = jax.random.split(key, 40)
    np.testing.assert_array_equal(tuned(draws, keys), draws(keys))
    trace = jax.make_jaxpr(lambda: tuned(draws, keys))()
    assert [each.params.get("name") for each in trace.eqns].count("each_in_turn") == 2


@pytest.mark.slow
def test_split_keys_are_independent_and_suit_the_samplers_of_jax(key):
    def step(key, x, p, t):
        first, rest = jax.random.split(key)
        keys = jax.random.split(rest, (2, 2))
        other = jax.random.split(jax.random.key(1, impl="rbg"))[0]
        normals = jax.vmap(jax.vmap(jax.random.normal))(keys)
        unmoved = 0 * jax.random.uniform(other)
        return {"N": x["N"] + jax.random.poisson(first, 2.0), "z": x["z"] + normals.sum() + unmoved}

    model = jp.Model(jp.Simulator(step), {"N": 0, "z": 0})
    states = jp.simulate(key, model, {}, [4], 20_000).states
    assert_follows(states["N"][:, 0], stats.poisson(8))
    assert_follows(states["z"][:, 0], stats.norm(0, 4))
