"""A mixture of Student-t laws fitted to weighted points, from which to propose new ones.

    q(u) = sum over k of share[k] * t(u; centre[k], factor[k] @ factor[k].T, freedom[k]).

Normal components are fitted by weighted expectation-maximisation, and their number is chosen by a
penalised likelihood. Each is then given light tails, and a wider copy with heavy ones.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

from jaxpop.inference.checkpoints import storable

_ITERATIONS = 10  # a proposal need not be the best fit
_MOST_COMPONENTS = 16  # which follow a curved ridge in a few dimensions
_MOST_POINTS = 2000  # for a fit, whose time would otherwise rival that of a cheap likelihood
_PENALTY = 1.5  # in log units for each number fitted, a little more than Akaike's
# A share of the draws is kept for heavy tails: about each component, and about the whole.
_TAIL_FREEDOM = 3.0
_OWN_TAIL_SHARE = 0.08
_OWN_TAIL_WIDTH = 1.6
_WHOLE_TAIL_SHARE = 0.04
_WHOLE_TAIL_WIDTH = 2.0


def _log_sum(logs: Any, xp: Any = np) -> Any:
    """Sum down the first axis. SciPy's checks cost more than the sum at these sizes."""
    top = logs.max(axis=0)
    return top + xp.log(xp.exp(logs - top).sum(axis=0))


def _distances(u: np.ndarray, centres: np.ndarray, factors: np.ndarray) -> tuple:
    """Return each point's squared distance from each component, and each one's log volume."""
    z = (u - centres[:, None]) @ np.linalg.inv(factors).mT
    return np.einsum("knd,knd->kn", z, z), np.linalg.slogdet(factors)[1][:, None]


class MixtureDensity(NamedTuple):
    """The density of a mixture, in a form that a kernel can evaluate too."""

    centres: Any
    whiteners: Any
    freedoms: Any
    log_peaks: Any

    def __call__(self, u: Any, xp: Any = np) -> Any:
        """Return its log at each row of `u`. `xp` is NumPy, or `jax.numpy` in a kernel."""
        z = (u - self.centres[:, None]) @ self.whiteners
        freedoms = self.freedoms[:, None]
        falls = (freedoms + u.shape[1]) / 2 * xp.log1p(xp.sum(z * z, axis=-1) / freedoms)
        return _log_sum(self.log_peaks[:, None] - falls, xp)


