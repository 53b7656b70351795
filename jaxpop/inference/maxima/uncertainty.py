"""Standard errors and intervals from the curvature at a maximum, and what it leaves undecided."""

from typing import Any

import numpy as np
from scipy import stats

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.core.errors import JaxpopError, listing
from jaxpop.inference.algorithms.newton import LogDensity
from jaxpop.inference.audits.modes import place_of
from jaxpop.inference.maxima.optimum import Optimum, determined_axes
from jaxpop.inference.posterior import Posterior
from jaxpop.priors.space import Space

BOUNDARY = "on a boundary"
NOT_IDENTIFIED = "not identified"
ON_A_STEP = "on a step"
NOT_UNIQUE = "not unique"
_LEAST_SHARE = 0.02  # of a flat direction, for a parameter to take part in it
_PROBES = np.array([3.0, 10, 30])  # distances, in which to look for a fall on one side
_NUDGE = 1e-3  # in standard errors
_IMPERCEPTIBLE = 1e-10  # in a log or a logit, which is far above the rounding of float64
_LEVEL = 0.95
_DRAWS = 400  # of the estimates, which are enough for the ends of a forecast's interval


def _states(
    posterior: Posterior, log_likelihood: LogDensity, u: np.ndarray, flat: np.ndarray
) -> np.ndarray:
    """Return each parameter's status.

    A parameter that is flat by itself, and falls away on one side, is at its range's end.
    """
    shares, states = np.linalg.norm(flat, axis=1), np.full(len(u), "ok", object)
    for index in np.flatnonzero(shares > _LEAST_SHARE):
        states[index] = NOT_IDENTIFIED
        if shares[index] ** 2 > 1 - _LEAST_SHARE**2 * (25 if posterior.likelihood.is_noisy else 1):
            offsets = np.outer([0, *_PROBES, *-_PROBES], np.eye(len(u))[index])
            level, *probes = log_likelihood(u + offsets)
            falls = np.reshape(probes, (2, -1)) < level - stats.chi2.ppf(_LEVEL, 1) / 2 - 1
            if falls.any(axis=1).sum() == 1:
                states[index] = BOUNDARY
    return states.astype(str)


def refuse_a_spike(posterior: Posterior, log_likelihood: LogDensity, u: np.ndarray) -> None:
    """Refuse a likelihood that has no maximum, since a density has collapsed onto a count.

    It then rises without bound as that density's sd shrinks, until rounding stops the search. It
    shows as a fall on both sides of a change that no data could tell.
    """
    if posterior.likelihood.is_noisy:
        return
    nudges = _IMPERCEPTIBLE * np.eye(len(u))
    level, *others = log_likelihood(np.vstack([u, u + nudges, u - nudges]))
    is_pinned = np.all(np.reshape(others, (2, -1)) < level - 1, axis=0)
    if is_pinned.any():
        names = np.repeat(posterior.space.sites, posterior.space.sizes)[is_pinned]
        raise JaxpopError(
            f"This likelihood has no maximum: {listing(dict.fromkeys(names))} can match a count "
            "exactly, and it then rises without bound as the counting error shrinks to zero. Fix "
            "that error's sd, give the start a distribution, or fit the posterior instead."
        )


def _coordinates_of_columns(space: Space) -> tuple[list[np.ndarray], list[bool]]:
    """Return each reported number's coordinates, and whether it is a function of just one."""
    sites, own, is_curved = np.repeat(space.sites, space.sizes), [], []
    for name in space.reported_names:
        places = np.flatnonzero([name in (site, site.rpartition(".")[0]) for site in sites])
        is_joint = name in space.arrays and bool(space.laws[space.sites.index(name)].event_shape)
        own += [places] * len(space.terms[name]) if is_joint else list(places[:, None])
        is_curved += [name in space.plain and not is_joint] * (len(own) - len(is_curved))
    return own, is_curved


