"""Ensembles against plain C, rebop and jsmfsb."""

import functools
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpop as jp
from benchmarks.harness import (
    Laps,
    Missing,
    Row,
    cores_used,
    has_peer,
    is_quick,
    race,
    same_mean,
    spread,
)
from benchmarks.plain_c import compile_network
from benchmarks.workloads import NETWORKS, ensemble, network_case
from jaxpop.model.expression import evaluate

_PEER_PATHS = 2000  # a loop over paths costs the same for each, so the peers need run no more
_LONG = 1000  # times the counts, for a path of a few million events


def _rebop(name: str) -> tuple[Callable[[], Any], int]:
    """One path so long that the cost of calling rebop is lost in it, and about how many events."""
    import rebop

    network, initial, end = network_case(name, _LONG)
    system, rng = rebop.Gillespie(), np.random.default_rng(0)
    for reaction in network.reactions:
        sides = (
            [name for name, k in side.items() for _ in range(k)]
            for side in (reaction.reactants, reaction.products)
        )
        system.add_reaction(float(evaluate(reaction.rate, dict.fromkeys(initial, 1.0))), *sides)
    events = compile_network(network, initial, "exact")(1, end)[1]
    return lambda: system.run(initial, end, 1, rng=rng)[network.species[0]].values[-1], events


def jsmfsb_step(network: jp.Network, params: dict[str, Any]) -> Callable[..., Any]:
    import jsmfsb

    species = network.species
    pre, post = (
        [[getattr(r, side).get(name, 0) for name in species] for r in network.reactions]
        for side in ("reactants", "products")
    )

    def hazards(x: jax.Array, t: jax.Array) -> jax.Array:
        return jnp.array(
            [
                evaluate(r.rate, dict(zip(species, x, strict=True)) | params)
                for r in network.reactions
            ]
        )

    return jsmfsb.Spn(
        species, [r.name for r in network.reactions], pre, post, hazards, [0] * len(species)
    ).step_gillespie(max_haz=1e5)


def _jsmfsb(network: jp.Network, initial: dict[str, int], end: float, n: int) -> Callable[[], Any]:
    step, start = jsmfsb_step(network, {}), jnp.array(list(initial.values()), float)
    run = jax.jit(jax.vmap(lambda key: step(key, start, 0.0, end)[0]))
    return lambda: run(jax.random.split(jax.random.key(0), n))


def _row(name: str, laps: dict[str, Laps], samples: list[Any]) -> Row:
    """`samples` are the peers' values of the first species, which ours must agree with."""
    ours, paths = laps["jaxpop"], laps["jaxpop"].results[0]
    ours.work, laps["C"].work = np.asarray(paths.events).sum(dtype=float), laps["C"].results[0][1]
    sizes = np.asarray(paths.states[network_case(name)[0].species[0]], float)
    return {
        "Network": name,
        "Paths": len(sizes),
        "First call, s": ours.first,
        "ns": 1e9 * ours.warm / ours.work,
        **{f"× {peer}": ours.gain_over(each) for peer, each in laps.items() if each is not ours},
        "Cores": cores_used(laps),
        "Same mean": all(same_mean(sizes, each) for each in samples) if len(sizes) > 1 else "",
    }


def _sizes(name: str) -> list[int]:
    return [100, 10_000, *[1_000_000] * (name == NETWORKS[0] and not is_quick())]


def _exact_race(name: str, n: int, size: int = 1) -> Row:
    network, initial, end = network_case(name, size)
    n_peer = _PEER_PATHS if size == 1 else 1
    plain = functools.partial(compile_network(network, initial, "exact"), n_peer, end)
    sides, work = {"jaxpop": ensemble(name, False, n, size), "C": plain}, {}
    if has_peer("rebop"):
        sides["rebop"], work["rebop"] = _rebop(name)
    # jsmfsb gives up at the high rates of a long path.
    if has_peer("jsmfsb") and n <= 10_000 and size == 1 and not is_quick():
        sides["jsmfsb"] = _jsmfsb(network, initial, end, n)
        work["jsmfsb"] = n * plain()[1] / n_peer
    laps = race(sides, 7 if n <= 10_000 else 2)
    for peer, events in work.items():
        laps[peer].work = events
    samples = [laps["C"].results[0][0], *([laps["jsmfsb"].results[0]] if "jsmfsb" in laps else [])]
    return _row(name, laps, samples)


def gillespie() -> Iterator[Row]:
    yield _exact_race(NETWORKS[0], 1) | {"Paths": "1 short"}
    yield _exact_race(NETWORKS[0], 1, _LONG) | {"Paths": "1 long"}
    for name in NETWORKS:
        yield from (_exact_race(name, n) for n in _sizes(name))


def tau_leap() -> Iterator[Row]:
    for name in NETWORKS:
        network, initial, end = network_case(name)
        plain = functools.partial(compile_network(network, initial, "leap"), _PEER_PATHS, end)
        for n in _sizes(name):
            laps = race({"jaxpop": ensemble(name, True, n), "C": plain}, 7 if n <= 10_000 else 2)
            yield _row(name, laps, [laps["C"].results[0][0]])


_ON_CORES = """
import os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jaxpop as jp
jp.use_all_cores()
from benchmarks.harness import race
from benchmarks.workloads import NETWORKS, ensemble
laps = race({"": ensemble(NETWORKS[0], False, 100_000)}, 1)[""]
print(laps.warm / sum(laps.results[0].events.tolist()))
"""


def cores() -> Iterator[Row]:
    if not hasattr(os, "sched_setaffinity") or jax.default_backend() != "cpu":
        raise Missing("it pins a process to CPU cores, which needs Linux.")
    counts = 1, jax.device_count()
    costs = np.array([
        [float(subprocess.check_output([sys.executable, "-c", _ON_CORES, str(n)])) for n in counts]
        for _ in range(3)
    ]).T  # fmt: skip
    for n, cost in zip(counts, costs, strict=True):
        yield {
            "Cores": n,
            "ns an event": 1e9 * np.median(cost),
            "× one core": spread(costs[0] / cost),
        }
