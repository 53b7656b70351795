"""What can go wrong in a run of many particle filters: cut paths, NaN, and too much noise."""

from typing import Any

import numpy as np

_LEAST_LIFT = 0.01  # in log units: cut paths that would add less than this do not matter
_SD_PER_MEDIAN_GAP = 1.4826  # for a Normal about zero


def tally_failures(lp: Any, lp_if_uncut: Any, cut: Any, matters_above: Any) -> np.ndarray:
    """Count the cut paths, the points at which they mattered, and the points that gave NaN.

    They mattered if they could have lifted the log density `lp` past `matters_above`, below which
    a point has no effect on the result.
    """
    with np.errstate(invalid="ignore"):
        needed = np.maximum(np.asarray(lp) + _LEAST_LIFT, matters_above)
        mattered = (np.asarray(cut) > 0) & (np.asarray(lp_if_uncut) > needed)
    return np.array([np.sum(cut, dtype=np.int64), mattered.sum(), np.isnan(lp).sum()])


def failure_report(counts: np.ndarray) -> tuple[dict[str, int], list[str]]:
    """Diagnostics, and warnings, from the sum of a run's tallies."""
    cut, mattered, faulty = map(int, counts)
    troubles = []
    if mattered:
        troubles.append(
            f"At {mattered:,} parameter draws, paths that ran out of event budget or overflowed "
            "could have mattered, and got no weight. Raise max_events, as in jp.Gillespie(net, "
            "max_events=10**7)."
        )
    if faulty:
        troubles.append(
            f"At {faulty:,} parameter draws the model gave NaN or a negative rate, so they were "
            "treated as impossible. Use priors that keep rates and scales valid."
        )
    return {"cut_paths": cut, "cuts_that_mattered": mattered, "invalid_draws": faulty}, troubles


def noise_variance(first: Any, second: Any) -> float:
    """The variance of a log-likelihood, from two estimates at each of several points.

    It rests on a median, since a few of the estimates may be -inf.
    """
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.abs(np.asarray(first, float) - second), nan=np.inf, posinf=np.inf)
    return float((_SD_PER_MEDIAN_GAP * np.median(gaps)) ** 2 / 2)
