"""`jp.maximize`: the maximum likelihood of the model as written, by the route that suits it."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpop.core.calls import entry_point
from jaxpop.core.deadline import StoppedError
from jaxpop.core.errors import ImpossibleCountsError, JaxpopError, require_whole
from jaxpop.data.counts import Counts
from jaxpop.inference.candidates import Likelihoods, by_price
from jaxpop.inference.facts import Facts
from jaxpop.inference.job import Job
from jaxpop.inference.maxima.optimum import NO_START, Climbing, Optimum
from jaxpop.inference.maxima.report import Outcome, as_maximum
from jaxpop.inference.maxima.routes import ROUTES
from jaxpop.inference.maxima.scores import PointScore, score_closely
from jaxpop.inference.maxima.widening import widened
from jaxpop.inference.plan import Plan
from jaxpop.inference.runner import Runner, require_time_limit
from jaxpop.model.binding import bind_box
from jaxpop.model.model import Model
from jaxpop.model.series import require_counts
from jaxpop.priors.box import Box
from jaxpop.results.followed_plan import FollowedPlan
from jaxpop.results.maximum import Maximum

_POOL = 256  # points that are drawn from the box, which show its range and give the starts
_MOST_WIDENINGS = 4


@entry_point
def maximize(
    key: jax.Array,
    model: Model,
    box: Mapping[str, Any],
    data: Counts,
    *,
    n_starts: int = 4,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
    time_limit: float = np.inf,
) -> Maximum:
    """Find the maximum likelihood of the model as written, with standard errors and intervals.

    Newton's method climbs an exact likelihood without noise if there is one, or else an
    approximation, which an unbiased filter then checks and corrects. Failing both, `jp.if2` makes
    the search. `best.estimates()` says which parameters are on a boundary or not identified, and
    a warning names any second maximum that fits about as well.

    Args:
        box: as in `jp.if2`. An entry may also be `jp.Effects` without random effects or shrinkage.
            Its priors then give only the starts and the ranges.
        checkpoint: a file in which to keep the particle filters' work, and from which the same
            call resumes.
        time_limit: seconds, with compiling, after which it stops with the best point so far.
    """
    model = bind_box(model, box, data, n_starts)
    require_whole(n_starts=n_starts)
    require_counts(model, data)
    require_time_limit(time_limit)
    job = Job("maximize", key, model, box, data, {"n_starts": n_starts})
    starts = Box.build(job.stream.child(0), model, box, data, n_starts, takes_effects=True)
    outcomes: list[Outcome] = []
    refusals = []
    with Runner.open(job, progress, checkpoint, time_limit=time_limit) as runner:
        for searches in _coarse_to_fine(starts.groups()):
            try:
                found, followed = _optimum_for(runner, box, starts, searches)
                # Every search must share one set of coordinates, so only the first can change them.
                for _ in range(0 if outcomes else _MOST_WIDENINGS):
                    if not (entries := _wider_ranges(runner, box, found)):
                        break
                    box = {**box, **entries}
                    starts = Box.build(job.stream.child(0), model, box, data, n_starts, True)
                    found, followed = _optimum_for(runner, box, starts, searches)
                outcomes.append(_scored(runner, searches, found, followed))
            except ImpossibleCountsError as refusal:  # other fixed values may still be possible
                refusals.append(refusal)
            except StoppedError:
                break
    if not outcomes:
        raise (
            refusals[0]
            if refusals
            else JaxpopError(f"The search had no point yet. {runner.why_it_stopped}")
        )
    return as_maximum(runner, starts, outcomes, len(refusals))


def _coarse_to_fine(groups: list[np.ndarray]) -> list[np.ndarray]:
    """Order the values of a profile so that even a run that is stopped covers its range."""
    order = sorted(range(len(groups)), key=lambda k: (0 < k < len(groups) - 1, f"{k:032b}"[::-1]))
    return [groups[k] for k in order]


def _wider_ranges(runner: Runner, box: Mapping[str, Any], found: Optimum) -> dict[str, Any]:
    with contextlib.suppress(StoppedError):
        return widened(runner.stream(), box, found, runner.settings)
    return {}


def _optimum_for(
    runner: Runner, entries: Mapping[str, Any], starts: Box, searches: np.ndarray
) -> tuple[Optimum, FollowedPlan]:
    """Follow a plan for the searches that hold one set of values fixed."""
    job, fixed = runner.job, starts.fixed_for(searches[0])
    box = {**entries, **{k: np.atleast_2d(v) if v.ndim else float(v) for k, v in fixed.items()}}
    pool = Box.build(runner.stream(), job.model, box, job.data, _POOL, takes_effects=True).starts
    found = Likelihoods(job.model, starts.priors | fixed, job.data)
    if found.cheap and found.cheap.space.hidden:  # a maximum has no further variables to sample
        found.cheap = None
    candidates = by_price(found.exact, runner.settings)
    if not (found.cheap or candidates):
        raise ImpossibleCountsError(NO_START)
    plan = Plan.choose(ROUTES, Facts.of(found, candidates), runner.settings)
    plan.require_time(runner)
    known, followed = plan.follow(runner, Climbing(found, box, pool.astype(float), len(searches)))
    if runner.interrupted:
        raise KeyboardInterrupt
    if known.optimum is None:
        raise StoppedError
    return known.optimum, followed


def _scored(runner: Runner, searches: np.ndarray, found: Optimum, plan: FollowedPlan) -> Outcome:
    """Score a maximum afresh. If there is no time for that, the search's own height has to do."""
    for posterior in (found.exact or found.climbed, found.climbed) * found.is_finished:
        with runner.checking(), contextlib.suppress(StoppedError):
            return Outcome(searches, found, score_closely(runner, posterior, found.u), plan)
        if found.is_confirmed:
            break
        found = found._replace(exact=None)
    unknown = np.full(runner.job.data.times.shape, np.nan)
    score = PointScore(float(found.climbs[0].heights[-1]), np.nan, unknown, [])
    return Outcome(searches, found._replace(is_finished=False), score, plan)
