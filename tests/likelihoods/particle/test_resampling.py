import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_mean

from jaxpop.likelihoods.particle.resampling import SCHEMES, resample
from jaxpop.random.streams import Stream


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.sweep(4)
@pytest.mark.slow
def test_resampling_is_unbiased_and_never_picks_a_zero_weight(key, x64, scheme):
    weights = jnp.array([0, 0.3, 2.5, 0, 0.05, 1.0, 1.15, 0])
    ancestors = jax.jit(jax.vmap(lambda s: resample(s, weights, scheme)))(
        Stream.from_key(key).split((20_000,))
    )
    offspring = (np.asarray(ancestors)[:, :, None] == np.arange(8)).sum(axis=1)
    assert_mean(offspring, 8 * weights / 5)
    if scheme == "multinomial":
        assert_mean((offspring[:, 2] - 4) ** 2, 2)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_ancestors_stay_in_range_for_a_million_float32_weights(key, scheme):
    weights = jnp.exp(3 * jax.random.normal(key, (10**6,))).at[-1000:].set(0).at[:1000].set(0)
    ancestors = jax.jit(resample, static_argnums=2)(Stream.from_key(key), weights, scheme)
    assert weights[ancestors].min() > 0 and ancestors.max() < 10**6 - 1000
    assert abs(np.mean(ancestors < 500_000) - weights[:500_000].sum() / weights.sum()) < 2e-3
