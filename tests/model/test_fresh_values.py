"""A call sees the values that a model reads now, and compiles only when they have changed."""

import copy
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import counting_compilations

import jaxpop as jp

DETECTION = 0.5
STILL = jp.Map(lambda x, p, t: dict(x))


class Settings:
    level = 0.5

    def read(self):
        return self.level


def sources():
    """Ways of reading 0.5 from outside, each with a way of changing it."""
    module, box, settings = sys.modules[__name__], {"level": 0.5}, Settings()
    table, frame, other = np.array([0.5, 9]), pd.DataFrame({"a": [0.5]}), types.ModuleType("mine")
    other.level, line, look_up = 0.5, np.poly1d([0.5]), box.get
    return {
        "global": (lambda: DETECTION, lambda v: setattr(module, "DETECTION", v)),
        "dict": (lambda: box["level"], lambda v: box.update(level=v)),
        "method": (settings.read, lambda v: setattr(Settings, "level", v)),
        "array": (lambda: jnp.min(jnp.ones(2) * table), lambda v: table.put(0, v)),
        "frame": (lambda: float(frame["a"][0]), lambda v: frame.__setitem__("a", v)),
        "polynomial": (lambda: line(3.0), lambda v: line.__setitem__(0, v)),
        "bound method": (lambda: look_up("level"), lambda v: box.update(level=v)),
        "module": (lambda: other.level, lambda v: setattr(other, "level", v)),
    }


@pytest.mark.parametrize("source", sources())
def test_a_changed_value_is_seen_and_an_unchanged_one_compiles_nothing(key, source):
    read, change = sources()[source]
    model = jp.Model(STILL, {"N": 100}, lambda x, p: {"y": read() * x["N"]})

    def seen():
        return jp.simulate(key, model, {}, [1]).observations["y"][0, 0]

    assert seen() == 50
    with counting_compilations() as compilations:
        assert seen() == 50
    assert not compilations
    try:
        change(0.25)
        with counting_compilations() as compilations:
            assert seen() == 25
        assert compilations
    finally:
        change(0.5)


@pytest.mark.slow
def test_a_change_that_only_a_users_own_law_reads_is_seen(key):
    box = {"shift": 0.0}

    class Shifted(dist.Normal):
        def sample(self, key, sample_shape=()):
            return super().sample(key, sample_shape) + box["shift"]

    model = jp.Model(STILL, {"N": 0}, lambda x, p: {"y": Shifted(x["N"], 1e-6)})
    for box["shift"] in 0.0, 7.0:
        seen = jp.simulate(key, model, {}, [1]).observations["y"]
        assert seen == pytest.approx(box["shift"], abs=1e-3)


def test_edits_to_the_models_own_parts_are_seen(key):
    heat = jp.Covariate([0], [1.0])
    step = jp.Map(lambda x, p, t: {"N": x["N"] * p["heat"]})
    model = jp.Model(step, {"N": 10}, covariates={"heat": heat})
    assert jp.simulate(key, model, {}, [1]).states["N"] == 10
    model.initial["N"], heat.values[0] = 500, 2
    assert jp.simulate(key, model, {}, [1]).states["N"] == 1000
    assert jp.simulate(key, copy.deepcopy(model), {}, [1]).states["N"] == 1000


@pytest.mark.study
def test_filters_proposals_and_targets_follow_a_change(key):
    box = {"sd": 1.0, "aim": 0.0}
    model = jp.Model(
        jp.Map(lambda x, p, t: {"N": dist.Normal(p["m"], 1.0)}),
        {"N": 0},
        lambda x, p: {"y": dist.Normal(x["N"], box["sd"])},
    )
    data = jp.Counts({"y": [0.0]}, [1])

    def proposal(x, p, t, counts):
        return {"N": dist.Normal(box["aim"], 1.0)}

    def run():
        return jp.particle_filter(key, model, {"m": 0}, data, 20_000, proposal=proposal)

    target = jp.log_density(model, {"m": dist.Normal()}, data, proposal="bootstrap")
    first, first_target = run(), target(np.zeros(1), key)
    box["aim"] = 1.0
    assert run().ess < 0.8 * first.ess
    box["sd"] = 7.0  # the variance of the count goes from 2 to 50
    assert run().log_likelihood - first.log_likelihood == pytest.approx(-np.log(5), abs=0.05)
    assert target(np.zeros(1), key) - first_target == pytest.approx(-np.log(5), abs=0.05)


@pytest.mark.slow
def test_a_numpy_array_in_a_model_serves_both_precisions(key):
    size = np.array([2000.0, 5000.0])
    model = jp.Model(
        jp.Map(lambda x, p, t: {"I": x["I"] * (2 - x["I"] / size)}),
        {"I": np.full(2, 1000.0)},
        lambda x, p: {"total": x["I"].sum(), "y": dist.Normal(x["I"] @ size, 1.0)},
    )
    for wide in False, True, False:
        with jax.enable_x64(wide):
            total = jp.simulate(key, model, {}, [1]).observations["total"]
            assert total == pytest.approx(3300) and total.dtype == (np.float32, np.float64)[wide]


def test_the_digest_sees_a_table_inside_a_jitted_function():
    def digest(level):
        table = np.full(40, level)
        look = jax.jit(lambda t: jnp.asarray(table)[t.astype(int)])
        return jp.Model(jp.Map(lambda x, p, t: {"N": look(t)}), {"N": 1}).traits.digest

    assert digest(1.0) == digest(1.0) != digest(1.0001)
