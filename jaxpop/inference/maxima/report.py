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
from jaxpop.inference.settings import Settings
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
    table: Table, outcomes: list[Outcome], best: Outcome, settings: Settings
) -> list[Caution]:
    n_groups = len(table.leaders)
    are_comparable = n_groups == 1 and len(best.optimum.climbs) > 1
    values = table.values[np.isfinite(table.values)]
    cautions = agreement_cautions(values, are_comparable, "n_starts", settings)
    if n_impossible := n_groups - len(outcomes):
        cautions.append(Code.FAILED_SETTINGS(n=n_impossible, total=n_groups))
    if not all(each.optimum.climbs[0].has_settled for each in outcomes):
        cautions.append(Code.STILL_CLIMBING())
    if not all(each.optimum.is_confirmed for each in outcomes):
        cautions.append(Code.UNCONFIRMED_MAXIMUM(likelihood=best.optimum.climbed.likelihood.title))
    return cautions


def as_maximum(runner: Runner, box: Box, outcomes: list[Outcome]) -> Maximum:
    best = max(outcomes, key=lambda each: np.nan_to_num(each.score.log_likelihood, nan=-np.inf))
    found = best.optimum
    table = _table(box, outcomes, best)
    log_likelihood = log_likelihood_of(found.climbed, runner.stream())
    refuse_a_spike(found.climbed, log_likelihood, found.u)
    extras, undecided = uncertainty(
        found.climbed, log_likelihood, found.u, found.precision, found.at_a_wall
    )
    cautions = _cautions(table, outcomes, best, runner.settings)
    cautions += undecided if len(table.leaders) == 1 else []
    scoring = found.exact or found.climbed
    figures: dict[str, Any] = {"route": f"Found by {found.route}.", **scoring.likelihood.record()}
    if any(each.optimum.exact is None for each in outcomes):
        figures["unfinished"] = True
    reading = found.climbed.replace(in_float64=True)
    return make_maximum(
        runner.job, box, reading, scoring, table, best.score, best.plan, cautions, figures, extras
    )
