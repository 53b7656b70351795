"""Finishing a search on a quadratic surface fitted to noisy log-likelihoods.

Iterated filtering finds the right region, but its round random walk stalls on a ridge, and its end
points scatter by a few tenths of a log unit. A regression averages the filter's noise away, and its
curvature stretches the next sample along the ridge.

Each round scores a sample `centre + factor @ z`, with `z` standard Normal, and fits

    log-likelihood = constant + slope @ z - z @ curvature @ z / 2 + noise.

It then takes a Newton step, and reshapes the sample so that the curvature is the same along every
axis of `z`. Steps and curvatures below are in the units of `z`, which are sample sds.

One round's step is noisy, and its wide sample leans to the gentler side of a skewed hill. So the
last word goes to a local regression through the points of all the rounds.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxpop.inference.algorithms.local_regression import local_maximum, monomials, quadratic_part
from jaxpop.inference.algorithms.newton import LogDensity, Quadratic, newton

_MOST_ROUNDS = 60  # in which a sample that began 20 times too narrow has crossed a long ridge
_QUIET_ROUNDS = 3  # in a row that promise no gain, after which the search starts to close
_CLOSING_ROUNDS = 4  # these look and step less far, to settle on the crest of a curved ridge

_POINTS_PER_COEFFICIENT = 4  # which leaves three in four to measure the noise
_SAMPLE_MULTIPLE = 32  # whole batches of filters, in mirrored pairs
_LEAST_USABLE_SHARE = 0.75  # of the sample with a finite score, or else it is drawn in
_DRAW_IN = 3  # the factor by which it is then narrowed, about the last usable centre

_FIRST_WIDTH = 0.05  # the sample's sd on the unconstrained scale: about 5% for a positive parameter
_WIDEST = 1.0  # beyond which a log-likelihood in logs is seldom quadratic
_WIDEST_WHEN_CLOSING = 1 / 3

# The curvature aimed at is the noise's sd, so that it shows through the noise, within these limits.
_LEAST_CURVATURE = 0.3  # the sample then spans about half a standard error, where skew is slight
_MOST_CURVATURE = 1.0  # and here a whole one
# A flat axis is stepped along as if it had this share of that curvature, which bounds the step.
_FLATTEST_SHARE = 1 / 8
_LONGEST_STEP = 2.5  # the surface says little beyond its own sample
# Curvature over its aim is clipped to these, so one round widens an axis 1.8 times at most, and
# narrows it 5 times at most.
_RESHAPING_LIMITS = 0.3, 25

_NEGLIGIBLE_GAIN = 0.02  # in log units, beyond what noise alone would promise
# A sample whose volume changes by a factor outside these is still adapting.
_STEADY_VOLUME = (0.5, 1.7)
_LEVEL_ROUNDS = 15  # whose median height is known to about a third of one round's error
_LEVEL_RISE = 0.2  # in log units, which is as well as a final score is known


class _Surface(NamedTuple):
    height: float  # at the centre of the sample
    slope: np.ndarray
    curvature: np.ndarray  # the negative Hessian
    noise: float  # the residual sd

    @property
    def aim(self) -> float:
        """Return the curvature that the next sample is shaped to have."""
        return float(np.clip(self.noise, _LEAST_CURVATURE, _MOST_CURVATURE))


def _fit_surface(z: np.ndarray, values: np.ndarray) -> _Surface:
    design = monomials(z, degree=2)
    coefficients = np.linalg.lstsq(design, values)[0]
    noise = np.sqrt(np.sum((design @ coefficients - values) ** 2) / (len(z) - len(coefficients)))
    slope, curvature = quadratic_part(coefficients, z.shape[1])
    return _Surface(float(coefficients[0]), slope, curvature, float(noise))


def sample_size(size: int) -> int:
    n_coefficients = (size + 1) * (size + 2) // 2
    return _SAMPLE_MULTIPLE * -(-_POINTS_PER_COEFFICIENT * n_coefficients // _SAMPLE_MULTIPLE)


def _next_sample(
    surface: _Surface, centre: np.ndarray, factor: np.ndarray, closing: bool
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the next centre and factor, and whether there was no gain and a steady shape."""
    curvatures, axes = np.linalg.eigh(surface.curvature)
    aim = surface.aim
    flattest = aim if closing else aim * _FLATTEST_SHARE
    step = axes @ (surface.slope @ axes / np.maximum(curvatures, flattest))
    step *= _LONGEST_STEP / max(float(np.linalg.norm(step)), _LONGEST_STEP)

    narrowing = np.sqrt(np.clip(curvatures / aim, *_RESHAPING_LIMITS))
    directions, widths, _ = np.linalg.svd(factor @ axes / narrowing)
    widths = np.minimum(widths, _WIDEST_WHEN_CLOSING if closing else _WIDEST)
    growth = np.prod(widths) / abs(np.linalg.det(factor))

    # Each fitted slope has the variance noise**2 / n, so even at the top a step seems to gain about
    # size * noise**2 / (n * aim). Twice that is put down to chance.
    size = len(centre)
    gain_by_chance = 2 * size * surface.noise**2 / (sample_size(size) * aim)
    no_gain = surface.slope @ step < _NEGLIGIBLE_GAIN + gain_by_chance
    steady = _STEADY_VOLUME[0] < growth < _STEADY_VOLUME[1]
    return centre + factor @ step, directions * widths, bool(no_gain and steady)


