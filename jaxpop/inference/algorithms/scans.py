"""The log density along each coordinate through one point, over that coordinate's whole range.

A scan sees what no gradient can: the next hill of a sign, a period or a phase, and the steps of a
change point. Its cost grows only in proportion to the number of coordinates.
"""

from typing import NamedTuple

import numpy as np

from jaxpop.inference.algorithms.newton import LogDensity

_QUANTILES = 33  # of a coordinate's range, between which a scan begins by looking
_BEYOND = np.array([0.15, 0.5, 1.5])  # in widths of that range, on each side of it
_FAR = 1.5 ** np.arange(9)  # in logs or logits, beyond a range that is only a guess
_NEAR = 3.0 ** np.arange(-0.5, 4)  # in sds, on each side of the point
_SPLIT = 4  # parts, into which an interval is cut where the scan zigzags
_MOST_SPLITS = 4  # which resolve some thousands of hills
_MOST_VALUES = 4000  # of one scan, which bounds its cost
_ZIGZAG = 3  # turns within so many values of each other may hide more between them
_RIPPLE = 1e-3  # in log units, below which a rise is a solver's noise
_DEPTH = 10.0  # in log units, below the top, beyond which the shape is of no interest
_FOOT = 3.0  # in log units, below a point, at which its hill ends
_JUMP_SPLIT = 8  # parts of a cut, which divide a slope's rise by as many
_JUMP_ROUNDS = 7  # after which no slope can pass for a jump, in an interval 2 million times shorter
_LEAST_JUMP = 0.003  # in log units, below which a step changes no weight that matters
_KNOTS = 256  # each of which holds under half a percent of a proposal
_EVEN_SHARE = 0.2  # of a proposal, which is spread over the scan whatever its heights


