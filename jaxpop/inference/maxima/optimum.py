"""What the stages of `jp.maximize` hand to one another, for one setting of the fixed parameters."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpyro.distributions import constraints

from jaxpop.distributions.introspection import bounds
from jaxpop.inference.algorithms.newton import Climb, LogDensity, axes_of
from jaxpop.inference.candidates import Candidate, Likelihoods
from jaxpop.inference.posterior import Posterior
from jaxpop.random.streams import Stream

NO_START = (
    "No start in the box could have given these counts. Check the box, or allow for counting error."
)
_DRAWS = 256  # about a maximum, at which to check it
#: A standard error at which a direction is flat: in a log or a logit, its interval then spans a
#: factor of e**20. A noisy surface cannot show so slight a curvature.
_FLAT = 5.0
_FLAT_IF_NOISY = 1.5
_ROOM_OF_A_REAL_LINE = 20  # times that, since a narrow box would else make a parameter look flat


def _has_bounds(law: Any) -> bool:
    if law.event_shape:
        return law.support is not constraints.real_vector
    return any(np.isfinite(end).any() for end in bounds(law))


def _is_bounded(posterior: Posterior) -> np.ndarray:
    """Say whether each coordinate is a log or a logit, as against the parameter itself."""
    space = posterior.space
    return np.repeat([_has_bounds(law) for law in space.laws], space.sizes)


def determined_axes(posterior: Posterior, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one standard error along each direction that has one, and the flat directions."""
    effects = ~posterior.space.shared
    room = np.where(_is_bounded(posterior) | effects, 1, _ROOM_OF_A_REAL_LINE)
    sds, axes = axes_of(room[:, None] * precision * room)
    is_flat = sds > (_FLAT_IF_NOISY if posterior.likelihood.is_noisy else _FLAT)
    if posterior.likelihood.is_noisy:
        is_flat |= np.diag(axes.T @ (room[:, None] * precision * room) @ axes) < 0
    return room[:, None] * (axes * sds)[:, ~is_flat], axes[:, is_flat]


class Optimum(NamedTuple):
    climbed: Posterior  # whose curvature is `precision`
    exact: Posterior | None  # by which to score it, if the model has one in reach
    climbs: list[Climb]  # highest first
    u: np.ndarray
    precision: np.ndarray
    route: str  # what was done, in words that are only ever shown
    is_confirmed: bool = True  # as the maximum of the exact likelihood too
    at_a_wall: np.ndarray | bool = False  # for each coordinate, whether the likelihood ends there
    on_a_step: np.ndarray | bool = False  # and whether it is level there, between two jumps
    #: Other maxima that fit about as well, each with how far below this one it lies.
    rivals: tuple[tuple[np.ndarray, float], ...] = ()
    is_finished: bool = True  # or else it is only the best point of a search that was stopped

    def draws(self, stream: Stream, n: int = _DRAWS) -> np.ndarray:
        """Draw mirrored pairs from the Normal law of the estimates, without its flat directions."""
        factor = determined_axes(self.climbed, self.precision)[0]
        factor = factor / np.maximum(
            np.linalg.norm(factor, axis=0), 1
        )  # beyond this it is not Normal
        half = stream.numpy().normal(size=(n // 2, factor.shape[1])) @ factor.T
        return self.u + np.stack([half, -half], axis=1).reshape(n, -1)


@dataclasses.dataclass(frozen=True)
class Climbing:
    likelihoods: Likelihoods
    box: Mapping[str, Any]  # as the user would have written it for these fixed values
    pool: np.ndarray  # of points all over the box, from which to start
    n_starts: int
    optimum: Optimum | None = None
    #: The exact likelihoods that are in reach of an approximation's maximum, cheapest first.
    candidates: tuple[Candidate, ...] = ()

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


def log_likelihood_of(posterior: Posterior, stream: Stream, is_local: bool = False) -> LogDensity:
    """Return the log-likelihood as a function of a batch of points.

    If `is_local`, each call's points are near the best of the last call, which gives a guess.
    """
    streams = map(stream.child, itertools.count())
    guess = None

    def log_likelihood(u: np.ndarray) -> np.ndarray:
        nonlocal guess
        scores = posterior.score(next(streams), u, guess=guess)
        values = scores.log_likelihood
        if is_local and scores.guess is not None and np.isfinite(values).any():
            guess = scores.guess[values.argmax()]
        return values

    return log_likelihood
