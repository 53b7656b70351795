"""Scoring where searches for the maximum likelihood end, and reporting the best."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.base.devices import compiled
from jaxpop.base.errors import JaxpopError
from jaxpop.filters.cloud import Filter, Step
from jaxpop.filters.particle import combine, filter_batch, filter_troubles
from jaxpop.inference import surface
from jaxpop.inference.box import Box
from jaxpop.inference.driver import Job, RunState, interruption
from jaxpop.inference.fit import INTERRUPTED, Maximum
from jaxpop.inference.importance import log_mean
from jaxpop.inference.results import announce, constrained
from jaxpop.model.series import Series
from jaxpop.random.streams import Stream

_BATCH = 16  # filters in one call, so that any number of points compiles once
_AGREEMENT = 5


class Scores(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    troubles: list[str]  # at the first point
    contributions: np.ndarray  # of each unit and time, at the first point


@compiled
def _passes(method: Filter, stream: Stream, p: dict, series: Series) -> Step:
    return filter_batch(
        method, stream, {k: v[:, None] for k, v in p.items()}, series, (_BATCH, 1), False
    )[0]


@dataclasses.dataclass(frozen=True)
class ParticleScore:
    """Scores a batch of points by replicated filters."""

    job: Job
    method: Filter
    series: Series
    n_replicates: int

    def steps(self, stream: Stream, p: dict[str, np.ndarray], n_replicates: int) -> Step:
        """Arrays of (points, replicates, units, times)."""
        n = len(next(iter(p.values()))) * n_replicates
        rows = np.resize(np.arange(n) // n_replicates, (-(-n // _BATCH), _BATCH))
        batches = [
            _passes(
                self.method, stream.child(number), {k: v[chosen] for k, v in p.items()}, self.series
            )
            for number, chosen in enumerate(rows)
        ]
        shape = (-1, n_replicates, *self.series.times.shape)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:n].reshape(shape), *batches)

    def __call__(self, stream: Stream, p: dict[str, np.ndarray]) -> Scores:
        steps = self.steps(stream, p, self.n_replicates)
        first = jax.tree.map(lambda leaf: leaf[0], steps)
        troubles = filter_troubles(self.method, self.job.data, first)
        values, errors = jax.device_get(_combine(steps))
        return Scores(values, errors, troubles, first.log_weight.mean(axis=0))


_combine = jax.jit(lambda steps: combine(steps.log_likelihood))


def _points(box: Box, u: np.ndarray, starts: Any) -> dict[str, np.ndarray]:
    """The parameters at each row of `u`, with the fixed values of the given starts."""
    fixed = {name: np.broadcast_to(column[starts], len(u)) for name, column in box.fixed.items()}
    return fixed | {name: table[0] for name, table in constrained(box.space, u[None])[0].items()}


def _leaders(box: Box, values: np.ndarray) -> np.ndarray:
    """The best start for each distinct set of fixed values."""
    settings = np.column_stack([np.zeros(len(values)), *box.fixed.values()])
    groups = np.unique(settings, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")
    return order[np.unique(groups[order], return_index=True)[1]]


def _refine(
    job: Job, box: Box, ends: np.ndarray, score: ParticleScore
) -> tuple[np.ndarray, np.ndarray]:
    """End points with the leading ones refined, and which of them were."""
    stream, everyone = job.stream(-4), np.arange(len(ends))
    before = score(stream.child(0), _points(box, ends, everyone))[0]
    rng, calls, trial = stream.numpy(), itertools.count(2), ends.copy()
    leaders = _leaders(box, before)
    for leader in leaders:

        def evaluate(u: np.ndarray, leader: int = leader) -> np.ndarray:
            steps = score.steps(stream.child(next(calls)), _points(box, u, leader), 1)
            return np.where(steps.fault > 0, np.nan, steps.log_weight).sum(
                axis=(1, 2, 3), dtype=float
            )

        trial[leader] = surface.refine(rng, evaluate, ends[leader])
    after, errors, *_ = score(stream.child(1), _points(box, trial, everyone))
    # The best of several noisy scores flatters, so only a clear loss undoes a refinement.
    kept = np.isin(everyone, leaders) & ~(after < before - 0.1 - 5 * errors) & np.isfinite(after)
    return np.where(kept[:, None], trial, ends), kept


def make_maximum(job: Job, box: Box, state: RunState, score: Any, refine: bool = False) -> Maximum:
    """Score each end point, then the best one afresh."""
    trace, troubles = state["trace"], interruption(state)
    length = min(int(state["done"]), job.settings["n_iterations"])
    u = np.concatenate([box.starts[:, None], trace["u"][:, :length]], axis=1)
    refined = np.zeros(len(u), bool)
    if refine and not troubles and box.space.size <= surface.MOST_COORDINATES:
        try:
            u[:, -1], refined = _refine(job, box, u[:, -1], score)
        except KeyboardInterrupt:
            troubles.append(f"{INTERRUPTED} before it could refine the best search.")
    varied = {name: column for name, column in box.fixed.items() if np.ptp(column) > 0}
    traces = constrained(box.space, u)[0]
    traces |= {
        name: np.repeat(column[:, None], u.shape[1], axis=1) for name, column in varied.items()
    }
    ends = box.fixed | {name: table[:, -1] for name, table in traces.items()}
    values, errors, causes, _ = score(job.stream(-2), ends)
    status = np.select(
        [np.isnan(values), np.isinf(values)], ["model gave NaN", "zero likelihood"], "ok"
    )
    if not (status == "ok").any():
        raise JaxpopError(f"Every start failed. At the first: {' '.join(causes[:1])}")
    merits = np.where(status == "ok", values + refined * 5 * np.nan_to_num(errors), -np.inf)
    best = int(np.argmax(merits))
    again, again_errors, causes, contributions = score(
        job.stream(-3), {k: np.full_like(v, v[best]) for k, v in ends.items()}
    )
    figures = {
        "log_likelihood": float(log_mean(again)),
        "standard_error": float(np.sqrt(np.mean(again_errors**2) / len(again))),
        "best_start": best,
        "n_parameters": box.space.size,
    }
    if (failed := int((status != "ok").sum())) > 0:
        troubles.append(
            f"{failed} of {len(status)} starts failed, as summary() shows. The others are "
            "unaffected."
        )
    if len(values) > 1 and not varied and np.sum(values > values[best] - _AGREEMENT) < 2:
        troubles.append(
            f"No second start came within {_AGREEMENT} log units of the best, so the search may "
            "not have reached the maximum. Raise n_iterations or n_starts."
        )
    extras = {
        "log_likelihood": values,
        "standard_error": errors,
        "status": status,
        "contributions": contributions,
    }
    extras["leads"] = np.isin(np.arange(len(u)), _leaders(box, merits))
    extras["log_likelihood_trace"] = trace["log_likelihood"][:, :length]
    notes = {"sampler": troubles + causes}
    return announce(
        Maximum(**job.record(), draws=traces, extras=extras, diagnostics=figures, warnings=notes)
    )
