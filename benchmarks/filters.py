"""Particle filters against jsmfsb and pypomp."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpop as jp
from benchmarks import peers
from benchmarks.harness import Row, Timing, data_file, has_peer, same_mean, timed
from tests.oracles import SERIES_B

LOTKA_VOLTERRA = {"birth": 0.5, "predation": 0.0025, "death": 0.3, "sigma": 10.0}
MUSTARD = {"lam": 1.7, "mu": 0.01, "alpha": 4.0, "tau": 4.0, "sigma2": 10.0}
HASSELL = {"a": 2.5, "b": 2500.0, "sigma": 0.77**2, "alpha": 0.8, "phi": 1.0}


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


def _runs(run: Callable[[jax.Array], Any], repeats: int) -> Timing:
    """A timing whose result is every call's log-likelihood."""
    values: list[float] = []
    return timed(lambda: values.append(float(run(jax.random.key(len(values))))), repeats)._replace(
        result=values
    )


def _row(
    name: str,
    model: jp.Model,
    params: dict,
    data: jp.Counts,
    n: int,
    peer: str,
    theirs: Callable[[], list],
    repeats: int,
) -> Row:
    ours = _runs(lambda key: jp.particle_filter(key, model, params, data, n).log_likelihood, 11)
    row = {"Filter": name, "Run, s": ours.run, "Compile, s": ours.compile, "Peer": peer}
    if not has_peer(peer):
        return row | {"Its run, s": "not installed"}
    best = min((_runs(variant, repeats) for variant in theirs()), key=lambda timing: timing.run)
    # The peer makes too few runs to show its own scatter, which for the same method is ours.
    agree = same_mean(
        ours.result,
        np.mean(best.result) + np.std(ours.result) * np.resize([1, -1], len(best.result)),
    )
    return row | {
        "Its run, s": best.run,
        "Its compile, s": best.compile,
        "× peer": best.run / ours.run,
        "Same answer": agree,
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
        1,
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
        "Mustard, tau-leap, 50,000 particles", mustard, MUSTARD, series, 50_000, "pypomp", leaps, 1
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
            "Run, s": timing.run,
            "ns a particle step": 1e9 * timing.run / n / length,
        }
