"""What the audits add to a fit: each fit is timed with them, and with them switched off."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist

import jaxpop as jp
from benchmarks.harness import COTTON_PRIORS, Row

KEY = jax.random.key(0)
_STAND_INS: dict[str, Callable[..., Any]] = {
    "draw_checks.read_signs": lambda *_: None,
    "draw_checks.solver_troubles": lambda *_: [],
    "audits.solver.steps_needed": lambda *_: None,
    "starts.mode._with_lesser_hills": lambda stream, posterior, peaks: peaks,
    "mcmc.pmmh.find_all_modes": lambda *_: {"u": np.zeros((1, 1)), "log_mass": np.zeros(1)},
}


@contextlib.contextmanager
def _without_audits() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, stand_in in _STAND_INS.items():
            stack.enter_context(mock.patch(f"jaxpop.methods.{name}", stand_in))
        yield


def _series(method: Any, model: jp.Model, truth: dict[str, float], n: int) -> Callable[[], jp.Fit]:
    data = jp.simulate(KEY, model, truth, np.arange(1, n + 1)).counts()
    priors = {name: dist.LogNormal(np.log(value), 1.0) for name, value in truth.items()}
    return functools.partial(method, KEY, model, priors, data, progress=False)


def _counted(reactions: str, start: int, law: Callable[[Any], Any] = dist.Poisson) -> jp.Model:
    return jp.Model(
        jp.Gillespie(jp.Network(reactions)), {"N": start}, lambda x, p: {"y": law(x["N"])}
    )


def _fits() -> Iterator[tuple[str, Callable[[], jp.Fit]]]:
    trial = jp.catalog.aphid(), COTTON_PRIORS, jp.datasets.cotton_trial(KEY)
    yield "The cotton trial, `nuts`", functools.partial(jp.nuts, KEY, *trial, progress=False)
    arrivals = "0 -> N @ a\nN -> 0 @ mu * N"
    for level in 100, 5:
        yield (
            f"40 Poisson counts near {level}, `nuts`",
            _series(jp.nuts, _counted(arrivals, level), {"a": 0.3 * level, "mu": 0.3}, 40),
        )
    beetles = _counted("N -> 2 N @ r * N\nN -> 0 @ r * N^2 / K", 10)
    yield "The README's beetles, `nuts`", _series(jp.nuts, beetles, {"r": 0.8, "K": 150}, 12)
    cohort = _counted("N -> 0 @ mu * N", 100, lambda n: n)
    yield "A cohort with few deaths, `nuts`", _series(jp.nuts, cohort, {"mu": 0.001}, 60)
    growth = {"r": 0.3, "K": 1.0, "sigma": 0.2, "tau": 0.1}
    yield "Gompertz, `pmmh`", _series(jp.pmmh, jp.catalog.gompertz(), growth, 30)


def _first_and_later(fit: Callable[[], jp.Fit]) -> np.ndarray:
    jax.clear_caches()
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        fit()
        seconds.append(time.perf_counter() - start)
    return np.array([seconds[0], min(seconds[1:])])


def checks() -> Iterator[Row]:
    for name, fit in _fits():
        outcome = fit().diagnostics.get("closure_check", "")  # which also loads the libraries
        with _without_audits():
            bare = _first_and_later(fit)
        added = _first_and_later(fit) / bare - 1
        yield {
            "Fit": name,
            "Closure check": outcome,
            "First call without, s": bare[0],
            "Added": f"{added[0]:.0%}",
            "Later calls without, s": bare[1],
            "Added to those": f"{added[1]:.0%}",
        }
