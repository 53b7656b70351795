"""`jp.maximize`: the maximum likelihood of the model as written, by the route that suits it."""

import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpop.core.calls import entry_point
from jaxpop.core.errors import ImpossibleCountsError, require_whole
from jaxpop.data.counts import Counts
from jaxpop.inference.candidates import Likelihoods, by_price
from jaxpop.inference.facts import Facts
from jaxpop.inference.job import Job
from jaxpop.inference.maxima.optimum import NO_START, Climbing
from jaxpop.inference.maxima.report import Outcome, as_maximum
from jaxpop.inference.maxima.routes import ROUTES
from jaxpop.inference.maxima.scores import score_closely
from jaxpop.inference.plan import Plan
from jaxpop.inference.runner import Runner
from jaxpop.model.binding import bind_box
from jaxpop.model.model import Model
from jaxpop.model.series import require_counts
from jaxpop.priors.box import Box
from jaxpop.results.maximum import Maximum

_POINTS_FOR_A_START = 8  # drawn from the box, of which the best are climbed from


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
) -> Maximum:
    """Find the maximum likelihood of the model as written, with standard errors and intervals.

    Newton's method climbs an exact likelihood without noise if there is one, or else an
    approximation, which an unbiased filter then checks and corrects. Failing both, `jp.if2` makes
    the search. `best.estimates()` says which parameters are on a boundary or not identified.

    Args:
        box: as in `jp.if2`. An entry may also be `jp.Effects` without random effects or shrinkage.
            Its priors then give only the starts and the ranges.
        checkpoint: a file in which to keep the particle filters' work, and from which the same
            call resumes.
    """
    model = bind_box(model, box, data, n_starts)
    require_whole(n_starts=n_starts)
    require_counts(model, data)
    job = Job("maximize", key, model, box, data, {"n_starts": n_starts})
    starts = Box.build(job.stream.child(0), model, box, data, n_starts, takes_effects=True)
    outcomes, refusals = [], []
    with Runner.open(job, progress, checkpoint) as runner:
        for searches in starts.groups():
            try:
                outcomes.append(_maximum_for(runner, starts, searches))
            except ImpossibleCountsError as refusal:  # other fixed values may still be possible
                refusals.append(refusal)
    if not outcomes:
        raise refusals[0]
    return as_maximum(runner, starts, outcomes)


def _maximum_for(runner: Runner, starts: Box, searches: np.ndarray) -> Outcome:
    """Follow a plan for the searches that hold one set of values fixed."""
    job, fixed = runner.job, starts.fixed_for(searches[0])
    entries = {
        k: np.atleast_2d(value) if value.ndim else float(value) for k, value in fixed.items()
    }
    box = {**job.priors, **entries}
    n_points = _POINTS_FOR_A_START * len(searches)
    pool = Box.build(runner.stream(), job.model, box, job.data, n_points, takes_effects=True).starts
    found = Likelihoods(job.model, starts.priors | fixed, job.data)
    if found.cheap and found.cheap.space.hidden:  # a maximum has no further variables to sample
        found.cheap = None
    candidates = by_price(found.exact, runner.settings)
    if not (found.cheap or candidates):
        raise ImpossibleCountsError(NO_START)
    plan = Plan.choose(ROUTES, Facts.of(found, candidates), runner.settings)
    known, followed = plan.follow(runner, Climbing(found, box, pool.astype(float), len(searches)))
    if runner.interrupted or known.optimum is None:
        raise KeyboardInterrupt
    optimum = known.optimum
    score = score_closely(runner, optimum.exact or optimum.climbed, optimum.u)
    return Outcome(searches, optimum, score, followed)
