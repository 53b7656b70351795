"""What a sample shows of its priors: their log density at each draw, and any conflict.

On the scale on which a prior is a standard Normal, let the posterior have the mean m and the
variance v. If the truth was drawn from that prior, m is about Normal with the variance 1 - v. So
m / sqrt(1 - v) says how surprising the counts are to it.
"""

import numpy as np
from scipy.special import ndtri

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.inference.knowledge import Sample
from jaxpop.priors.batches import log_priors
from jaxpop.priors.space import Space

#: About each posterior mean, in its sds. They lie close together there, and reach any prior's ends.
_GRID = np.sinh(np.linspace(-18, 18, 1024))
_FALSE_ALARMS = 0.002  # the chance of one, over all the priors
_LEAST_PULL = 0.2  # in sds, by which a mean moves for each e-fold of the prior's power
_LEAST_LEARNT = 0.02  # of a prior's variance, below which a sample cannot tell how much it is
#: A curved posterior can keep all of a prior's variance though the counts said much, so the draws
#: alone show a conflict only if their mean is about two of the prior's sds out.
_LEAST_LEARNT_BY_DRAWS = 1 / 3
_FURTHEST_SCORE = 8.0  # which a sum over the grid can still resolve
_NEAR_A_BOUND = 2.0  # a prior's Normal score, beyond which lies a fortieth of a uniform range


def _normal_scores(u: np.ndarray, grid: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Return where each draw of one coordinate lies in its prior, from the density on a grid."""
    density = np.exp(np.nan_to_num(log_density - np.nanmax(log_density), nan=-np.inf))
    below = np.append(0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1])))
    least = np.exp(-(_FURTHEST_SCORE**2) / 2)
    return ndtri(np.clip(np.interp(u, grid, below / below[-1]), least, 1 - least))


def _surprise(scores: np.ndarray, log_likelihood: np.ndarray | None, ess: float) -> float:
    """Return m / sqrt(1 - v), erring low.

    Where the counts took away little of the prior's variance, the slope and the bend of their
    log-likelihood show m and 1 - v more precisely than the draws do.
    """
    error, mean = 2 * np.sqrt(2 / ess), abs(scores.mean())
    learnt = abs(1 - scores.var()) + error * scores.var()
    by_draws = mean / max(learnt, _LEAST_LEARNT_BY_DRAWS) ** 0.5
    if log_likelihood is None or learnt > 2 * error:
        return by_draws
    z = (scores - scores.mean()) / scores.std()
    fitted = np.polynomial.polynomial.polyfit(z, log_likelihood, 2)
    noise = np.std(log_likelihood - np.polynomial.polynomial.polyval(z, fitted))
    learnt = abs(2 * fitted[2]) + noise * error
    return max(by_draws, min(mean, abs(fitted[1])) / max(learnt, _LEAST_LEARNT) ** 0.5)


def _conflicts(
    space: Space, u: np.ndarray, stated: np.ndarray, log_likelihood: np.ndarray | None, ess: float
) -> tuple[list[Caution], list[str]]:
    """Return a warning of each conflict, and the numbers whose draws pile up against a bound."""
    is_joint = np.repeat([bool(law.event_shape) for law in space.laws], space.sizes)
    is_judged = space.has_own_prior & ~is_joint & np.isinf(space.flat_sds(1.0)) & (u.std(0) > 0)
    is_bounded = np.repeat([all(sides) for sides in space.sides], space.sizes)
    grid = u.mean(axis=0) + np.outer(_GRID, u.std(axis=0))
    on_grid = log_priors(space, grid)[0]
    too_surprising = -ndtri(_FALSE_ALARMS / 2 / max(is_judged.sum(), 1))
    cautions, at_bounds, labels = [], [], space.labels
    for k in np.flatnonzero(is_judged):
        scores = _normal_scores(u[:, k], grid[:, k], on_grid[:, k])
        mean, own = scores.mean(), (u[:, k] - u[:, k].mean()) / u[:, k].std()
        if abs(np.mean(own * (stated[:, k] - stated[:, k].mean()))) > _LEAST_PULL:
            if _surprise(scores, log_likelihood, ess) > too_surprising:
                is_baseline = labels[k].endswith(" Intercept")
                advice = Code.PRIOR_OF_THE_REFERENCE() if is_baseline else ""
                side = "higher" if mean > 0 else "lower"
                cautions.append(Code.PRIOR_CONFLICT(name=labels[k], side=side, advice=advice))
        # A level prior pulls nothing, but its bound can stop the draws, which then pile up.
        elif is_bounded[k] and abs(mean) > _NEAR_A_BOUND and abs(mean) * scores.std() > 1:
            at_bounds.append(labels[k])
    return cautions, at_bounds


def with_priors_checked(sample: Sample, ess: float) -> Sample:
    """Add what power scaling needs of each draw, and warn of any prior in conflict."""
    space, u = sample.posterior.space, sample.draws.astype(float)
    with sample.posterior.precision(), np.errstate(all="ignore"):
        _, stated, whole = log_priors(space, u)
        totals = {"log_prior": stated[:, space.has_own_prior].sum(axis=1, dtype=float)}
        if "lp" in sample.sample_stats:
            totals["total_log_likelihood"] = sample.sample_stats["lp"].ravel() - whole
        if not np.isfinite(list(totals.values())).all():
            return sample
        conflicts, at_bounds = _conflicts(space, u, stated, totals.get("total_log_likelihood"), ess)
    stats = {name: table.reshape(sample.u.shape[:2]) for name, table in totals.items()}
    sample = sample.replace(sample_stats={**sample.sample_stats, **stats})
    return sample.adding({"at_bounds": at_bounds} if at_bounds else {}, conflicts)
