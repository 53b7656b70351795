"""Standard errors and intervals from the curvature at a maximum, and what it leaves undecided."""

from typing import Any

import numpy as np
from scipy import stats

from jaxpop.base.errors import listing
from jaxpop.methods.automatic.newton import Heights, axes_of
from jaxpop.methods.automatic.targets import Target
from jaxpop.random.anatomy import bounds

BOUNDARY, NOT_IDENTIFIED = "on a boundary", "not identified"
#: A standard error at which a direction is flat: in a log or a logit, its interval then spans a
#: factor of e**20. A noisy surface cannot show so slight a curvature.
_FLAT, _FLAT_IF_NOISY = 5.0, 1.5
_ROOM_OF_A_REAL_LINE = 20  # times that, since a narrow box would else make a parameter look flat
_LEAST_SHARE = 0.02  # of a flat direction, for a parameter to take part in it
_PROBES = np.array([3.0, 10, 30])  # distances, in which to look for a fall on one side
_NUDGE = 1e-3  # in standard errors
_LEVEL = 0.95


def _is_bounded(target: Target) -> np.ndarray:
    """Whether each coordinate is a log or a logit, as against the parameter itself."""
    space = target.space
    return np.repeat([np.isfinite(bounds(law)).any() for law in space.laws], space.sizes)


def determined_axes(target: Target, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns of one standard error along each direction that has one, and the flat directions."""
    effects = ~target.space.shared
    room = np.where(_is_bounded(target) | effects, 1, _ROOM_OF_A_REAL_LINE)
    sds, axes = axes_of(room[:, None] * precision * room)
    is_flat = sds > (_FLAT_IF_NOISY if target.is_noisy else _FLAT)
    if target.is_noisy:
        is_flat |= np.diag(axes.T @ (room[:, None] * precision * room) @ axes) < 0
    return room[:, None] * (axes * sds)[:, ~is_flat], axes[:, is_flat]


def _states(target: Target, heights: Heights, u: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """A parameter that is flat by itself, and falls away on one side, is at its range's end."""
    shares, states = np.linalg.norm(flat, axis=1), np.full(len(u), "ok", object)
    for index in np.flatnonzero(shares > _LEAST_SHARE):
        states[index] = NOT_IDENTIFIED
        if shares[index] ** 2 > 1 - _LEAST_SHARE**2 * (25 if target.is_noisy else 1):
            offsets = np.outer([0, *_PROBES, *-_PROBES], np.eye(len(u))[index])
            level, *probes = heights(u + offsets)
            falls = np.reshape(probes, (2, -1)) < level - stats.chi2.ppf(_LEVEL, 1) / 2 - 1
            if falls.any(axis=1).sum() == 1:
                states[index] = BOUNDARY
    return states.astype(str)


def uncertainty(
    target: Target, heights: Heights, u: np.ndarray, precision: np.ndarray, at_a_wall: Any
) -> tuple[dict[str, Any], list[str]]:
    """A Maximum's `extras`, and warnings of any parameter that has no standard error."""
    factor, flat = determined_axes(target, precision)
    states, size = np.where(at_a_wall, BOUNDARY, _states(target, heights, u, flat)), len(u)
    reach = stats.norm.ppf((1 + _LEVEL) / 2)
    ends = np.diag(reach * np.linalg.norm(factor, axis=1))
    points = u + np.vstack([np.zeros(size), -ends, ends, _NUDGE * factor.T, -_NUDGE * factor.T])

    def errors_of(table: np.ndarray) -> np.ndarray:
        above, below = np.split(table[1 + 2 * size :], 2)
        return np.linalg.norm(above - below, axis=0) / (2 * _NUDGE)

    with_digits = Target(target.posterior, in_float64=True)  # float32 would lose the nudges
    columns = with_digits.columns(points)
    table = np.array(list(columns.values())).T
    errors, is_ok = errors_of(table), states == "ok"
    # A plain parameter's interval is made on its own scale, and so stays within its range.
    curved = np.sort([np.diag(table[1 : 1 + size]), np.diag(table[1 + size :])], axis=0)
    straight = table[0] + reach * np.outer([-1, 1], errors)
    intervals = np.where([name in target.space.plain for name in columns], curved, straight)
    extras = {
        "estimate_errors": np.where(is_ok, errors, np.nan),
        "estimate_intervals": np.where(is_ok, intervals, np.nan).T,
        "estimate_states": states,
    }
    by_unit = with_digits.read(points)[1]
    for each in target.space.regressions:
        own = np.repeat(
            [site.startswith(f"{each.name}.") for site in target.space.sites], target.space.sizes
        )
        moved = np.any(
            np.abs(np.column_stack([np.ones(len(each.matrix)), each.matrix]) @ flat[own])
            > _LEAST_SHARE,
            axis=1,
        )
        extras[f"unit_errors_{each.name}"] = np.where(moved, np.nan, errors_of(by_unit[each.name]))
    return extras, _warnings(np.array(list(columns)), states)


def _warnings(names: np.ndarray, states: np.ndarray) -> list[str]:
    causes = {
        BOUNDARY: "the likelihood is highest at the very end of the range",
        NOT_IDENTIFIED: "the likelihood stays level as they change, so other values fit as well",
    }
    return [
        f"{listing(names[states == state])} {'is' if np.sum(states == state) == 1 else 'are'} "
        f"{state}: {cause}. There is no standard error. Use jp.profile for a bound, or fix a value."
        for state, cause in causes.items()
        if state in states
    ]