@dataclasses.dataclass
class _Noisy:
    """An objective for `newton`, which settles a few rounds after several have promised nothing."""

    rng: np.random.Generator
    log_likelihood: LogDensity
    factor: np.ndarray
    foothold: np.ndarray  # the last centre whose sample was usable
    rounds_left: int
    n_quiet: int = 0
    n_closing: int = 0
    has_settled: bool = False
    surface: _Surface | None = None
    heights: list[float] = dataclasses.field(default_factory=list)
    closing_precisions: list[np.ndarray] = dataclasses.field(default_factory=list)
    scored: list[tuple[np.ndarray, np.ndarray]] = dataclasses.field(default_factory=list)

    def quadratic(self, u: np.ndarray, height: float, precision: np.ndarray) -> Quadratic:
        self.has_settled |= self.n_quiet >= _QUIET_ROUNDS and not self.n_closing
        if self.n_closing or self.n_quiet >= _QUIET_ROUNDS or self.rounds_left <= _CLOSING_ROUNDS:
            self.n_closing += 1
        self.rounds_left -= 1
        half = self.rng.normal(size=(sample_size(len(u)) // 2, len(u)))
        z = np.vstack([half, -half])  # mirrored, which keeps the slope and the curvature apart
        points = u + z @ self.factor.T
        values = self.log_likelihood(points)
        usable = np.isfinite(values)
        self.scored.append((points[usable], values[usable]))
        if usable.mean() < _LEAST_USABLE_SHARE:
            self.surface = None
            return Quadratic(np.zeros(len(u)), precision)
        self.foothold = u
        self.surface = _fit_surface(z[usable], values[usable])
        self.heights.append(self.surface.height)
        inverse = np.linalg.inv(self.factor)
        return Quadratic(self.surface.slope @ inverse, inverse.T @ self.surface.curvature @ inverse)

    def step(
        self, u: np.ndarray, height: float, local: Quadratic
    ) -> tuple[np.ndarray, float, bool]:
        if self.surface is None:
            u, self.factor = self.foothold, self.factor / _DRAW_IN
        else:
            u, self.factor, is_quiet = _next_sample(
                self.surface, u, self.factor, self.n_closing > 0
            )
            self.n_quiet = self.n_quiet + 1 if is_quiet else 0
            if self.n_closing:
                self.closing_precisions.append(local.precision)
        return u, height, self.n_closing >= _CLOSING_ROUNDS


def _has_stayed_level(heights: list[float]) -> bool:
    """Say whether the last rounds were no higher than those before.

    On a curved ridge that is level, each round promises a gain that the next does not find.
    """
    if len(heights) < 2 * _LEVEL_ROUNDS:
        return False
    before, last = np.reshape(heights[-2 * _LEVEL_ROUNDS :], (2, -1))
    # The usual change from one round to the next is about two errors of this difference.
    by_chance = np.median(np.abs(np.diff(heights[-2 * _LEVEL_ROUNDS :])))
    return bool(np.median(last) - np.median(before) < _LEVEL_RISE + by_chance)


def _first_possible(
    log_likelihood: LogDensity, end: np.ndarray, foothold: np.ndarray
) -> np.ndarray:
    """Step back from `end` if it lies past a wall of zero likelihood, which no surface shows."""
    way_back = np.linspace(end, foothold, _SAMPLE_MULTIPLE)
    possible = way_back[np.isfinite(log_likelihood(way_back))]
    return possible[0] if len(possible) else foothold


def climb_surface(
    rng: np.random.Generator,
    log_likelihood: LogDensity,
    start: np.ndarray,
    n_rounds: int = _MOST_ROUNDS,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the maximum near `start`, and the negative Hessian as the closing rounds saw it.

    Also says whether it closed because nothing was left to gain, and not for want of rounds.
    """
    size = len(start)
    objective = _Noisy(rng, log_likelihood, _FIRST_WIDTH * np.eye(size), start, n_rounds)
    end = newton(objective, start.astype(float), np.nan, n_rounds).path[-1]
    if objective.surface is not None:
        points, values = map(np.concatenate, zip(*objective.scored, strict=True))
        flattest = objective.surface.aim * _FLATTEST_SHARE
        end = local_maximum(points, values, end, objective.factor, flattest)
    end = _first_possible(log_likelihood, end, objective.foothold)
    precision = np.mean(objective.closing_precisions or [np.zeros((size, size))], axis=0)
    return end, precision, objective.has_settled or _has_stayed_level(objective.heights)
