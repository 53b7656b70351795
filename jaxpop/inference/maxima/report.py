"""Laying out what `jp.maximize` found, over every setting of the fixed values, as a `Maximum`."""

from typing import Any, NamedTuple

import numpy as np

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.inference.maxima.optimum import Optimum, log_likelihood_of
from jaxpop.inference.maxima.result import Table, agreement_cautions, make_maximum
from jaxpop.inference.maxima.scores import PointScore
from jaxpop.inference.maxima.uncertainty import refuse_a_spike, uncertainty
from jaxpop.inference.runner import Runner
from jaxpop.priors.box import Box
from jaxpop.results.followed_plan import FollowedPlan
from jaxpop.results.maximum import Maximum


class Outcome(NamedTuple):
    """What was found for one setting of the fixed parameters."""

    searches: np.ndarray  # the numbers of those that have it
    optimum: Optimum
    score: PointScore
    plan: FollowedPlan


def _padded(rows: tuple[np.ndarray, ...]) -> np.ndarray:
    """Pad the paths to one length. Searches that ended early stay where they ended."""
    longest = max(map(len, rows))
    return np.array([row[np.minimum(np.arange(longest), len(row) - 1)] for row in rows])


def _table(box: Box, outcomes: list[Outcome], best: Outcome) -> Table:
    """Tabulate the searches.

    Heights are moved to agree with the fresh score. A search with no possible start has -inf.
    """
    rows = [(np.array([start, start]), np.array([-np.inf]), np.nan) for start in box.starts]
    for searches, found, score, _ in outcomes:
        rise = score.log_likelihood - found.climbs[0].heights[-1]
        for place, number in enumerate(searches):
            path, heights, *_ = found.climbs[min(place, len(found.climbs) - 1)]
            end = found.u if place == 0 else path[-1]
            level = heights[-1] + rise if place < len(found.climbs) else -np.inf
            rows[number] = np.vstack([path, end]), np.append(heights[1:] + rise, level), score.error
    paths, levels, errors = zip(*rows, strict=True)
    heights = _padded(levels)
    leaders = np.array([group[0] for group in box.groups()])
    number = int(best.searches[0])
    return Table(_padded(paths), heights, heights[:, -1], np.array(errors), leaders, number)


def _cautions(
    runner: Runner, table: Table, outcomes: list[Outcome], best: Outcome, n_impossible: int
) -> list[Caution]:
    n_groups, found = len(table.leaders), best.optimum
    # A search of the whole box needs no second start to bear it out.
    are_comparable = n_groups == 1 and len(found.climbs) > 1 and found.climbed.likelihood.is_noisy
    values = table.values[np.isfinite(table.values)]
    cautions = agreement_cautions(values, are_comparable, "n_starts", runner.settings)
    if n_impossible:
        cautions.append(Code.FAILED_SETTINGS(n=n_impossible, total=n_groups))
    if n_left := n_groups - n_impossible - len(outcomes):
        cautions.append(Code.SETTINGS_LEFT(n=n_left, total=n_groups, reason=runner.why_it_stopped))
    if not all(each.optimum.climbs[0].has_settled for each in outcomes):
        cautions.append(Code.STILL_CLIMBING())
    if not all(each.optimum.is_confirmed for each in outcomes):
        was_stopped = any(each.plan[-1].verdict == "stopped" for each in outcomes)
        reason = runner.why_it_stopped if was_stopped else ""
        title = found.climbed.likelihood.title
        cautions.append(Code.UNCONFIRMED_MAXIMUM(likelihood=title, reason=reason))
    return cautions


def as_maximum(runner: Runner, box: Box, outcomes: list[Outcome], n_impossible: int) -> Maximum:
    outcomes = [each for each in outcomes if each.optimum.is_finished] or outcomes[:1]
    best = max(outcomes, key=lambda each: np.nan_to_num(each.score.log_likelihood, nan=-np.inf))
    found = best.optimum
    table = _table(box, outcomes, best)
    scoring = found.exact or found.climbed
    figures: dict[str, Any] = {"route": f"Found by {found.route}.", **scoring.likelihood.record()}
    extras: dict[str, Any] = {}
    if found.is_finished:
        log_likelihood = log_likelihood_of(found.climbed, runner.stream())
        refuse_a_spike(found.climbed, log_likelihood, found.u)
        extras, undecided = uncertainty(log_likelihood, found)
        cautions = _cautions(runner, table, outcomes, best, n_impossible)
        cautions += undecided if len(table.leaders) == 1 else []
    else:
        cautions = [Code.NO_MAXIMUM(reason=runner.why_it_stopped)]
        figures["route"] = f"Unfinished: {found.route}."
    are_left = len(outcomes) + n_impossible < len(table.leaders)
    if are_left or not all(k.optimum.is_confirmed and k.optimum.is_finished for k in outcomes):
        figures["unfinished"] = True
    reading = found.climbed.replace(in_float64=True)
    return make_maximum(
        runner.job, box, reading, scoring, table, best.score, best.plan, cautions, figures, extras
    )
