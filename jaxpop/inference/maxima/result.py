"""Making a `Maximum` of some searches, whichever method made them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import SAMPLER, Code
from jaxpop.inference.finishing import announce
from jaxpop.inference.job import Job
from jaxpop.inference.maxima.scores import PointScore
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.settings import Settings
from jaxpop.priors.box import Box
from jaxpop.results.followed_plan import FollowedPlan
from jaxpop.results.maximum import Maximum
from jaxpop.results.warnings import Warnings


class Table(NamedTuple):
    """Every search of a call. Each array has a row for each."""

    paths: np.ndarray  # (searches, iterations + 1, coordinates)
    heights: np.ndarray  # the log-likelihood after each iteration
    values: np.ndarray  # and at the end, by a fresh score
    errors: np.ndarray
    leaders: np.ndarray  # the number of the best search for each set of fixed values
    best: int


def agreement_cautions(
    values: np.ndarray, are_comparable: bool, option: str, settings: Settings
) -> list[Caution]:
    """Return the warnings about searches that disagree.

    Searches that hold the same values fixed are comparable, and should end at one height.
    """
    is_finite = np.isfinite(values)
    cautions = []
    if not is_finite.all():
        cautions.append(Code.FAILED_STARTS(n=np.sum(~is_finite), total=len(values)))
    n_near = np.sum(values > values[is_finite].max(initial=-np.inf) - settings.agreement)
    if are_comparable and len(values) > 1 and n_near < 2:
        cautions.append(Code.LONE_BEST_START(margin=settings.agreement, option=option))
    return cautions


def make_maximum(
    job: Job,
    box: Box,
    reading: Posterior,
    scoring: Posterior,
    table: Table,
    score: PointScore,
    plan: FollowedPlan,
    cautions: Sequence[Caution],
    figures: Mapping[str, Any] | None = None,
    extras: Mapping[str, Any] | None = None,
) -> Maximum:
    """Make the `Maximum`.

    The paths are points of `reading`, and `score` is that of the best by `scoring`.
    """
    traces, by_unit = reading.read(table.paths)
    fixed_traces, fixed_by_unit = box.recorded(table.paths.shape[1])
    unit_params = {each.name: by_unit[each.name][:, -1:] for each in reading.space.regressions}
    diagnostics = {
        **(figures or {}),
        "log_likelihood": score.log_likelihood,
        "standard_error": score.error,
        "best_start": table.best,
        "n_parameters": reading.space.size,
    }
    diagnostics |= {"rounding_gaps": score.rounding_gaps} if score.rounding_gaps else {}
    failures = [np.isnan(table.values), np.isinf(table.values)]
    arrays = {
        "log_likelihood": table.values,
        "standard_error": table.errors,
        "status": np.select(failures, ["model gave NaN", "zero likelihood"], "ok"),
        "contributions": score.contributions,
        "leads": np.isin(np.arange(len(table.paths)), table.leaders),
        "log_likelihood_trace": table.heights,
    }
    found = Maximum(
        **job.record(),
        draws=traces | fixed_traces,
        terms=reading.space.terms,
        unit_params=unit_params | fixed_by_unit,
        extras={**(extras or {}), **arrays},
        diagnostics=diagnostics,
        warnings=Warnings([*cautions, *score.cautions], [SAMPLER]),
        likelihood=scoring.kind,
        plan=plan,
    )
    fell_back = found.warnings.has(Code.UNCONFIRMED_MAXIMUM)
    return announce(job, found, found.params, scoring.likelihood.simulates or fell_back)
