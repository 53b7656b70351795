"""The modes of a posterior, and the cells into which the valleys between them divide its space.

Each cell holds one mode. Between two of them the border is the plane that best tells their Normal
laws apart, laid through the lowest point on the line from one top to the other. Any division would
give the right answer if each cell were sampled whole, and this one lets a chain do so.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxpop.inference.algorithms.gradient_kernel import values_and_gradients
from jaxpop.inference.algorithms.mixture import Mixture
from jaxpop.inference.algorithms.newton import Climb, Smooth, newton
from jaxpop.inference.algorithms.peaks import WIDEST, PeakSearch
from jaxpop.inference.algorithms.weights import nan_to_neg_inf
from jaxpop.inference.audits.modes import Modes
from jaxpop.inference.audits.propriety import require_a_posterior
from jaxpop.inference.checkpoints import storable
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.settings import Settings
from jaxpop.priors.batches import prior_draws
from jaxpop.random.streams import Stream

_PRIOR_DRAWS = 256  # which show each coordinate's range, and from which climbers are chosen
_MOST_SCANNED = 100  # coordinates, so that long arrays cost little
_LEAST_GAIN = 0.01  # in log units, which is ample for a start
_FREEDOM = 5.0  # of a Student-t about a mode, whose tails then cover a skewed one
_SPACING = 8  # points of a ridge, for each of a mixture's components along it
#: A stream's child that no search by a population takes.
_OWN_CHILD = 1000


@storable
class Mode(NamedTuple):
    """`u + factor @ z` is close to the posterior there, for a standard Normal `z`."""

    u: np.ndarray
    factor: np.ndarray
    log_mass: float  # by Laplace's approximation
    #: For each jagged coordinate, the points of its `PeakSearch.ridge`, along which it is redrawn.
    ridges: np.ndarray


@storable
class Landscape(NamedTuple):
    modes: tuple[Mode, ...]  # that matter, largest first
    is_jagged: np.ndarray  # for each coordinate
    #: A point `u` is on the side of mode i against mode j if `offsets[i, j] > normals[i, j] @ u`.
    normals: np.ndarray
    offsets: np.ndarray
    is_whole: bool  # or else there were too many modes to find them all

    @property
    def listed(self) -> Modes:
        tops, log_masses = zip(*((each.u, each.log_mass) for each in self.modes), strict=True)
        return Modes(np.array(tops), np.array(log_masses), self.is_whole)

    def owners(self, u: np.ndarray) -> np.ndarray:
        """Return the number of the mode in whose cell each row of `u` lies."""
        return (self.offsets[..., None] - self.normals @ u.T).min(axis=1).argmax(axis=0)

    @property
    def mixture(self) -> Mixture:
        """Return a law about every mode. Their masses are rough, so its shares are more even."""
        parts = []
        for mode, share in zip(
            self.modes, softmax([k.log_mass / 2 for k in self.modes]), strict=True
        ):
            own = [mode.u, *(u for ridge in mode.ridges for u in ridge[_SPACING // 2 :: _SPACING])]
            parts += [(share / len(own), u, mode.factor, _FREEDOM + len(u)) for u in own]
        return Mixture(*map(np.array, zip(*parts, strict=True)))


def peak_search(
    stream: Stream, posterior: Posterior, settings: Settings, by_gradient: bool
) -> PeakSearch:
    """Set up a search, on the kernel that holds the gradient or on the one that only scores."""
    space = posterior.space

    def slopes(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values_and_gradients(posterior, u)

    def heights(u: np.ndarray) -> np.ndarray:
        return slopes(u)[0] if by_gradient else nan_to_neg_inf(posterior.score(stream, u).lp)

    def finish(u: np.ndarray, free: np.ndarray, known: list[Climb]) -> Climb:
        gradients = (lambda u: slopes(u)[1]) if by_gradient else None
        objective = Smooth(heights, gradients, free, _LEAST_GAIN, WIDEST, np.inf, np.inf)
        return newton(objective, u.astype(float), heights(u[None])[0], known=known)

    with posterior.precision():
        samples = np.asarray(prior_draws(space, stream.child(_OWN_CHILD), _PRIOR_DRAWS), float)
    # With non-centred effects, the joint mode inflates their scale. Warm-up finds that instead.
    movable = ~space.is_scale
    order = space.foremost_first
    scanned = np.sort(order[(movable & ~space.is_noise)[order]][:_MOST_SCANNED])
    depth = settings.depth_of_modes * (1 if movable.all() else 2)
    return PeakSearch(
        heights,
        finish,
        samples,
        movable,
        scanned,
        depth,
        settings.most_modes,
        slopes=slopes if by_gradient else None,
    )


def explored(
    stream: Stream, posterior: Posterior, search: PeakSearch, settings: Settings
) -> Landscape:
    """Carry a search that has one peak over the whole prior, and lay out what it finds."""
    space, first = posterior.space, search.peaks[0]
    require_a_posterior(space, search.log_density, first.u, first.climb.precision)
    # Effects and noise start from the values that they have at that peak, and scales stay there.
    pool = np.where(space.shared, search.samples, first.u)
    n_climbers = min(settings.climbers_for_a_coordinate * space.size, settings.most_climbers)
    search.explore(stream.child(_OWN_CHILD + 1).numpy(), pool, n_climbers)

    modes = []
    for peak in search.that_matter[: settings.most_modes]:
        own = peak.scans or search.peaks[0].scans
        ridges = [search.ridge(peak, each) for each in own if search.is_jagged[each.coordinate]]
        modes.append(Mode(peak.u, search.factor(peak), search.merit(peak), np.array(ridges)))
    normals = np.zeros((len(modes), len(modes), space.size))
    offsets = np.diag(np.full(len(modes), np.inf))
    for i, j in zip(*np.triu_indices(len(modes), 1), strict=True):
        one, other = modes[i], modes[j]
        gap = other.u - one.u
        # Jagged coordinates have no Normal law. They part two hills alone, or else take no part.
        parts = search.is_jagged == search.are_parted_only_by_steps(one.u, other.u)
        covariance = (one.factor @ one.factor.T + other.factor @ other.factor.T)[parts][:, parts]
        normal = np.zeros(space.size)
        normal[parts] = np.linalg.solve(covariance, gap[parts])
        normal /= normal @ gap
        offset = normal @ one.u + search.lowest_between(one.u, other.u)
        normals[i, j], normals[j, i] = normal, -normal
        offsets[i, j], offsets[j, i] = offset, -offset
    return Landscape(tuple(modes), search.is_jagged, normals, offsets, not search.has_overflowed)
