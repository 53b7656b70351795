"""What the searches share: drawing their starts, and picking and reporting the best end point."""

import dataclasses
import enum
import itertools
from typing import Any

import numpy as np

from jaxpop.base.elements import as_elements
from jaxpop.base.errors import ImpossibleCountsError
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.driver import Job, interruption
from jaxpop.methods.finishing import announce
from jaxpop.methods.maximum import surface
from jaxpop.methods.maximum.scores import ParticleScorer, Scorer, Scores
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
_FEWEST_ROUNDS, _WANTED_ROUNDS, _FEWEST_PARTICLES = 6, 24, 16  # of a refinement
#: Of the log-likelihood. A refinement's filters are not halved once they are this noisy, since
#: their bias would then tilt its surface.
_NOISY_VARIANCE = 1.0
#: A round with fewer points than this averages less noise away, so it bears less in proportion.
_POINTS_TO_BEAR_NOISE = 64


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
    known = {
        name: np.repeat(value[None], len(u), axis=0) for name, value in box.space.fixed.items()
    }
    return (
        known
        | fixed
        | as_elements(
            {k: v[0] for k, v in constrained(box.space, u[None])[0].items()}, box.space.shapes
        )
    )


def _leaders(box: Box, values: np.ndarray) -> np.ndarray:
    """The best start for each distinct set of fixed values."""
    values = np.nan_to_num(values, nan=-np.inf)
    return np.array([searches[values[searches].argmax()] for searches in box.groups()])


def _variance_near_the_top(box: Box, scores: Scores, n_replicates: int) -> float:
    """The variance of one filter's log-likelihood, where the best searches ended.

    One search's few replicates can misjudge it tenfold, so all that ended near their leader are
    pooled. The rest say nothing: filters are noisier far down, and a failed search has no error.
    """
    values = np.nan_to_num(scores.values, nan=-np.inf, neginf=-np.inf)
    near = [group[values[group] > values[group].max() - _AGREEMENT] for group in box.groups()]
    errors = scores.errors[np.concatenate(near)]
    errors = errors[np.isfinite(errors)]
    return float(np.median(errors**2)) * n_replicates if errors.size else np.inf


def _refine(
    job: Job, box: Box, ends: np.ndarray, before: Scores, score: ParticleScorer
) -> tuple[np.ndarray, Scores]:
    """The leading searches' refined ends and their scores, for no more work than searching."""
    stream, leaders = job.stream(_Task.REFINE), _leaders(box, before.values)
    streams, rng, settings = map(stream.child, itertools.count()), stream.numpy(), job.settings
    n, n_points = score.likelihood.n_particles, surface.sample_size(box.space.size)
    # In particles, for each leader.
    budget = len(ends) * settings["n_iterations"] * settings["n_particles"] / len(leaders)
    variance = _variance_near_the_top(box, before, score.n_replicates)
    # Many rounds of small filters follow a ridge better than a few of large ones.
    affordable = max(budget / (n_points * _WANTED_ROUNDS), _FEWEST_PARTICLES)
    bearable = _NOISY_VARIANCE * min(n_points / _POINTS_TO_BEAR_NOISE, 1)
    while n > affordable and variance < bearable:
        n, variance = n // 2, 2 * variance
    cheaper = dataclasses.replace(score, likelihood=score.likelihood.with_particles(n))
    n_rounds, trial = int(budget / (n * n_points)), ends[leaders]
    for place, leader in enumerate(leaders if n_rounds >= _FEWEST_ROUNDS else ()):

        def evaluate(u: np.ndarray, leader: int = leader) -> np.ndarray:
            steps = cheaper.reports(next(streams), _points(box, u, leader), n_replicates=1)
            contributions = np.where(steps.fault > 0, np.nan, steps.log_weight)
            return contributions.sum(axis=(1, 2, 3), dtype=float)

        trial[place] = surface.refine(rng, evaluate, ends[leader], n_rounds)[0]
    return trial, score(next(streams), _points(box, trial, leaders))


def search_troubles(values: np.ndarray, best: int, comparable: bool, remedy: str) -> list[str]:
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
            f"not have reached the maximum. Raise {remedy}."
        )
    return troubles


def make_maximum(
    job: Job, box: Box, state: RunState, score: Scorer, refine: bool = False
) -> Maximum:
    """Score each end point, then the best one afresh. Only a particle score can `refine`."""
    trace, troubles = state["trace"], interruption(state)
    length = min(int(state["done"]), job.settings["n_iterations"])
    u = np.concatenate([box.starts[:, None], trace["u"][:, :length]], axis=1)
    refined, everyone = np.zeros(len(u), bool), np.arange(len(u))
    scores = score(job.stream(_Task.SCORE_END_POINTS), _points(box, u[:, -1], everyone))
    values, errors, causes = np.array(scores.values), np.array(scores.errors), scores.troubles
    if refine and not troubles and box.space.size <= surface.MOST_COORDINATES:
        assert isinstance(score, ParticleScorer)
        try:
            leaders, (trial, after) = (
                _leaders(box, values),
                _refine(job, box, u[:, -1], scores, score),
            )
            least = values[leaders] - _NEGLIGIBLE_LOSS - _BENEFIT_OF_DOUBT * after.errors
            kept = np.isfinite(after.values) & ~(after.values < least)
            refined[leaders[kept]], u[leaders[kept], -1] = True, trial[kept]
            values[leaders[kept]], errors[leaders[kept]] = after.values[kept], after.errors[kept]
        except KeyboardInterrupt:
            troubles.append(f"{INTERRUPTED} before it could refine the best search.")
    fixed_traces, by_unit = box.recorded(u.shape[1])
    traces = constrained(box.space, u)[0] | fixed_traces
    ends = _points(box, u[:, -1], everyone)

    status = np.select(
        [np.isnan(values), np.isinf(values)], ["model gave NaN", "zero likelihood"], "ok"
    )
    if not (status == "ok").any():
        raise ImpossibleCountsError(f"Every start failed. At the first: {' '.join(causes[:1])}")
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
    troubles += search_troubles(values, best, len(box.groups()) == 1, "n_iterations or n_starts")
    troubles += fresh.troubles
    found = Maximum(
        **job.record(),
        draws=traces,
        terms=box.space.terms,
        unit_params=by_unit,
        extras=extras,
        diagnostics=figures,
        warnings={"sampler": troubles},
        likelihood=score.likelihood.kind,
    )
    return announce(job, found, found.params)
