"""The one search for every peak of a density without noise, in any number of dimensions.

Lone climbers start from all over the range, and from the other hills that scans through each peak
show. Newton's method finishes any climb that a valley parts from the peaks that are known. A
coordinate along which the density is jagged, as a change point's is, has no useful gradient. It is
held in every climb, and moved by scans alone.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpop.inference.algorithms import scans
from jaxpop.inference.algorithms.lone_climbs import (
    Endings,
    Slopes,
    by_forward_differences,
    climb_alone,
)
from jaxpop.inference.algorithms.newton import Climb, LogDensity, axes_of
from jaxpop.inference.algorithms.scans import Scan

WIDEST = 3.0  # the sd given to a direction in which the density is flat or bends the wrong way
_STOPS = 15  # along the line between two points, at which to look for a valley
_VALLEY_DEPTH = 2.0  # in log units. Any sampler crosses a shallower one.
_RADIUS = 2.0  # in a peak's own sds, within which another top is the same one
_LEAST_RISE = 1e-3  # in log units, for a point to count as higher
_SUMMITS_OF_A_SCAN = 6  # from which climbers start, unless it is jagged and they start from all
_LEVELS_OF_A_JAGGED_SCAN = 8  # and these too, since the other coordinates may change their order
_MOST_CLIMBERS = 48  # from the scans of one peak
_RIDGE_POINTS = 40  # along a jagged coordinate, at which the others are climbed
_MANY_SUMMITS = 5  # that matter, with which a scan is as jagged as one with jumps
_LARGE_JUMP = 0.3  # in log units, of which a few spoil a trajectory of NUTS
_MOST_IN_VAIN = 6  # of Newton's climbs in a row that find nothing, after which lower ones are left
_HOPELESS = 3.0  # times the depth that matters, for a climber that has arrived
_SHARE_REDRAWN = 0.5  # of a peak's coordinates, for a start that keeps the rest


class Peak(NamedTuple):
    climb: Climb
    #: Those through its top, or through a point near it, once they have been made.
    scans: tuple[Scan, ...] = ()

    @property
    def u(self) -> np.ndarray:
        return self.climb.path[-1]

    @property
    def height(self) -> float:
        return self.climb.heights[-1]


@dataclasses.dataclass
class PeakSearch:
    """A search in progress. It only ever adds to its `peaks`, which are in order of merit."""

    log_density: LogDensity
    #: Climbs by Newton's method from a point, moving the given coordinates, until it reaches a top
    #: or joins one of the given climbs.
    finish: Callable[[np.ndarray, np.ndarray, list[Climb]], Climb]
    samples: np.ndarray  # points whose coordinates each cover their range
    movable: np.ndarray  # whether each coordinate may be climbed
    scanned: np.ndarray  # the numbers of those to scan
    depth: float  # how far a peak's merit may lie below the best, and still matter
    most_peaks: int  # that matter, beyond which the search gives up
    by_mass: bool = True  # whether a peak's merit is its log mass, and not its height
    slopes: Slopes | None = None  # if a gradient has been compiled
    peaks: list[Peak] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.is_jagged = np.zeros(len(self.movable), bool)
        self.climbs: list[Climb] = []

    # What has been found

    def precision(self, peak: Peak) -> np.ndarray:
        """Return the curvature at a peak. That of a jagged coordinate is read from its scan."""
        precision = peak.climb.precision * np.outer(~self.is_jagged, ~self.is_jagged)
        for each in peak.scans:
            if self.is_jagged[k := each.coordinate]:
                precision[k, k] = each.spread_about(peak.u[k]) ** -2
        return precision

    def factor(self, peak: Peak) -> np.ndarray:
        """Return the matrix that gives a standard Normal the shape of the peak."""
        sds, axes = axes_of(self.precision(peak), WIDEST)
        return axes * sds

    def merit(self, peak: Peak) -> float:
        if not self.by_mass:
            return peak.height
        return peak.height + np.log(axes_of(self.precision(peak), WIDEST)[0]).sum()

    def _within(self, depth: float) -> list[Peak]:
        merits = list(map(self.merit, self.peaks))
        pairs = zip(self.peaks, merits, strict=True)
        return [peak for peak, merit in pairs if merit > max(merits) - depth]

    @property
    def that_matter(self) -> list[Peak]:
        return self._within(self.depth)

    @property
    def has_overflowed(self) -> bool:
        return len(self.that_matter) > self.most_peaks

    def lowest_between(self, one: np.ndarray, other: np.ndarray) -> float:
        """Return the share of the line from one point to another at which it is lowest."""
        shares = np.linspace(0, 1, _STOPS)[1:-1]
        heights = self.log_density(one + np.outer(shares, other - one))
        return float(np.median(shares[heights == heights.min()]))

    def _dips(self, one: np.ndarray, other: np.ndarray) -> bool:
        heights = self.log_density(np.linspace(one, other, _STOPS))
        return bool(heights.min() < min(heights[0], heights[-1]) - _VALLEY_DEPTH)

    def are_parted_only_by_steps(self, one: np.ndarray, other: np.ndarray) -> bool:
        """Say whether two tops would share a hill, if either's jagged coordinates were both's."""
        if np.all(one[self.is_jagged] == other[self.is_jagged]):
            return False
        pairs = (one, other), (other, one)
        return not any(self._dips(np.where(self.is_jagged, b, a), b) for a, b in pairs)

    def have_a_valley(self, one: np.ndarray, other: np.ndarray) -> bool:
        """Say whether a sampler would find no way between two points.

        It can leap along one jagged coordinate at a time, and take the smooth ones with it.
        """
        if not self._dips(one, other):
            return False
        if not (self.by_mass and self.are_parted_only_by_steps(one, other)):
            return True
        stays = self.is_jagged & ~np.eye(len(one), dtype=bool)[self.is_jagged]
        *landings, here, there = self.log_density(
            np.vstack([np.where(stays, one, other), one, other])
        )
        return bool(max(landings) < min(here, there) - _VALLEY_DEPTH)

    def ridge(self, peak: Peak, along: Scan) -> np.ndarray:
        """Return a path over a jagged coordinate's range, with the smooth ones at their best.

        Its points are at equally likely steps of a law that covers the density there.
        """
        k, free = along.coordinate, self.movable & ~self.is_jagged
        starts = np.tile(peak.u, (_RIDGE_POINTS + 1, 1))
        starts[1:, k] = np.quantile(along.knots, np.linspace(0, 1, _RIDGE_POINTS))
        slopes = self.slopes or by_forward_differences(self.log_density, free)
        tops = climb_alone(slopes, starts, free, lambda u, _: np.zeros(len(u), bool)).u
        tops = tops[np.argsort(tops[:, k])]

        def at(values: np.ndarray) -> np.ndarray:
            points = np.column_stack([np.interp(values, tops[:, k], column) for column in tops.T])
            points[:, k] = values
            return points

        heights = self.log_density(at(along.values))
        return at(along._replace(heights=heights).knots)

    def _hill_of(self, u: np.ndarray) -> int | None:
        """Return the number of a known peak that no valley parts from this point."""
        distances = [np.linalg.norm(np.linalg.solve(self.factor(k), u - k.u)) for k in self.peaks]
        for number in np.argsort(distances)[:2]:  # any further one has these in its way
            is_near = distances[number] < _RADIUS and not self.is_jagged.any()
            if is_near or not self.have_a_valley(self.peaks[number].u, u):
                return int(number)
        return None

    # Finding more

    def climb_from(self, u: np.ndarray) -> bool:
        """Climb to a top by Newton's method, and say whether that found a new one that matters."""
        found = Peak(self.finish(u, self.movable & ~self.is_jagged, self.climbs))
        self.climbs.append(found.climb)
        number = self._hill_of(found.u)
        if number is None:
            self.peaks.append(found)
        elif found.height > self.peaks[number].height + _LEAST_RISE:
            kept = () if self.is_jagged.any() else self.peaks[number].scans
            self.peaks[number] = found = found._replace(scans=kept)
        self.peaks.sort(key=lambda each: -self.merit(each))
        return any(each is found for each in self.that_matter)

    def _is_news(self, u: np.ndarray, height: float) -> bool:
        number = self._hill_of(u)
        return number is None or height > self.peaks[number].height + _LEAST_RISE

    def consider(self, u: np.ndarray, height: float) -> None:
        """Climb from a point, unless it lies below a known peak on the same hill."""
        if self._is_news(u, height):
            self.climb_from(u)

    def _take_up(self, endings: Endings) -> None:
        n_in_vain = 0
        for row in np.argsort(-endings.heights):
            u, height = endings.u[row], endings.heights[row]
            least = min(each.height for each in self.that_matter) - _HOPELESS * self.depth
            if n_in_vain >= _MOST_IN_VAIN or self.has_overflowed:
                return
            if endings.have_arrived[row] and height < least:
                continue
            if self._is_news(u, height):
                n_in_vain = 0 if self.climb_from(u) else n_in_vain + 1

    def _climb_alone(self, starts: np.ndarray) -> None:
        free = self.movable & ~self.is_jagged
        tops = [(each, np.linalg.inv(self.factor(each))) for each in self.peaks]

        def is_known(u: np.ndarray, heights: np.ndarray) -> np.ndarray:
            """Say which points lie where a draw from a known peak might."""
            found = np.zeros(len(u), bool)
            for peak, whitener in tops:
                squares = np.sum(((u - peak.u) @ whitener.T) ** 2, axis=1)
                is_level = np.all(u[:, self.is_jagged] == peak.u[self.is_jagged], axis=1)
                found |= is_level & (squares < _RADIUS**2 + len(free)) & (heights <= peak.height)
            return found

        slopes = self.slopes or by_forward_differences(self.log_density, free)
        self._take_up(climb_alone(slopes, starts, free, is_known))

    def _scan(self, peak: Peak) -> None:
        """Scan through a peak, and climb from the other hills that this shows."""
        sds = np.maximum(np.abs(np.diag(peak.climb.precision)), WIDEST**-2) ** -0.5
        where = self.samples, self.scanned, not self.by_mass
        found = scans.scan(self.log_density, peak.u, peak.height, sds, *where)
        if not any(each.scans for each in self.peaks):
            for each, jump in zip(found, scans.jumps(self.log_density, peak.u, found), strict=True):
                # Small jumps matter only if they, and not the slopes between them, make the hill.
                spread = each.spread_about(each.values[each.heights.argmax()])
                are_stairs = jump > 0 and spread < sds[each.coordinate] / 2
                self.is_jagged[each.coordinate] |= are_stairs or jump > _LARGE_JUMP
        if self.by_mass:
            for each in found:
                high = each.heights[each.summits] > each.heights.max() - self.depth
                self.is_jagged[each.coordinate] |= high.sum() >= _MANY_SUMMITS
        jagged = [each for each in found if self.is_jagged[each.coordinate]]
        sharp = {
            each.coordinate: each for each in scans.sharpened(self.log_density, peak.u, jagged)
        }
        found = [sharp.get(each.coordinate, each) for each in found]
        self.peaks = [k._replace(scans=tuple(found)) if k is peak else k for k in self.peaks]

        starts, heights = [], []
        for each in found:
            places = each.summits[: _SUMMITS_OF_A_SCAN + 1]
            if self.is_jagged[each.coordinate]:
                levels = np.unique(-each.heights, return_index=True)[1]
                places = np.union1d(each.summits, levels[:_LEVELS_OF_A_JAGGED_SCAN])
            for place in places:
                starts.append(peak.u.copy())
                starts[-1][each.coordinate] = each.values[place]
                heights.append(each.heights[place] if any(starts[-1] != peak.u) else -np.inf)
        chosen = np.argsort(np.negative(heights))[: min(_MOST_CLIMBERS, np.isfinite(heights).sum())]
        if len(chosen):
            self._climb_alone(np.array(starts)[chosen])

    def _scan_those_that_matter(self) -> None:
        for _ in range(4 * self.most_peaks):  # since a jagged one may move, and be scanned again
            # Until a jagged coordinate has been scanned, a peak may be well below its top.
            depth = self.depth * (_HOPELESS if self.is_jagged.any() else 1)
            unscanned = [each for each in self._within(depth) if not each.scans]
            if not unscanned or self.has_overflowed or not len(self.scanned):
                return
            self._scan(unscanned[0])

    def _starts(self, rng: np.random.Generator, pool: np.ndarray, n: int) -> np.ndarray:
        """Choose the best of the pool, others at random, and some that keep part of a peak."""
        heights = self.log_density(pool)
        order = np.argsort(-heights)[: np.isfinite(heights).sum()]
        third = -(-n // 3)
        best, others = pool[order[:third]], pool[rng.permutation(order[third:])[:third]]
        is_redrawn = rng.random((third, pool.shape[1])) < _SHARE_REDRAWN
        mixed = np.where(is_redrawn, pool[rng.integers(len(pool), size=third)], self.peaks[0].u)
        return np.concatenate([best, others, mixed])

    def explore(self, rng: np.random.Generator, pool: np.ndarray, n_climbers: int) -> None:
        """Search the whole range, once there is one peak. Climbers start from among the `pool`."""
        self._scan_those_that_matter()
        if not self.has_overflowed:
            self._climb_alone(self._starts(rng, pool, n_climbers))
            self._scan_those_that_matter()
