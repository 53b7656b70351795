"""Particle filters against jsmfsb and pypomp."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpop as jp
from benchmarks import peers
from benchmarks.harness import Laps, Row, cores_used, data_file, has_peer, race, same_mean, timed
from benchmarks.workloads import HASSELL, LOTKA_VOLTERRA
from tests.oracles import SERIES_B

MUSTARD = {"lam": 1.7, "mu": 0.01, "alpha": 4.0, "tau": 4.0, "sigma2": 10.0}


def prey_data() -> jp.Counts:
    return jp.read_counts(
        data_file("lotka_volterra/prey_40.csv"), "time", {"prey": "y"}, allow_negative=True
    )


def mustard_case(leap: bool) -> tuple[jp.Model, jp.Counts]:
    model = jp.catalog.mustard().replace(initial={"N": 5, "C": 6})
    model = model.replace(process=jp.TauLeap(model.process.network, 0.01)) if leap else model
    return model, jp.Counts({"count": SERIES_B[1:]}, np.arange(1, 11))


def blowfly_data() -> jp.Counts:
    return jp.read_counts(data_file("blowfly/blowfly.csv"), "Day", "Population")


def seeded(run: Callable[[jax.Array], Any]) -> Callable[[], float]:
    """A filter that gets a new key at each call."""
    seeds = itertools.count()
    return lambda: float(run(jax.random.key(next(seeds))))


def same_answer(ours: Laps, theirs: Laps) -> bool:
    """A peer may make too few runs to show its own scatter, which for the same method is ours."""
    signs = np.resize([1, -1], len(theirs.results))
    return same_mean(ours.results, np.mean(theirs.results) + np.std(ours.results, ddof=1) * signs)


def _row(
    name: str,
    model: jp.Model,
    params: dict,
    data: jp.Counts,
    n: int,
    peer: str,
    theirs: Callable[[], list],
    rounds: int,
) -> Row:
    variants = theirs() if has_peer(peer) else []
    sides = {
        "jaxpop": lambda key: jp.particle_filter(key, model, params, data, n).log_likelihood,
        **{f"{peer} {number}": run for number, run in enumerate(variants)},
    }
    ours, *others = race({label: seeded(run) for label, run in sides.items()}, rounds).values()
    row = {"Filter": name, "First call, s": ours.first, "Warm, s": ours.warm, "Peer": peer}
    if not others:
        return row | {"Its first, s": "not installed"}
    best = min(others, key=lambda laps: laps.warm)
    return row | {
        "Its first, s": best.first,
        "× peer": ours.gain_over(best),
        "Cores": cores_used({"jaxpop": ours, peer: best}),
        "Same answer": same_answer(ours, best),
    }


def filters() -> Iterator[Row]:
    prey, (mustard, series), flies = prey_data(), mustard_case(leap=True), blowfly_data()

    def lotka_volterra() -> list:
        run = peers.jsmfsb_filter(prey, 10_000, lambda key: jnp.array([100.0, 100.0]))
        return [lambda key: run(key, jnp.array([0.5, 0.0025, 0.3]))]

    def leaps() -> list:
        return [
            peers.pypomp_filter(peers.pypomp_mustard(series, MUSTARD, own), 50_000)
            for own in (False, True)
        ]

    def hassell() -> list:
        pomp = peers.pypomp_map(
            flies, [HASSELL], 948.0, lambda n, p: p["a"] / (1 + n / p["b"]) ** p["alpha"]
        )
        return [peers.pypomp_filter(pomp, 5000)]

    yield _row(
        "Lotka-Volterra, exact, 10,000 particles",
        jp.catalog.lotka_volterra(),
        LOTKA_VOLTERRA,
        prey,
        10_000,
        "jsmfsb",
        lotka_volterra,
        5,
    )
    yield _row(
        "Hassell, bootstrap, 5,000 particles",
        jp.catalog.hassell(948.0, 2.0),
        HASSELL,
        flies,
        5000,
        "pypomp",
        hassell,
        11,
    )
    yield _row(
        "Mustard, tau-leap, 50,000 particles", mustard, MUSTARD, series, 50_000, "pypomp", leaps, 3
    )


def scaling() -> Iterator[Row]:
    model, point = jp.catalog.gompertz(), {"r": 0.1, "sigma": 0.1, "tau": 0.1, "K": 1}
    for n, length in (10**4, 100), (10**5, 100), (10**6, 100), (10**4, 1000), (10**4, 10_000):
        data = jp.simulate(jax.random.key(1), model, point, 1 + np.arange(length)).counts()
        timing = timed(
            lambda n=n, data=data: jp.particle_filter(jax.random.key(0), model, point, data, n), 1
        )
        yield {
            "Particles": n,
            "Counts": length,
            "First call, s": timing.first,
            "Warm, s": timing.run,
            "ns a particle step": 1e9 * timing.run / n / length,
        }
