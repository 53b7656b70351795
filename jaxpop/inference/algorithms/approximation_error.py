"""The one measure of how far an approximate posterior is from the exact one.

The *gap* is the exact log-likelihood less the approximate one. Let `z` be a parameter's draws as
Normal scores, and fit the gap at some of the draws by

    constant + slope z + bend z^2 / 2.

The standard Normal times the exponential of this has the variance 1 / (1 - bend), and a mean that
has moved by about `slope`. That can show that a gap matters, but not its size, since the exact
posterior may lie where no approximate draw goes. Only exact draws measure it.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy  # whose stats, which is slow to import, then loads at its first use
from scipy import special

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.inference.checkpoints import storable

_SHIFT_THAT_MATTERS = 0.3  # in posterior sds
_WIDENING_THAT_MATTERS = 1.25  # of an interval, or a narrowing by the same factor
_FALSE_ALARMS = 0.002  # the chance of one, over all the parameters
_FARTHEST_GAP = 4  # in robust sds below the median, which is also where a dead filter counts
_LEAST_SURPRISE = 1.0  # in log units, beyond the scatter of the gaps at the draws
_FEWEST_POINTS = 8  # from which to estimate anything

Columns = dict[str, np.ndarray]
"""Each reported number's value at each draw."""


@storable
class ApproximationError(NamedTuple):
    """The error of an approximate posterior's mean, for the parameter where it is largest."""

    parameter: str
    shift: float  # of the exact mean from the approximate one, in sds
    error: float  # the Monte Carlo error of that
    #: Approximate over exact, where that is most extreme. It is known only from exact draws.
    sd_ratio: float = np.nan

    @classmethod
    def between(cls, approximate: Columns, exact: Columns, error: float) -> "ApproximationError":
        before, after = (np.array(list(each.values())) for each in (approximate, exact))
        sds = np.maximum(after.std(axis=1), 1e-300)
        shifts = (after.mean(axis=1) - before.mean(axis=1)) / sds
        ratios = np.maximum(before.std(axis=1) / sds, 1e-300)
        worst = np.abs(shifts).argmax()
        return cls(
            list(exact)[worst], shifts[worst], error, ratios[np.abs(np.log(ratios)).argmax()]
        )

    @property
    def words(self) -> Caution:
        side = "low" if self.shift > 0 else "high"
        size = abs(self.shift)
        return Code.SHIFT(parameter=self.parameter, size=size, side=side, error=self.error)

    def record(self) -> dict[str, Any]:
        figures = {"shift": self.shift, "shift_se": self.error, "sd_ratio": self.sd_ratio}
        known = {name: float(value) for name, value in figures.items() if np.isfinite(value)}
        return {f"gap_{name}": value for name, value in (known | {"in": self.parameter}).items()}


def normal_scores(draws: Columns, at: Columns) -> Columns:
    """Return where the points `at` lie among the draws, for each parameter that moved."""
    scores = {}
    for name, values in draws.items():
        if np.ptp(values) > 0:
            ordered = np.sort(values)
            ranks = sum(np.searchsorted(ordered, at[name], side) for side in ("left", "right")) / 2
            scores[name] = special.ndtri(np.clip(ranks, 0.5, len(values) - 0.5) / len(values))
    return scores


