"""`jp.maximize`: the maximum likelihood of the model as written, by whichever route suits it."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jaxpop.base.errors import JaxpopError, require_whole, withheld_warnings
from jaxpop.data.counts import Counts
from jaxpop.methods.automatic.exact import candidates, choose_exact, compiling_its_filter, words_for
from jaxpop.methods.automatic.newton import Climb
from jaxpop.methods.automatic.noise import power_of_two
from jaxpop.methods.automatic.routes import USUAL_TIME_LIMIT, noise_free_target
from jaxpop.methods.automatic.summit import (
    Summit,
    best_starts,
    corrected_summit,
    heights_of,
    noise_free_summit,
)
from jaxpop.methods.automatic.targets import Target, joined
from jaxpop.methods.automatic.uncertainty import uncertainty
from jaxpop.methods.driver import Job
from jaxpop.methods.finishing import announce
from jaxpop.methods.journal import Journal, StoppedError
from jaxpop.methods.maximum import surface
from jaxpop.methods.maximum.best_search import search_troubles
from jaxpop.methods.maximum.if2 import if2
from jaxpop.methods.maximum.scores import NoiseFreeScorer, Scores
from jaxpop.model.model import Model
from jaxpop.model.series import require_counts
from jaxpop.priors.batches import unconstrain_all
from jaxpop.priors.box import Box
from jaxpop.random.streams import Stream
from jaxpop.results.maximum import Maximum

_POINTS_FOR_A_START = 8  # drawn from the box, of which the best are climbed from
_AIMED_SCORE_ERROR, _MOST_SCORING_BATCHES = 0.07, 16
_SURFACE_VARIANCE = 0.25  # of the log-likelihood, so that its bias hardly tilts a surface
_IF2_ITERATIONS = 50


class _Outcome(NamedTuple):
    """For one setting of the fixed parameters."""

    searches: np.ndarray  # the numbers of those that have it
    summit: Summit
    score: Scores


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
    require_whole(n_starts=n_starts)
    require_counts(model, data)
    job = Job("maximize", key, model, box, data, {"n_starts": n_starts})
    search = Box.build(job.stream(-1), model, box, data, n_starts, takes_effects=True)
    with Journal.open(job, progress, checkpoint) as journal:
        outcomes = [
            _maximum_for(journal, search, searches, progress) for searches in search.groups()
        ]
        if journal.interrupted:
            raise KeyboardInterrupt
    return _as_maximum(job, search, outcomes)


def _maximum_for(journal: Journal, search: Box, searches: np.ndarray, progress: bool) -> _Outcome:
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
        summit = _by_particles(journal, name, own, box, summit, len(searches), progress)
    return _Outcome(searches, summit, _score(stream.child(0), job, summit))


def _searched_by_if2(stream: Stream, job: Job, box: Mapping, n: int, progress: bool) -> Maximum:
    with withheld_warnings():  # its ends are judged again, once they are refined
        return if2(
            stream.to_key(), job.model, box, job.data, n_starts=n, n_iterations=_IF2_ITERATIONS,
            refine=False, progress=progress,
        )  # fmt: skip


def _by_particles(
    journal: Journal,
    name: str,
    job: Job,
    box: Mapping,
    rough: Summit | None,
    n: int,
    progress: bool,
) -> Summit:
    """With no approximation to lean on: iterated filtering, and then a surface through filters."""
    options = list(rough.options) if rough else candidates(job)
    if not options:
        raise JaxpopError(
            "No start in the box could have given these counts. Check the box, or allow for "
            "counting error."
        )
    first, has_effects = options[0].target, bool(options[0].target.space.regressions)

    def search(stream: Stream) -> dict[str, Any]:
        if has_effects:  # which iterated filtering cannot take
            u, values = (
                (rough.u[None], np.zeros(1))
                if rough
                else best_starts(stream, first, np.zeros(0), n)
            )
            if not len(u):
                raise JaxpopError("No start could have given these counts. Check each baseline.")
            return {"paths": u[:, None], "heights": values[:, None]}
        found = _searched_by_if2(stream, job, box, n, progress)
        if found.interrupted:
            raise KeyboardInterrupt
        values = np.nan_to_num(found.extras["log_likelihood"], nan=-np.inf)
        order = np.argsort(-values)[: np.isfinite(values).sum()]
        with first.precision():
            paths = np.array(unconstrain_all(first.space, found.draws), float)[order]
        trace = found.extras["log_likelihood_trace"][order]
        return {
            "paths": np.nan_to_num(paths, posinf=15, neginf=-80),
            "heights": np.column_stack([trace, values[order]]),
        }

    found = journal.once(f"{name}, search", "iterated filtering", search)
    start = found["paths"][0, -1]
    chosen = choose_exact(journal, f"{name}, choice again", options, np.tile(start, (128, 1)))
    wanted = chosen.n_particles * chosen.variance / _SURFACE_VARIANCE
    target = chosen.with_particles(power_of_two(wanted, chosen.most_particles)).target

    def polish(stream: Stream) -> dict[str, Any]:
        u, precision = surface.refine(stream.numpy(), heights_of(target, stream), start)
        return {"u": u, "precision": precision}

    top = journal.once(f"{name}, surface", "fitting a surface", polish)
    climbs = [
        Climb(path, heights, np.zeros(0), True)
        for path, heights in zip(found["paths"], found["heights"], strict=True)
    ]
    source = "a search of the baselines" if has_effects else "iterated filtering"
    route = f"{source}, finished on a surface through {words_for(target)}"
    return Summit(target, target, climbs, top["u"], top["precision"], route)


def _score(stream: Stream, job: Job, summit: Summit) -> Scores:
    """Afresh, by the exact likelihood where there is one."""
    target = summit.exact or summit.climbed
    if not target.likelihood.simulates:
        reported, by_unit = target.read(summit.u[None])
        fixed = {name: np.asarray(value)[None] for name, value in target.space.fixed.items()}
        with target.precision():
            likelihood = getattr(target.likelihood, "uncorrected", target.likelihood)
            return NoiseFreeScorer(likelihood, job.data)(stream, fixed | reported | by_unit)
    batches = []
    for number in range(_MOST_SCORING_BATCHES):
        batches.append(target(stream.child(number), np.tile(summit.u, (target.batch, 1))))
        running = np.cumsum(joined(batches)["by_time"], axis=-1, dtype=float)
        means = logsumexp(running, axis=0) - np.log(len(running))
        with np.errstate(invalid="ignore"):
            variances = np.exp(running[..., -1] - means[:, -1]).var(axis=0, ddof=1) / len(running)
            error, contributions = np.sqrt(variances.sum()), np.diff(means, prepend=0)
        if error < _AIMED_SCORE_ERROR:
            break
    troubles = []
    if not error < 0.5:
        troubles = [
            "The particle filter is too noisy at this point to confirm its log-likelihood (s.e. "
            f"{error:.2f}). Allow more observation noise in the model."
        ]
    return Scores(means[:, -1].sum(keepdims=True), np.array([error]), troubles, contributions)


def _padded(rows: list[np.ndarray]) -> np.ndarray:
    """Searches that ended early stay where they ended."""
    longest = max(map(len, rows))
    return np.array([row[np.minimum(np.arange(longest), len(row) - 1)] for row in rows])


def _each_search(outcomes: list[_Outcome]) -> tuple[np.ndarray, ...]:
    """Paths, their heights, and final errors. One with no possible start has a height of -inf."""
    rows = {}
    for searches, summit, score in outcomes:
        rise = score.values[0] - summit.climbs[0].heights[-1]
        for place, number in enumerate(searches):
            path, heights, *_ = summit.climbs[min(place, len(summit.climbs) - 1)]
            end = summit.u if place == 0 else path[-1]
            level = heights[-1] + rise if place < len(summit.climbs) else -np.inf
            rows[number] = (
                np.vstack([path, end]),
                np.append(heights[1:] + rise, level),
                score.errors[0],
            )
    paths, heights, errors = zip(*(rows[number] for number in sorted(rows)), strict=True)
    return _padded(list(paths)), _padded(list(heights)), np.array(errors)


def _as_maximum(job: Job, search: Box, outcomes: list[_Outcome]) -> Maximum:
    searches, summit, score = max(
        outcomes, key=lambda each: np.nan_to_num(each.score.values[0], nan=-np.inf)
    )
    (paths, heights, errors), best, target = (
        _each_search(outcomes),
        int(searches[0]),
        summit.climbed,
    )
    reported, by_unit = Target(target.posterior, True).read(paths.reshape(-1, paths.shape[-1]))
    traces = {k: table.reshape(*paths.shape[:2], *table.shape[1:]) for k, table in reported.items()}
    unit_params = {
        each.name: by_unit[each.name].reshape(*paths.shape[:2], -1)[:, -1:]
        for each in target.space.regressions
    }
    fixed_traces, fixed_by_unit = search.recorded(paths.shape[1])
    extras, undecided = uncertainty(
        target, heights_of(target, job.stream(-2)), summit.u, summit.precision
    )
    values = heights[:, -1]
    extras |= {
        "log_likelihood": values,
        "standard_error": errors,
        "status": np.where(np.isfinite(values), "ok", "zero likelihood"),
        "contributions": score.contributions,
        "leads": np.isin(np.arange(len(paths)), [each.searches[0] for each in outcomes]),
        "log_likelihood_trace": heights,
    }
    figures = {
        "route": f"Found by {summit.route}.",
        "log_likelihood": float(score.values[0]),
        "standard_error": float(score.errors[0]),
        "best_start": best,
        "n_parameters": target.space.size,
        **(summit.exact or target).record(),
    }
    figures |= {"rounding_gaps": score.rounding_gaps} if score.rounding_gaps else {}
    is_comparable = len(outcomes) == 1 and len(summit.climbs) > 1
    troubles = search_troubles(values[np.isfinite(values)], 0, is_comparable, "n_starts")
    if not all(each.summit.climbs[0].has_settled for each in outcomes):
        troubles.append("A search was still climbing at its last step. Start a box from its end.")
    doubts = []
    if not all(each.summit.is_right for each in outcomes):
        doubts = [
            f"This is the maximum of {words_for(target)}. The likelihood of the model as written "
            "could not confirm it, and may have its own elsewhere."
        ]
    found = Maximum(
        **job.record(),
        draws=traces | fixed_traces,
        terms=target.space.terms,
        unit_params=unit_params | fixed_by_unit,
        extras=extras,
        diagnostics=figures,
        warnings={"sampler": troubles + score.troubles + search.doubts}
        | ({"identification": undecided} if undecided and len(outcomes) == 1 else {}),
        likelihood=(summit.exact or target).kind,
    )
    return announce(job, found, found.params, doubts)