class Scan(NamedTuple):
    coordinate: int
    values: np.ndarray  # in order
    heights: np.ndarray

    @property
    def _rises(self) -> np.ndarray:
        """Return the sign of each interval's rise. A level one takes that of the one before."""
        differences = np.diff(np.maximum(self.heights, -1e300))
        signs = np.where(np.abs(differences) > _RIPPLE, np.sign(differences), 0)
        latest = np.maximum.accumulate(np.where(signs != 0, np.arange(len(signs)), 0))
        return signs[latest]

    @property
    def summits(self) -> np.ndarray:
        """Return the places of its local maxima, highest first. An end that it rises to is one."""
        rises = self._rises
        places = np.flatnonzero(np.append(True, rises >= 0) & np.append(rises < 0, True))
        places = places[np.isfinite(self.heights[places])]
        return places[np.argsort(-self.heights[places], kind="stable")]

    @property
    def zigzags(self) -> np.ndarray:
        """Return the intervals that lie among close turns."""
        turns = 1 + np.flatnonzero(np.diff(self._rises) != 0)
        is_close = turns[2:] - turns[:-2] <= 2 * _ZIGZAG
        spans = zip(turns[:-2][is_close] - 1, turns[2:][is_close] + 1, strict=True)
        return np.unique([place for span in spans for place in range(*span)]).astype(int)

    def inside(self, intervals: np.ndarray, n_parts: int) -> np.ndarray:
        """Return the values that cut each of these intervals into equal parts."""
        ends = self.values[intervals], self.values[intervals + 1]
        return np.linspace(*ends, n_parts + 1)[1:-1].ravel()

    def joined(self, values: np.ndarray, heights: np.ndarray) -> "Scan":
        values, first = np.unique(np.append(self.values, values), return_index=True)
        return Scan(self.coordinate, values, np.append(self.heights, heights)[first])

    def spread_about(self, value: float) -> float:
        """Return the root mean square distance from a value, over the hill on which that lies."""
        place = min(np.abs(self.values - value).argmin(), len(self.values) - 2)
        higher = np.maximum(self.heights[1:], self.heights[:-1])
        hills = np.cumsum(higher < higher[place] - _FOOT)
        masses = np.diff(self.values) * np.exp(np.minimum(higher - higher[place], 0))
        middles = (self.values[1:] + self.values[:-1]) / 2
        squares = (middles - value) ** 2 + np.diff(self.values) ** 2 / 12
        return float(np.sqrt(np.average(squares, weights=masses * (hills == hills[place]))))

    @property
    def knots(self) -> np.ndarray:
        """Return equally likely steps of a law that covers the density along it, with room to
        spare.
        """
        higher = np.maximum(self.heights[1:], self.heights[:-1])
        masses = np.diff(self.values) * np.exp((higher - higher.max()) / 2)
        shares = (1 - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE / len(masses)
        return np.interp(np.linspace(0, 1, _KNOTS + 1), np.append(0, shares.cumsum()), self.values)


def _along(
    log_density: LogDensity, u: np.ndarray, coordinates: list[int], values: list[np.ndarray]
) -> list[np.ndarray]:
    """Score each coordinate's values, all in one batch."""
    sizes = list(map(len, values))
    if not sum(sizes):
        return [np.zeros(0)] * len(values)
    points = np.tile(u, (sum(sizes), 1))
    points[np.arange(len(points)), np.repeat(coordinates, sizes)] = np.concatenate(values)
    return np.split(log_density(points), np.cumsum(sizes)[:-1])


def _extended(
    log_density: LogDensity, u: np.ndarray, scans: list[Scan], values: list[np.ndarray]
) -> list[Scan]:
    heights = _along(log_density, u, [each.coordinate for each in scans], values)
    return [each.joined(*new) for each, *new in zip(scans, values, heights, strict=True)]


def scan(
    log_density: LogDensity,
    u: np.ndarray,
    height: float,
    sds: np.ndarray,
    samples: np.ndarray,
    coordinates: np.ndarray,
    looks_far: bool = False,
) -> list[Scan]:
    """Scan each of these coordinates, and look closer wherever one zigzags.

    Args:
        sds: of each coordinate about `u`, with the others held.
        samples: points whose coordinates each cover their range.
        looks_far: whether that range may miss the answer altogether.
    """

    def first_values(k: int) -> np.ndarray:
        inner = np.quantile(samples[:, k], np.linspace(0, 1, _QUANTILES))
        beyond, near = _BEYOND * np.ptp(inner), _NEAR * sds[k]
        beyond = np.append(beyond, _FAR) if looks_far else beyond
        outer = inner[0] - beyond, inner[-1] + beyond, u[k] - near, u[k] + near
        return np.unique(np.concatenate([inner, *outer]))

    scans = [Scan(int(k), u[[k]], np.array([height])) for k in coordinates]
    scans = _extended(log_density, u, scans, list(map(first_values, coordinates)))
    for _ in range(_MOST_SPLITS):
        closer = [
            each.inside(each.zigzags[: (_MOST_VALUES - len(each.values)) // _SPLIT], _SPLIT)
            for each in scans
        ]
        scans = _extended(log_density, u, scans, closer)
    return scans


def sharpened(log_density: LogDensity, u: np.ndarray, scans: list[Scan]) -> list[Scan]:
    """Look closer about the top of each scan, where a step may be narrower than its intervals."""
    for _ in range(_MOST_SPLITS):
        closer = []
        for each in scans:
            higher = np.maximum(each.heights[1:], each.heights[:-1])
            with np.errstate(invalid="ignore"):
                is_uneven = ~(np.abs(np.diff(each.heights)) < _RIPPLE)
            # Of the high intervals, the widest hide the most.
            room = np.diff(each.values) * np.exp((higher - higher.max()) / 2) * is_uneven
            closer.append(each.inside(np.argsort(-room)[:_JUMP_SPLIT], _SPLIT))
        scans = _extended(log_density, u, scans, closer)
    return scans


def jumps(log_density: LogDensity, u: np.ndarray, scans: list[Scan]) -> np.ndarray:
    """Return the size of a jump in the density near the top of each scan, or 0 if it is smooth.

    The steepest interval is cut again and again. A slope's rise then shrinks, but no jump does.
    """
    floors = [each.heights.max() - _DEPTH for each in scans]
    sizes = np.full(len(scans), np.inf)
    for _ in range(_JUMP_ROUNDS):
        steepest = []
        for number, (each, floor) in enumerate(zip(scans, floors, strict=True)):
            # Where the density ends, there is a wall and no jump.
            levels = np.where(np.isfinite(each.heights), np.maximum(each.heights, floor), np.nan)
            rises = np.nan_to_num(np.abs(np.diff(levels)))
            sizes[number] = rises.max() * (min(rises.max(), sizes[number]) > _LEAST_JUMP)
            ends = slice(rises.argmax(), rises.argmax() + 2)
            steepest.append(Scan(each.coordinate, each.values[ends], each.heights[ends]))
        closer = [
            each.inside(np.zeros(int(is_steep), int), _JUMP_SPLIT)
            for each, is_steep in zip(steepest, sizes > 0, strict=True)
        ]
        scans = _extended(log_density, u, steepest, closer)
    return sizes
