"""What the audits add to a fit.

They are timed inside the fit itself, since two runs of one fit can differ by more than they add.
"""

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
from jaxpop.inference.stages.checks import CheckDraws
from jaxpop.inference.stages.solver import AuditSolver

KEY = jax.random.key(0)


def _time_with_audits(fit: Callable[[], jp.Fit]) -> tuple[jp.Fit, float, float]:
    """Return the fit, its seconds outside the audits, and the share of those that audits add."""
    audits = []

    def timed(run: Callable[..., Any]) -> Callable[..., Any]:
        def timed_run(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = run(*arguments)
            audits.append(time.perf_counter() - start)
            return result

        return timed_run

    with contextlib.ExitStack() as stack:
        for stage in AuditSolver, CheckDraws:
            stack.enter_context(mock.patch.object(stage, "run", timed(stage.run)))
        start = time.perf_counter()
        result = fit()
        rest = time.perf_counter() - start - sum(audits)
    return result, rest, sum(audits) / rest


def _series(method: Any, model: jp.Model, truth: dict[str, float], n: int) -> Callable[[], jp.Fit]:
    data = jp.simulate(KEY, model, truth, np.arange(1, n + 1)).counts()
    priors = {name: dist.LogNormal(np.log(value), 1.0) for name, value in truth.items()}
    return functools.partial(method, KEY, model, priors, data, likelihood="closure", progress=False)


def _counted(reactions: str, start: int, law: Callable[[Any], Any] = dist.Poisson) -> jp.Model:
    return jp.Model(
        jp.Gillespie(jp.Network(reactions)), {"N": start}, lambda x, p: {"y": law(x["N"])}
    )


def _fits() -> Iterator[tuple[str, Callable[[], jp.Fit]]]:
    trial = jp.catalog.aphid(), COTTON_PRIORS, jp.datasets.cotton_trial(KEY)
    yield (
        "The cotton trial, `nuts`",
        functools.partial(jp.nuts, KEY, *trial, likelihood="joint", progress=False),
    )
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


def checks() -> Iterator[Row]:
    for name, fit in _fits():
        jax.clear_caches()
        result, first, added_to_first = _time_with_audits(fit)
        _, later, added_to_later = _time_with_audits(fit)
        yield {
            "Fit": name,
            "Closure check": result.diagnostics.get("closure_check", ""),
            "First call, s": first,
            "Added": f"{added_to_first:.0%}",
            "Second call, s": later,
            "Added to that": f"{added_to_later:.0%}",
        }
