import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpop.likelihoods import integration_steps as steps
from jaxpop.likelihoods.integration_steps import Reading


def error(n):
    """Runge-Kutta's error falls with the fourth power of the steps."""
    return 1000 / (1.0 * n) ** 4


def test_the_level_and_the_tilt_each_set_the_steps():
    def fewest(read):
        return steps.fewest_steps(read, range(1, 50), steps.FOR_A_SAMPLER)

    assert fewest(lambda n: Reading(level=error(n))) == np.ceil((1000 / 0.5) ** 0.25)
    tilted = fewest(lambda n: Reading(tilt=error(n) * np.array([0.6, 0.8])))
    assert tilted == np.ceil((1000 / 0.05) ** 0.25)
    assert fewest(lambda n: Reading(level=np.nan)) is None


def test_a_finished_fit_is_told_how_many_steps_to_take():
    def read(n):
        return Reading(level=error(n))

    assert steps.steps_needed(read, 10) == 40
    assert steps.steps_needed(read, 40) is None


@pytest.mark.parametrize(("unstable_below", "expected"), [(0, 64), (100, 256), (10**6, 4096)])
def test_the_kernel_doubles_past_steps_that_make_the_counts_look_impossible(
    unstable_below, expected
):
    def score(n):
        return jnp.where(n < unstable_below, -jnp.inf, error(n))

    assert jax.jit(lambda: steps.settled_steps(score))() == expected
