"""Scoring the maximum afresh, and laying out the searches as a `Maximum`."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxpop.base.elements import as_elements
from jaxpop.methods.automatic.exact import words_for
from jaxpop.methods.automatic.summit import Summit, heights_of
from jaxpop.methods.automatic.targets import Target, joined
from jaxpop.methods.automatic.uncertainty import uncertainty
from jaxpop.methods.driver import Job
from jaxpop.methods.finishing import announce
from jaxpop.methods.maximum.best_search import search_troubles
from jaxpop.methods.maximum.scores import NoiseFreeScorer, Scores
from jaxpop.priors.box import Box
from jaxpop.random.streams import Stream
from jaxpop.results.maximum import Maximum

_AIMED_SCORE_ERROR, _MOST_SCORING_BATCHES = 0.07, 16


class Outcome(NamedTuple):
    """For one setting of the fixed parameters."""

    searches: np.ndarray  # the numbers of those that have it
    summit: Summit
    score: Scores


def fresh_score(stream: Stream, job: Job, summit: Summit) -> Scores:
    """Afresh, by the exact likelihood where there is one."""
    target = summit.exact or summit.climbed
    if not target.likelihood.simulates:
        reported, by_unit = target.read(summit.u[None])
        fixed = {name: np.asarray(value)[None] for name, value in target.space.fixed.items()}
        with target.precision():
            likelihood = target.uncorrected.likelihood
            return NoiseFreeScorer(likelihood, job.data)(
                stream, fixed | as_elements(reported, target.space.shapes) | by_unit
            )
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


def _each_search(search: Box, outcomes: list[Outcome]) -> tuple[np.ndarray, ...]:
    """Paths, their heights, and final errors. One with no possible start has a height of -inf."""
    rows = {
        number: (np.array([start, start]), np.array([-np.inf]), np.nan)
        for number, start in enumerate(search.starts)
    }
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
    paths, heights, errors = zip(*rows.values(), strict=True)
    return _padded(list(paths)), _padded(list(heights)), np.array(errors)


def as_maximum(job: Job, search: Box, outcomes: list[Outcome]) -> Maximum:
    searches, summit, score = max(
        outcomes, key=lambda each: np.nan_to_num(each.score.values[0], nan=-np.inf)
    )
    (paths, heights, errors), best, target = (
        _each_search(search, outcomes),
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
        target, heights_of(target, job.stream(-2)), summit.u, summit.precision, summit.at_a_wall
    )
    values, groups = heights[:, -1], search.groups()
    extras |= {
        "log_likelihood": values,
        "standard_error": errors,
        "status": np.where(np.isfinite(values), "ok", "zero likelihood"),
        "contributions": score.contributions,
        "leads": np.isin(np.arange(len(paths)), [group[0] for group in groups]),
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
    if any(not each.summit.is_right and each.summit.exact is None for each in outcomes):
        figures["unfinished"] = True
    is_comparable = len(groups) == 1 and len(summit.climbs) > 1
    troubles = search_troubles(values[np.isfinite(values)], 0, is_comparable, "n_starts")
    if n_impossible := len(groups) - len(outcomes):
        troubles.append(
            f"All starts failed at {n_impossible} of the {len(groups)} settings of the fixed "
            "values, as summary() shows. The others are unaffected."
        )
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
        warnings={"sampler": troubles + score.troubles}
        | ({"identification": undecided} if undecided and len(groups) == 1 else {}),
        likelihood=(summit.exact or target).kind,
    )
    return announce(job, found, found.params, doubts)
