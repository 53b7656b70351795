"""The memory of one process that works through many models, as a notebook does."""

import resource
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxpop as jp
from benchmarks.harness import Missing, Row

_MODELS, _FITTED_EVERY, _SHOWN_EVERY = 200, 4, 40
_MAPPINGS = Path("/proc/self/maps")


def _logistic(number: int) -> jp.Model:
    """Each has a carrying capacity of its own, and so its own compiled code."""
    capacity = 80 + number / 10
    network = jp.Network(f"N -> 2 N @ r * N\nN -> 0 @ r * N^2 / {capacity}")

    def ricker(x: dict, p: dict, t: jax.Array) -> dict:
        return {"N": dist.LogNormal(jnp.log(x["N"]) + p["r"] * (1 - x["N"] / capacity), 0.1)}

    process = (jp.Gillespie(network), jp.Map(ricker), jp.ODE(network))[number % 3]
    return jp.Model(process, {"N": 5}, lambda x, p: {"count": dist.Poisson(x["N"])})


def many_models() -> Iterator[Row]:
    if not _MAPPINGS.exists():
        raise Missing("it reads its memory from Linux's /proc")
    key, data = jax.random.key(0), jp.Counts({"count": [12, 25, 41, 60, 72, 79]}, np.arange(1, 7))
    most_mappings = 0
    for number in range(1, _MODELS + 1):
        model = _logistic(number)
        jp.simulate(key, model, {"r": 1.0}, data.times[0], 100)
        if number % _FITTED_EVERY == 0:
            jp.fit(key, model, {"r": dist.LogNormal(0, 0.3)}, data, ess=100, progress=False)
        most_mappings = max(most_mappings, len(_MAPPINGS.read_text().splitlines()))
        if number % _SHOWN_EVERY == 0:
            yield {
                "Models simulated": number,
                "Of which fitted": number // _FITTED_EVERY,
                "Peak memory so far, GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
                "Most mappings so far": most_mappings,
            }