class GapRegression(NamedTuple):
    """The slope and the bend of the gap, with their errors. Each has a row for each parameter."""

    parameters: list[str]
    estimates: np.ndarray
    errors: np.ndarray
    n_points: int

    @classmethod
    def fit(cls, scores: Columns, gaps: np.ndarray) -> "GapRegression | None":
        """Fit the regression.

        The gaps may be noisy, or -inf. The result is None if too few of them are finite.
        """
        finite = gaps[np.isfinite(gaps)]
        if not scores or len(finite) < max(_FEWEST_POINTS, len(gaps) / 2):
            return None
        reach = _FARTHEST_GAP * scipy.stats.median_abs_deviation(finite, scale="normal")
        gaps = np.minimum(np.fmax(gaps, np.median(finite) - reach), finite.max())
        estimates, errors = np.zeros((2, len(scores), 2))
        for row, z in enumerate(scores.values()):
            design = np.column_stack([z, z**2 / 2, np.ones_like(z)])
            solver = np.linalg.pinv(design)
            estimates[row] = solver[:2] @ gaps
            # The errors are the jackknife's, since a filter is noisier at some draws than others.
            leverage = np.minimum(np.sum(design * solver.T, axis=1), 0.9)
            left_out = (gaps - design @ (solver @ gaps)) / (1 - leverage)
            errors[row] = np.linalg.norm(solver[:2] * left_out, axis=1)
        return cls(list(scores), estimates, errors, len(gaps))

    @property
    def is_harmless(self) -> bool:
        """Say whether no parameter can be affected by twice what matters."""
        ends = (self.estimates + sign * 2 * self.errors for sign in (-1, 1))
        return bool(max(_harm(end).max() for end in ends) < 2)

    @property
    def certain_harm(self) -> Caution | None:
        """Return the largest effect that matters and is beyond chance, if there is one."""
        chance = _FALSE_ALARMS / (2 * self.estimates.size)
        beyond_chance = scipy.stats.t.isf(chance, self.n_points - 3) * self.errors
        harms = _harm(self.estimates) * (np.abs(self.estimates) > beyond_chance)
        row, is_bend = np.unravel_index(harms.argmax(), harms.shape)
        if harms.max() <= 1:
            return None
        name = self.parameters[row]
        shift, bend = self.estimates[row]
        if is_bend:
            width = "narrow" if bend > 0 else "wide"
            return Code.STRETCHES_AN_INTERVAL(parameter=name, width=width)
        return Code.MOVES_A_MEAN(parameter=name, side="low" if shift > 0 else "high")


def _harm(pairs: np.ndarray) -> np.ndarray:
    """Score each row's slope and bend, so that 1 is where each begins to matter."""
    widening, narrowing = 1 - _WIDENING_THAT_MATTERS ** np.array([-2.0, 2.0])
    slopes, bends = pairs.T
    by_bend = np.maximum(bends / widening, bends / narrowing)
    return np.column_stack([np.abs(slopes) / _SHIFT_THAT_MATTERS, by_bend])


def gap_variance(gaps: np.ndarray) -> tuple[float, float]:
    """Return the gap's variance over a posterior, and the error of that.

    `gaps` holds two estimates at each point, as (2, points). What the two share is the gap, and not
    their noise. A slope of s in one direction adds s**2 to the variance.
    """
    gaps = gaps[:, np.isfinite(gaps).all(axis=0)]
    if gaps.shape[1] < _FEWEST_POINTS:
        return 0.0, np.inf
    noise = np.var(gaps[0] - gaps[1]) / 2
    return float(np.cov(gaps)[0, 1]), float(noise / np.sqrt(gaps.shape[1]))


def share_beyond(log_weights: np.ndarray, gaps: np.ndarray, at_draws: np.ndarray) -> float:
    """Return the share of the exact posterior at points where the gap is far above the usual one.

    The points have importance weights for that posterior. `at_draws` holds the gaps at the draws.
    """
    usual = at_draws[np.isfinite(at_draws)]
    scatter = scipy.stats.median_abs_deviation(usual, scale="normal")
    is_surprising = gaps > np.median(usual) + 2 * scatter + _LEAST_SURPRISE
    is_surprising &= np.isfinite(log_weights)
    if is_surprising.sum() < 2:  # one may be a lucky filter
        return 0.0
    beyond = special.logsumexp(log_weights[is_surprising]) - np.log(len(log_weights))
    within = special.logsumexp(usual) - np.log(len(at_draws))
    return float(special.expit(beyond - within))
