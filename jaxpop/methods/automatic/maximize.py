"""`jp.maximize`: the maximum likelihood of the model as written, by whichever route suits it."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpop.base.calls import entry_point
from jaxpop.base.errors import ImpossibleCountsError, require_whole
from jaxpop.data.counts import Counts
from jaxpop.methods.automatic.exact import compiling_its_filter
from jaxpop.methods.automatic.noisy_summit import by_particles
from jaxpop.methods.automatic.routes import noise_free_target
from jaxpop.methods.automatic.summit import corrected_summit, noise_free_summit
from jaxpop.methods.automatic.summit_report import Outcome, as_maximum, fresh_score
from jaxpop.methods.driver import Job
from jaxpop.methods.journal import USUAL_TIME_LIMIT, Journal, StoppedError
from jaxpop.methods.maximum import surface
from jaxpop.methods.starts.mode import refuse_impossible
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
    """The maximum likelihood of the model as written, with standard errors and intervals.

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
    search = Box.build(job.stream(-1), model, box, data, n_starts, takes_effects=True)
    with Journal.open(job, progress, checkpoint) as journal:
        outcomes, refusals = [], []
        for searches in search.groups():
            try:
                outcomes.append(_maximum_for(journal, search, searches, progress))
            except ImpossibleCountsError as refusal:  # other fixed values may still be possible
                refusals.append(refusal)
        if journal.interrupted:
            raise KeyboardInterrupt
    if not outcomes:
        raise refusals[0]
    return as_maximum(job, search, outcomes)


def _maximum_for(journal: Journal, search: Box, searches: np.ndarray, progress: bool) -> Outcome:
    job, name = journal.job, f"searches from {searches[0]}"
    fixed = search.fixed_for(searches[0])
    own, stream = dataclasses.replace(job, priors=search.priors | fixed), journal.stream(name)
    box = {
        **job.priors,
        **{k: np.atleast_2d(value) if value.ndim else float(value) for k, value in fixed.items()},
    }
    n_points = _POINTS_FOR_A_START * len(searches)
    pool = Box.build(stream, job.model, box, job.data, n_points, takes_effects=True).starts
    first, summit = noise_free_target(own), None
    if first and not first.space.hidden:
        with compiling_its_filter(own, first):
            summit = noise_free_summit(stream, first, pool.astype(float), len(searches))
        if summit is None and first.likelihood.predicts:
            with first.precision():  # it names a count that nothing could give, if there is one
                refuse_impossible(first.posterior, pool.astype(float), job.data)
    if summit and summit.climbed.kind.accuracy == "approximate":
        try:
            with journal.limited_to(journal.elapsed + USUAL_TIME_LIMIT):
                summit = corrected_summit(journal, name, own, summit, pool)
        except StoppedError:
            if journal.interrupted:
                raise KeyboardInterrupt from None
            summit = summit._replace(exact=None, is_right=False)
    can_search = search.space.size <= surface.MOST_COORDINATES
    if summit is None or (not summit.is_right and summit.exact and can_search):
        summit = by_particles(journal, name, own, box, summit, len(searches), progress)
    return Outcome(searches, summit, fresh_score(stream.child(0), job, summit))
