"""What the audits add to a fit.

They are timed inside the fit itself, since two runs of one fit can differ by more than they add.
"""

import contextlib
import functools
import pkgutil
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist

import jaxpop as jp
from benchmarks.harness import COTTON_PRIORS, Row
from jaxpop.core.devices import compiled
from jaxpop.inference.audits import draws as draw_checks

KEY = jax.random.key(0)
_AUDITS = (
    "draw_checks.check_against_model",
    "draw_checks.solver_troubles",
    "audits.solver.steps_needed",
    "starts.mode._with_lesser_hills",
    "starts.mode._distinct",
    "starts.noisy_search._all_hills",
)


class _Stopwatch:
    """Adds up the time spent in the audits, counting once an audit that calls another."""

    def __init__(self) -> None:
        self.seconds, self._running = 0.0, False
        self.repeated = 0.0  # on work that was done only to time it
        self._score_draws = draw_checks.score_draws
        self._score_without_signs = compiled(draw_checks._score_draws.__wrapped__, draws=False)

    def _timed(self, audit: Callable[..., Any], *arguments: Any) -> Any:
        if self._running:
            return audit(*arguments)
        self._running, start = True, time.perf_counter()
        result = jax.block_until_ready(audit(*arguments))
        self._running, self.seconds = False, self.seconds + time.perf_counter() - start
        return result

    def _score_twice(self, *arguments: Any) -> Any:
        """The closure's signs share a kernel with other work, so that is timed without them too."""
        result = self._timed(self._score_draws, *arguments)
        start = time.perf_counter()
        with mock.patch.multiple(
            draw_checks, read_signs=lambda *_: None, _score_draws=self._score_without_signs
        ):
            self._score_draws(*arguments)
        bare = time.perf_counter() - start
        self.seconds, self.repeated = self.seconds - bare, self.repeated + bare
        return result

    def time(self, fit: Callable[[], jp.Fit]) -> tuple[jp.Fit, float, float]:
        """The fit, its seconds outside the audits, and the share of those that the audits add."""
        self.seconds = self.repeated = 0.0
        with contextlib.ExitStack() as stack:
            stack.enter_context(mock.patch.object(draw_checks, "score_draws", self._score_twice))
            # Its kernel would otherwise be compiled in the background, where no stopwatch sees it.
            stack.enter_context(mock.patch("jaxpop.methods.mcmc.nuts.prepare_checks"))
            for name in (f"jaxpop.methods.{each}" for each in _AUDITS):
                timed = functools.partial(self._timed, pkgutil.resolve_name(name))
                stack.enter_context(mock.patch(name, timed))
            start = time.perf_counter()
            result = fit()
        rest = time.perf_counter() - start - self.repeated - self.seconds
        return result, rest, self.seconds / rest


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


def checks() -> Iterator[Row]:
    for name, fit in _fits():
        jax.clear_caches()
        stopwatch = _Stopwatch()
        result, first, added_to_first = stopwatch.time(fit)
        _, later, added_to_later = stopwatch.time(fit)
        yield {
            "Fit": name,
            "Closure check": result.diagnostics.get("closure_check", ""),
            "First call, s": first,
            "Added": f"{added_to_first:.0%}",
            "Second call, s": later,
            "Added to that": f"{added_to_later:.0%}",
        }
