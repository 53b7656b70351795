"""What the searches share: drawing their starts, and picking and reporting the best end point."""

import enum
import itertools
from typing import Any

import numpy as np

from jaxpop.base.errors import JaxpopError
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.driver import Job, interruption
from jaxpop.methods.finishing import announce
from jaxpop.methods.maximum import surface
from jaxpop.methods.maximum.scores import ParticleScorer, Scorer
from jaxpop.priors.batches import constrained
from jaxpop.priors.box import Box
from jaxpop.results.fit import INTERRUPTED
from jaxpop.results.maximum import Maximum

#: In log units. A second search that ends this near the best is taken to have found the same hill.
_AGREEMENT = 5
#: The best of several noisy scores flatters, so a refined point is not set aside for an unrefined
#: one unless it scores this many standard errors lower.
_BENEFIT_OF_DOUBT = 5
#: In log units. A refinement may lose this too, which matters when the scores have no noise.
_NEGLIGIBLE_LOSS = 0.1


class _Task(enum.IntEnum):
    DRAW_STARTS = -1
    SCORE_END_POINTS = -2
    SCORE_THE_BEST = -3
    REFINE = -4


def starting_box(job: Job, n_starts: int) -> Box:
    return Box.build(job.stream(_Task.DRAW_STARTS), job.model, job.priors, job.data, n_starts)


def _points(box: Box, u: np.ndarray, starts: Any) -> dict[str, np.ndarray]:
    """The parameters at each row of `u`, with the fixed values of the given starts."""
    fixed = {name: table[np.broadcast_to(starts, len(u))] for name, table in box.fixed.items()}
    return fixed | {name: table[0] for name, table in constrained(box.space, u[None])[0].items()}


def _leaders(box: Box, values: np.ndarray) -> np.ndarray:
    """The best start for each distinct set of fixed values."""
    settings = np.column_stack([np.zeros(len(values)), *box.fixed.values()])
    groups = np.unique(settings, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")
    return order[np.unique(groups[order], return_index=True)[1]]


def _refine(
    job: Job, box: Box, ends: np.ndarray, score: ParticleScorer
) -> tuple[np.ndarray, np.ndarray]:
    """End points with the leading ones refined, and which of them were."""
    stream, everyone = job.stream(_Task.REFINE), np.arange(len(ends))
    streams = map(stream.child, itertools.count())
    before_stream, after_stream = next(streams), next(streams)
    before = score(before_stream, _points(box, ends, everyone)).values
    rng, trial, leaders = stream.numpy(), ends.copy(), _leaders(box, before)
    for leader in leaders:

        def evaluate(u: np.ndarray, leader: int = leader) -> np.ndarray:
            steps = score.reports(next(streams), _points(box, u, leader), n_replicates=1)
            contributions = np.where(steps.fault > 0, np.nan, steps.log_weight)
            return contributions.sum(axis=(1, 2, 3), dtype=float)

        trial[leader] = surface.refine(rng, evaluate, ends[leader])
    after = score(after_stream, _points(box, trial, everyone))
    clearly_worse = after.values < before - _NEGLIGIBLE_LOSS - _BENEFIT_OF_DOUBT * after.errors
    kept = np.isin(everyone, leaders) & ~clearly_worse & np.isfinite(after.values)
    return np.where(kept[:, None], trial, ends), kept


def _search_troubles(values: np.ndarray, best: int, comparable: bool) -> list[str]:
    """`comparable` searches hold the same values fixed, and so should end at the same height."""
    troubles = []
    if n_failed := int(np.sum(~np.isfinite(values))):
        troubles.append(
            f"{n_failed} of {len(values)} starts failed, as summary() shows. The others are "
            "unaffected."
        )
    if len(values) > 1 and comparable and np.sum(values > values[best] - _AGREEMENT) < 2:
        troubles.append(
            f"No second start came within {_AGREEMENT} log units of the best, so the search may "
            "not have reached the maximum. Raise n_iterations or n_starts."
        )
    return troubles


def make_maximum(
    job: Job, box: Box, state: RunState, score: Scorer, refine: bool = False
) -> Maximum:
    """Score each end point, then the best one afresh. Only a particle score can `refine`."""
    trace, troubles = state["trace"], interruption(state)
    length = min(int(state["done"]), job.settings["n_iterations"])
    u = np.concatenate([box.starts[:, None], trace["u"][:, :length]], axis=1)
    refined = np.zeros(len(u), bool)
    if refine and not troubles and box.space.size <= surface.MOST_COORDINATES:
        assert isinstance(score, ParticleScorer)
        try:
            u[:, -1], refined = _refine(job, box, u[:, -1], score)
        except KeyboardInterrupt:
            troubles.append(f"{INTERRUPTED} before it could refine the best search.")
    varied = {name: table for name, table in box.fixed.items() if (table != table[0]).any()}
    by_unit = {name: table[:, None] for name, table in box.fixed.items() if table.ndim > 1}
    traces = constrained(box.space, u)[0]
    traces |= {
        name: np.repeat(column[:, None], u.shape[1], axis=1)
        for name, column in varied.items()
        if name not in by_unit
    }
    ends = box.fixed | {name: table[:, -1] for name, table in traces.items()}

    values, errors, causes, *_ = score(job.stream(_Task.SCORE_END_POINTS), ends)
    status = np.select(
        [np.isnan(values), np.isinf(values)], ["model gave NaN", "zero likelihood"], "ok"
    )
    if not (status == "ok").any():
        raise JaxpopError(f"Every start failed. At the first: {' '.join(causes[:1])}")
    allowance = refined * _BENEFIT_OF_DOUBT * np.nan_to_num(errors)
    merits = np.where(status == "ok", values + allowance, -np.inf)
    best = int(np.argmax(merits))
    fresh = score.closely(job.stream(_Task.SCORE_THE_BEST), ends, best)

    figures: dict[str, Any] = {
        "log_likelihood": float(fresh.values[0]),
        "standard_error": float(fresh.errors[0]),
        "best_start": best,
        "n_parameters": box.space.size,
    }
    figures |= {"rounding_gaps": fresh.rounding_gaps} if fresh.rounding_gaps else {}
    extras = {
        "log_likelihood": values,
        "standard_error": errors,
        "status": status,
        "contributions": fresh.contributions,
        "leads": np.isin(np.arange(len(u)), _leaders(box, merits)),
        "log_likelihood_trace": trace["log_likelihood"][:, :length],
    }
    troubles += _search_troubles(values, best, comparable=not varied) + fresh.troubles + box.doubts
    found = Maximum(
        **job.record(),
        draws=traces,
        unit_params=by_unit,
        extras=extras,
        diagnostics=figures,
        warnings={"sampler": troubles},
        likelihood=score.likelihood.kind,
    )
    return announce(job, found, found.params)
