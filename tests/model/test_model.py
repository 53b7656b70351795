import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxpop as jp

DEATH = jp.Gillespie(jp.Network("N -> 0 @ mu * N"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"process": DEATH.network}, "jp.Gillespie"),
        ({"initial": {"n": 3}}, "Did you mean 'N'"),
        ({"initial": {"N": 2.5}}, "whole number"),
        ({"initial": {"N": -1}}, "0 or more"),
        ({"initial": {"N": [1, 2]}}, "one number"),
        ({"observe": lambda x, p: {"y": x["M"]}}, "no state 'M'"),
        ({"observe": lambda x, p: dist.Poisson(x["N"])}, "must return a dict"),
        ({"observe": lambda x, p: {"y": math.log(x["N"])}}, "jax.numpy"),
        ({"shapes": {"mu": 2}}, "reads 'mu' as one number"),
        ({"shapes": {"mu": "two"}}, "shapes must be a dict"),
        ({"reset": ["N"]}, "separate species"),
        ({"process": jp.Map(lambda x, p, t: {"M": x["N"]})}, "dict of the states 'N'"),
        ({"process": jp.Map(lambda x, p, t: {"N": jnp.ones(3)})}, "changes the shape"),
    ],
)
def test_bad_models_are_refused_at_construction(changes, message):
    with pytest.raises(jp.JaxpopError, match=message):
        jp.Model(**{"process": DEATH, "initial": {"N": 3}} | changes)


@pytest.mark.parametrize(
    ("params", "times", "n", "message"),
    [
        ({"mu": 1, "sigam": 1}, [1], 2, "Did you mean 'sigma'"),
        ({"mu": 1}, [1], 2, "no entry for 'sigma'"),
        ({"mu": [1, 2, 3], "sigma": 1}, [1], 2, r"shape \(3,\)"),
        ({"mu": np.nan, "sigma": 1}, [1], 2, "must be a number"),
        ({"mu": 1, "sigma": 1}, [2, 1], 2, "increasing"),
        ({"mu": 1, "sigma": 1}, [-1], 2, "before the model's t0"),
        ({"mu": 1, "sigma": 1}, [1], 0, "whole number"),
        ({"mu": 1, "sigma": 1}, [1], 10**13, "GB"),
    ],
)
def test_bad_calls_are_refused_before_compiling(key, params, times, n, message):
    model = jp.Model(DEATH, {"N": 3}, lambda x, p: {"y": dist.Normal(x["N"], p["sigma"])})
    with pytest.raises(jp.JaxpopError, match=message):
        jp.simulate(key, model, params, times, n)


def test_smooth_rates_are_refused_by_name_where_they_would_be_frozen():
    network = jp.Network("season: 0 -> N @ 1 + sin(t)")
    with pytest.raises(jp.JaxpopError, match="'cull' changes with the time t"):
        jp.Gillespie(jp.Network("0 -> N @ 1\ncull: when N > 5 + sin(t) then N = 0"))
    with pytest.raises(jp.JaxpopError, match="Give TauLeap a dt"):
        jp.Model(jp.TauLeap(network), {"N": 0})
