"""The models that are timed, written with the public API alone.

Run as a script, it reads the name of a workload from each line of its input, calls it, and prints
the seconds that it took. So two versions of the package can be timed turn and turn about.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxpop as jp

_PATCH = """X{0} -> 2 X{0} @ 0.5 * X{0}
X{0} + Y{0} -> 2 Y{0} @ 0.0025 / {size} * X{0} * Y{0}
Y{0} -> 0 @ 0.3 * Y{0}
"""
_MOVES = "X{0} -> X{1} @ 0.1 * X{0}\nY{0} -> Y{1} @ 0.1 * Y{0}\n"
NETWORKS = "Lotka-Volterra", "Aphids", "Three patches, 15 reactions"
INFLUENZA = {"Beta": 3.40949, "mu_I": 1.98102, "rho": 0.99026}
RECOVERY, STEPS_A_DAY, PARTICLES = 0.3324675, 12, 20_000
LOTKA_VOLTERRA = {"birth": 0.5, "predation": 0.0025, "death": 0.3, "sigma": 10.0}
HASSELL = {"a": 2.5, "b": 2500.0, "sigma": 0.77**2, "alpha": 0.8, "phi": 1.0}


def network_case(name: str, size: int = 1) -> tuple[jp.Network, dict[str, int], float]:
    """The network, its start and its end. `size` multiplies its counts, and so its events."""
    patches = (_PATCH.format(k, size=size) + _MOVES.format(k, (k + 1) % 3) for k in range(3))
    aphids = f"N -> 2 N + C @ 1.75 * N\nN + C -> C @ 0.002 / {size} * N * C"
    cases = (
        (_PATCH.format("", size=size), 100, 12.0),
        (aphids, 28, 4.5),
        ("".join(patches), 100, 3.0),
    )
    text, start, end = cases[NETWORKS.index(name)]
    network = jp.Network(text)
    return network, dict.fromkeys(network.species, start * size), end


def ensemble(name: str, leaps: bool, n: int, size: int = 1) -> Callable[[], jp.Paths]:
    network, initial, end = network_case(name, size)
    model = jp.Model(jp.TauLeap(network, 0.01) if leaps else jp.Gillespie(network), initial)
    return functools.partial(jp.simulate, jax.random.key(0), model, {}, [end], n)


def influenza_model(size: int = 1) -> jp.Model:
    """King and Ionides's boarding school, or one `size` times as large with the same counts."""

    def step(key: jax.Array, x: dict, p: dict, t: jax.Array) -> dict:
        rates = {"S": p["Beta"] * x["I"] / (763 * size), "I": p["mu_I"], "R1": RECOVERY}
        infected, bedded, well = (
            jp.random.binomial(own, x[name], -jnp.expm1(-rates[name] / STEPS_A_DAY))
            for own, name in zip(jax.random.split(key, 3), rates, strict=True)
        )
        return {
            "S": x["S"] - infected,
            "I": x["I"] + infected - bedded,
            "R1": x["R1"] + bedded - well,
        }

    return jp.Model(
        jp.Simulator(step, 1 / STEPS_A_DAY),
        {"S": 762 * size, "I": size, "R1": 0},
        lambda x, p: {"count": dist.Poisson(p["rho"] * x["R1"] / size + 1e-6)},
    )


def _filter(model: jp.Model, params: dict, data: jp.Counts, n: int) -> Callable[[], Any]:
    return functools.partial(jp.particle_filter, jax.random.key(0), model, params, data, n)


def workloads(folder: Path) -> dict[str, Callable[[], Callable[[], Any]]]:
    """For each name, what sets up its call. `folder` holds the published data."""

    def school(size: int) -> Callable[[], Any]:
        data = jp.read_counts(folder / "as_saved/bsflu_data.txt", "day", "B")
        return _filter(influenza_model(size), INFLUENZA, data, PARTICLES)

    def prey() -> Callable[[], Any]:
        file = folder / "lotka_volterra/prey_40.csv"
        data = jp.read_counts(file, "time", {"prey": "y"}, allow_negative=True)
        return _filter(jp.catalog.lotka_volterra(), LOTKA_VOLTERRA, data, 10_000)

    def flies() -> Callable[[], Any]:
        data = jp.read_counts(folder / "blowfly/blowfly.csv", "Day", "Population")
        return _filter(jp.catalog.hassell(948.0, 2.0), HASSELL, data, 5000)

    def closure() -> Callable[[], Any]:
        priors = {"lam": dist.LogNormal(0.5, 1.0), "mu": dist.LogNormal(-7.0, 1.0)}
        data = jp.Counts({"count": [28, 193, 790, 580, 190]}, np.arange(5) * 1.14)
        model, key = jp.catalog.aphid(), jax.random.key(0)
        return lambda: jp.nuts(key, model, priors, data, likelihood="joint", progress=False).draws

    ensembles = {
        f"{name}, {n:,} {kind}": functools.partial(ensemble, name, kind == "by tau-leap", n)
        for kind in ("exact", "by tau-leap")
        for name in NETWORKS
        for n in (100, 10_000)
    }
    return {
        "Influenza filter": functools.partial(school, 1),
        "Influenza filter, 30,520 boys": functools.partial(school, 40),
        "Lotka-Volterra filter": prey,
        "Hassell filter": flies,
        "`nuts` on one plot of aphids": closure,
        "Lotka-Volterra, 1 exact": functools.partial(ensemble, NETWORKS[0], False, 1),
        "Lotka-Volterra, 1 long exact": functools.partial(ensemble, NETWORKS[0], False, 1, 1000),
    } | ensembles


def serve(folder: Path) -> None:
    jp.use_all_cores()
    warnings.simplefilter("ignore")
    set_up = functools.cache(lambda name: workloads(folder)[name]())
    for line in sys.stdin:
        call = set_up(line.strip())
        start = time.perf_counter()
        jax.block_until_ready(call())
        print(time.perf_counter() - start, flush=True)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