@storable
class Mixture(NamedTuple):
    shares: np.ndarray
    centres: np.ndarray
    factors: np.ndarray  # square roots of the scale matrices
    freedoms: np.ndarray

    def steps(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Choose components at random, and return them with a Normal step of each one's shape."""
        chosen = rng.choice(len(self.shares), n, p=self.shares)
        normals = rng.normal(size=(n, self.centres.shape[1]))
        return chosen, np.einsum("nij,nj->ni", self.factors[chosen], normals)

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        chosen, steps = self.steps(rng, n)
        freedoms = self.freedoms[chosen]
        return self.centres[chosen] + steps * np.sqrt(freedoms / rng.chisquare(freedoms))[:, None]

    def beside(self, other: "Mixture", share: float) -> "Mixture":
        """Return a mixture that takes this share of its draws from another."""
        parts = (
            self._replace(shares=(1 - share) * self.shares),
            other._replace(shares=share * other.shares),
        )
        return Mixture(*map(np.concatenate, zip(*parts, strict=True)))

    def widened(self, factor: float) -> "Mixture":
        return self._replace(factors=factor * self.factors)

    def padded(self, most_components: int) -> "Mixture":
        """Add components with no share, so that every fit of up to so many has one shape."""
        n = 2 * most_components + 1
        longer = Mixture(*(np.resize(each, (n, *each.shape[1:])) for each in self))
        return longer._replace(shares=np.pad(self.shares, (0, n - len(self.shares))))

    @property
    def log_density(self) -> MixtureDensity:
        size, freedoms = self.centres.shape[1], self.freedoms
        constants = gammaln((freedoms + size) / 2) - gammaln(freedoms / 2)
        constants -= size / 2 * np.log(np.pi * freedoms) + np.linalg.slogdet(self.factors)[1]
        with np.errstate(divide="ignore"):
            log_peaks = np.log(self.shares) + constants
        return MixtureDensity(self.centres, np.linalg.inv(self.factors).mT, freedoms, log_peaks)


def _components(u: np.ndarray, weights: np.ndarray, floor: np.ndarray) -> tuple:
    """Fit a Normal law for each row of `weights`. One that rests on few points is made rounder."""
    shares, size = weights.sum(axis=1), u.shape[1]
    weights = weights / shares[:, None]
    centres, n_effective = weights @ u, 1 / np.sum(weights**2, axis=1)[:, None, None]
    gaps = u - centres[:, None]
    covariances = (gaps * weights[..., None]).mT @ gaps
    # Too wide a law costs a little efficiency, but too narrow a one can miss a tail.
    covariances *= 1 + (size + 2) / n_effective
    rounder = covariances * np.eye(size) * np.clip((size / n_effective) ** 4, 1e-9, 1)
    return shares / shares.sum(), centres, np.linalg.cholesky(covariances + rounder + floor)


def _seeds(rng: np.random.Generator, u: np.ndarray, weights: np.ndarray, n: int) -> np.ndarray:
    """Say which of `n` well-spread points each point is nearest, as k-means++ does."""
    scaled = u / np.sqrt(weights @ (u - weights @ u) ** 2)
    distances, chances = [], weights
    for _ in range(n):
        seed = scaled[rng.choice(len(u), p=chances / chances.sum())]
        distances.append(np.sum((scaled - seed) ** 2, axis=1))
        chances = weights * np.min(distances, axis=0)
    return np.argmin(distances, axis=0) == np.arange(n)[:, None]


def _fit_normals(
    memberships: np.ndarray, u: np.ndarray, weights: np.ndarray, floor: np.ndarray
) -> tuple[float, tuple]:
    """Run expectation-maximisation, and return the mean log density and the components."""
    for _ in range(_ITERATIONS if len(memberships) > 1 else 1):
        own = memberships * weights
        n_effective = own.sum(axis=1) ** 2 / (np.sum(own**2, axis=1) + 1e-300)
        kept = n_effective >= min(u.shape[1] + 3, n_effective.max())
        components = shares, centres, factors = _components(u, own[kept], floor)
        distances, log_volumes = _distances(u, centres, factors)
        logs = np.log(shares)[:, None] - log_volumes - distances / 2
        heights = _log_sum(logs)
        memberships = np.exp(logs - heights)
    return float(weights @ heights), components


def fit_mixture(
    rng: np.random.Generator,
    u: np.ndarray,
    log_weights: np.ndarray | None = None,
    most_components: int = _MOST_COMPONENTS,
) -> Mixture:
    """Fit as many components as the points can support, with tails to spare."""
    weights = softmax(np.zeros(len(u)) if log_weights is None else log_weights)
    u = np.asarray(u, float)
    size = u.shape[1]
    if len(u) > _MOST_POINTS:
        chances = np.minimum(weights * _MOST_POINTS, 1)
        kept = rng.random(len(u)) < chances
        u, weights = u[kept], weights[kept] / chances[kept]
    # Copies of a point are one point, and must not pass for knowledge of a shape.
    _, first, copies = np.unique(u.sum(axis=1), return_index=True, return_inverse=True)
    u, weights = u[first], np.bincount(copies, weights) / weights.sum()
    n_effective = 1 / np.sum(weights**2)
    floor = np.eye(size) * (1e-3 if n_effective < 2 else 1e-16)

    def attempt(memberships: np.ndarray) -> tuple[float, tuple]:
        height, components = _fit_normals(memberships, u, weights, floor)
        n_numbers = len(components[0]) * (size + 1) * (size + 2) / 2
        return height - _PENALTY * n_numbers / n_effective, components

    attempts, n = [attempt(np.ones((1, len(u))))], 2
    while n <= min(most_components, n_effective / (2 * size + 6)):
        attempts.append(attempt(_seeds(rng, u, weights, n)))
        if len(attempts) > 2 and attempts[-1][0] < max(each[0] for each in attempts[:-1]):
            break
        n *= 2
    (shares, centres, factors), whole = max(attempts, key=lambda each: each[0])[1], attempts[0][1]
    core_share = 1 - _OWN_TAIL_SHARE - _WHOLE_TAIL_SHARE
    return Mixture(
        np.concatenate([core_share * shares, _OWN_TAIL_SHARE * shares, [_WHOLE_TAIL_SHARE]]),
        np.concatenate([centres, centres, whole[1]]),
        np.concatenate([factors, _OWN_TAIL_WIDTH * factors, _WHOLE_TAIL_WIDTH * whole[2]]),
        np.repeat([8.0 + 3 * size, _TAIL_FREEDOM], [len(shares), len(shares) + 1]),
    )


def covariance_factor(draws: np.ndarray) -> np.ndarray:
    """Return a square root of the draws' covariance, even if some never moved."""
    covariance = np.atleast_2d(np.cov(draws.T.astype(float), bias=True))
    return np.linalg.cholesky(covariance + np.diag(1e-8 * np.diag(covariance) + 1e-14))


def distances_from_the_middle(draws: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return each point's Mahalanobis distance from the draws."""
    offsets = points - draws.mean(axis=0)
    return np.linalg.norm(np.linalg.solve(covariance_factor(draws), offsets.T), axis=0)
