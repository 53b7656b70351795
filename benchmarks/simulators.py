"""Ensembles against plain C, rebop and jsmfsb."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpop as jp
from benchmarks.harness import Missing, Row, has_peer, same_mean, timed
from benchmarks.plain_c import compile_network
from jaxpop.model.expression import evaluate

_PATCH = """X{0} -> 2 X{0} @ 0.5 * X{0}
X{0} + Y{0} -> 2 Y{0} @ 0.0025 * X{0} * Y{0}
Y{0} -> 0 @ 0.3 * Y{0}
"""
_MOVES = "X{0} -> X{1} @ 0.1 * X{0}\nY{0} -> Y{1} @ 0.1 * Y{0}\n"
_PATCHES = "".join(_PATCH.format(k) + _MOVES.format(k, (k + 1) % 3) for k in range(3))
CASES = {
    "Lotka-Volterra": (_PATCH.format(""), 100, 12.0),
    "Aphids": ("N -> 2 N + C @ 1.75 * N\nN + C -> C @ 0.002 * N * C", 28, 4.5),
    "Three patches, 15 reactions": (_PATCHES, 100, 3.0),
}
_PEER_PATHS = 2000  # a loop over paths costs the same for each, so the peers need run no more


def _case(
    name: str, process: Callable[[jp.Network], Any]
) -> tuple[jp.Network, dict[str, int], float, jp.Model]:
    text, start, end = CASES[name]
    network = jp.Network(text)
    initial = dict.fromkeys(network.species, start)
    return network, initial, end, jp.Model(process(network), initial)


def _rebop(network: jp.Network, initial: dict[str, int], end: float, n: int) -> Callable[[], Any]:
    import rebop

    system, rng = rebop.Gillespie(), np.random.default_rng(0)
    for reaction in network.reactions:
        sides = (
            [name for name, k in side.items() for _ in range(k)]
            for side in (reaction.reactants, reaction.products)
        )
        system.add_reaction(float(evaluate(reaction.rate, dict.fromkeys(initial, 1.0))), *sides)
    return lambda: np.array(
        [system.run(initial, end, 1, rng=rng)[network.species[0]].values[-1] for _ in range(n)]
    )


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


def _ours(model: jp.Model, end: float, n: int) -> tuple[Any, float, Row]:
    timing = timed(
        lambda: jp.simulate(jax.random.key(0), model, {}, [end], n), 1 if n > 10**5 else 7
    )
    cost = timing.run / np.asarray(timing.result.events).sum(dtype=float)
    return (
        timing.result,
        cost,
        {"Paths": n, "Compile, s": timing.compile if n <= 10**5 else "", "ns": 1e9 * cost},
    )


def gillespie() -> Iterator[Row]:
    for name in CASES:
        network, initial, end, model = _case(name, jp.Gillespie)
        plain = compile_network(network, initial, "exact")
        run = timed(lambda plain=plain, end=end: plain(_PEER_PATHS, end))
        events_each = run.result[1] / _PEER_PATHS
        loops = {"C": (run.run / run.result[1], run.result[0])}
        if has_peer("rebop"):
            run = timed(_rebop(network, initial, end, _PEER_PATHS), 1)
            # Its Python wrapper costs more for each path than its events do, and is not counted.
            wrapper = timed(_rebop(network, initial, 1e-9, _PEER_PATHS), 1).run
            loops["rebop"] = (run.run - wrapper) / _PEER_PATHS / events_each, run.result
        for n in (
            (1, 100, 10_000, 1_000_000) if name == "Lotka-Volterra" else (100, 10_000, 1_000_000)
        ):
            paths, cost, row = _ours(model, end, n)
            peers = dict(loops)
            if has_peer("jsmfsb") and n <= 10_000:
                run = batch = timed(_jsmfsb(network, initial, end, n), 1)
            if has_peer("jsmfsb"):
                peers["jsmfsb"] = (
                    batch.run / len(batch.result) / events_each,
                    np.asarray(batch.result),
                )
            ratios = {
                f"× {peer}": peers[peer][0] / cost if peer in peers else "not installed"
                for peer in ("C", "rebop", "jsmfsb")
            }
            sizes = np.asarray(paths.states[network.species[0]], float)
            agree = all(same_mean(sizes, sample) for _, sample in peers.values()) if n > 1 else ""
            yield {"Network": name, **row, **ratios, "Same mean": agree}


def tau_leap() -> Iterator[Row]:
    for name in CASES:
        network, initial, end, model = _case(name, lambda network: jp.TauLeap(network, 0.01))
        plain = compile_network(network, initial, "leap")
        peer = timed(lambda plain=plain, end=end: plain(_PEER_PATHS, end))
        for n in (100, 10_000, 1_000_000):
            paths, cost, row = _ours(model, end, n)
            agree = same_mean(np.asarray(paths.states[network.species[0]], float), peer.result[0])
            yield {
                "Network": name,
                **row,
                "× C": peer.run / peer.result[1] / cost,
                "Same mean": agree,
            }


_ON_CORES = """
import os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jaxpop as jp
jp.use_all_cores()
from benchmarks.simulators import _case, _ours
*_, end, model = _case("Lotka-Volterra", jp.Gillespie)
print(_ours(model, end, 100_000)[1])
"""


def cores() -> Iterator[Row]:
    if not hasattr(os, "sched_setaffinity") or jax.default_backend() != "cpu":
        raise Missing("it pins a process to CPU cores, which needs Linux.")
    costs = {
        n: float(subprocess.check_output([sys.executable, "-c", _ON_CORES, str(n)]))
        for n in (1, jax.device_count())
    }
    for n, cost in costs.items():
        yield {"Cores": n, "ns an event": 1e9 * cost, "× one core": costs[1] / cost}