def uncertainty(log_likelihood: LogDensity, found: Optimum) -> tuple[dict[str, Any], list[Caution]]:
    """Return a Maximum's `extras`, and warnings of any parameter that has no standard error."""
    posterior, u, size = found.climbed, found.u, len(found.u)
    factor, flat = determined_axes(posterior, found.precision)
    states = np.where(found.at_a_wall, BOUNDARY, _states(posterior, log_likelihood, u, flat))
    states = np.where(found.on_a_step, ON_A_STEP, states)
    cautions = []
    # Along a level ridge, every point is another maximum.
    for other, gap in found.rivals[:1] if NOT_IDENTIFIED not in states else ():
        differs = np.abs(other - u) > 2 * np.linalg.norm(factor, axis=1)
        states = np.where(differs & (states == "ok"), NOT_UNIQUE, states)
        cautions.append(Code.SECOND_MAXIMUM(gap=gap, place=place_of(posterior, other, u)))
    reach = stats.norm.ppf((1 + _LEVEL) / 2)
    ends = np.diag(reach * np.linalg.norm(factor, axis=1))
    points = u + np.vstack([np.zeros(size), -ends, ends, _NUDGE * factor.T, -_NUDGE * factor.T])

    def errors_of(table: np.ndarray) -> np.ndarray:
        above, below = np.split(table[1 + 2 * size :], 2)
        return np.linalg.norm(above - below, axis=0) / (2 * _NUDGE)

    with_digits = posterior.replace(in_float64=True)  # float32 would lose the nudges
    columns = with_digits.columns(points)
    table = np.array(list(columns.values())).T
    space = posterior.space
    own, is_curved = _coordinates_of_columns(space)
    # An element of a joint prior has no error if any of that prior's coordinates has none.
    states = np.array([min(states[places], key=lambda state: state == "ok") for places in own])
    errors, is_ok = errors_of(table), np.isin(states, ["ok", NOT_UNIQUE])
    # A plain parameter's interval is made on its own scale, and so stays within its range.
    firsts, numbers = np.array([places[0] for places in own]), np.arange(len(own))
    curved = np.sort([table[1 + firsts, numbers], table[1 + size + firsts, numbers]], axis=0)
    straight = table[0] + reach * np.outer([-1, 1], errors)
    intervals = np.where(is_curved, curved, straight)
    extras = {
        "estimate_errors": np.where(is_ok, errors, np.nan),
        "estimate_intervals": np.where(is_ok, intervals, np.nan).T,
        "estimate_states": states,
    }
    reported, by_unit = with_digits.read(points)
    for name in space.arrays:
        failed = [
            state not in ("ok", NOT_UNIQUE)
            for k, state in zip(columns, states, strict=True)
            if k.startswith(f"{name} [")
        ]
        errors = errors_of(reported[name])
        is_unknown = np.reshape(failed, errors.shape) if len(failed) == errors.size else any(failed)
        extras[f"element_errors_{name}"] = np.where(is_unknown, np.nan, errors)
    # Draws from the Normal law of the estimates, which carry their doubt into a forecast.
    normals = np.random.default_rng(0).normal(size=(_DRAWS // 2, factor.shape[1]))
    reported, varying = with_digits.read(u + np.vstack([normals, -normals]) @ factor.T)
    extras |= {f"draws_{k}": v for k, v in (reported | varying).items() if k in space.order}
    for each in posterior.space.regressions:
        mine = np.repeat(
            [site.startswith(f"{each.name}.") for site in posterior.space.sites],
            posterior.space.sizes,
        )
        moved = np.any(
            np.abs(np.column_stack([np.ones(len(each.matrix)), each.matrix]) @ flat[mine])
            > _LEAST_SHARE,
            axis=1,
        )
        extras[f"unit_errors_{each.name}"] = np.where(moved, np.nan, errors_of(by_unit[each.name]))
    return extras, cautions + _cautions(np.array(list(columns)), states)


def _cautions(names: np.ndarray, states: np.ndarray) -> list[Caution]:
    return [
        code(
            names=listing(names[states == state]), verb="is" if sum(states == state) == 1 else "are"
        )
        for state, code in {
            BOUNDARY: Code.ON_A_BOUNDARY,
            NOT_IDENTIFIED: Code.NOT_IDENTIFIED,
            ON_A_STEP: Code.IN_STEPS,
        }.items()
        if state in states
    ]
