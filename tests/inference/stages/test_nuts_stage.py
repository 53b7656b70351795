"""What chains do about a shape or a tail that their warm-up did not show."""

import types

import numpy as np
import numpyro.distributions as dist
from oracles import assert_mean

import jaxpop as jp
from jaxpop.inference.algorithms.cell_chains import Cell
from jaxpop.inference.algorithms.gradient_kernel import CHUNK, values_and_gradients
from jaxpop.inference.algorithms.traces import mixing_of
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.settings import Settings
from jaxpop.inference.stages import nuts
from jaxpop.likelihoods.noiseless import Noiseless
from jaxpop.random.streams import Stream
from jaxpop.results.diagnostics import ess_and_r_hat


def test_chains_that_mix_slowly_learn_the_shape_again(key):
    """The counts halve the variance of `a`, and all but leave `b` to its prior."""
    model = jp.Model(
        jp.Map(lambda x, p, t: x), {"x": "a"}, lambda x, p: {"y": dist.Normal(x["x"] + 0 * p["b"])}
    )
    data = jp.Counts({"y": [0.0]}, [1])
    priors = {"a": dist.Normal(), "b": dist.Normal()}
    posterior = Posterior.build(Noiseless.build(model, data), priors, data)
    cell = Cell(types.SimpleNamespace(modes=[None], is_jagged=np.zeros(2, bool)), 0)
    stream, u = Stream.from_key(key), np.random.default_rng(0).normal(size=(4, 2))
    lp, gradient = values_and_gradients(posterior, u)
    state = nuts._State(u, gradient, lp, np.diag([0.7, 0.02]), 0.7, total=6 * CHUNK)
    with posterior.precision():
        while not state.is_finished:
            own = stream.child(state.done)
            state = nuts.Nuts().step(posterior, cell, Settings(), 1000, False, own, state)
    assert state.done < 1500
    np.testing.assert_allclose(np.log2(np.linalg.norm(state.factor, axis=1)), [-0.5, 0], atol=1)
    squares = state.kept()["u"][..., 1] ** 2
    assert_mean(squares.reshape(20, -1).mean(axis=1), 1)


def test_a_tail_that_chains_seldom_visit_counts_against_their_effective_size():
    """One visit holds 3% of the draws, so it alone places the end of the interval."""
    draws = np.random.default_rng(0).normal(size=12_000)
    assert mixing_of([draws], 4)[0] > 10_000
    draws[5000:5360] -= 10
    assert mixing_of([draws], 4)[0] < min(400, ess_and_r_hat(draws.reshape(4, -1))[0] / 1.5)
