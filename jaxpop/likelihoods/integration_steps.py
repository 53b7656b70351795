"""The tests of whether a likelihood takes enough Runge-Kutta steps: do more steps change it?

Too few steps can do two kinds of harm. They move the level of the log-likelihood, which matters
where the level is reported. And they tilt it, which moves the posterior. Explicit steps also blow
up beyond some rate, which a sampler cannot tell from a fall in the likelihood, so that its draws
stop at a wall. Implicit steps have no such wall, and take over where explicit ones would be many.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

FIRST_STEPS = 8
MOST_STEPS = 4096
DOUBLINGS = tuple(FIRST_STEPS * 2**k for k in range(int(np.log2(MOST_STEPS / FIRST_STEPS))))
#: Four to each doubling, since a sampler's time is in proportion to the number that it gets.
FINE_LADDER = tuple(np.unique(np.ceil(2 ** np.arange(0, np.log2(MOST_STEPS), 0.25))).astype(int))
#: Beyond this, implicit steps are tried. They cost about eight explicit ones, and a compilation.
MOST_EXPLICIT_STEPS = 128
PRICE_OF_AN_IMPLICIT_STEP = 8
_IMPLICIT_STEPS = 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512
_SPREAD_DRAWS = 32  # at which the level and the tilt are read
_EDGE = 0.01  # the share of the draws that lies beyond each coordinate's edge
_PUSHES = 2.0 ** np.arange(-3, 3)  # in sds, from that edge to the points that are probed
_MOST_PROBED = 50  # coordinates, counted from the first, so that long arrays cost little
PLAUSIBLE_FALL = 3.0  # in log units: a probe no further below its edge is in the posterior
_PAST_A_WALL = 16  # times the steps, with which to look there


class Solver(NamedTuple):
    steps: int  # between two counts
    is_implicit: bool = False

    def finer(self, factor: int) -> "Solver":
        return self._replace(steps=factor * self.steps)

    @property
    def reach(self) -> float:
        """Return a number in proportion to the fastest rate that it can follow."""
        return np.inf if self.is_implicit else self.steps


def solvers(ladder: Iterable[int], may_be_implicit: bool) -> Iterator[Solver]:
    """Yield the solvers to try, in order, with explicit steps from this ladder."""
    ladder = list(map(int, ladder))
    yield from (Solver(steps) for steps in ladder if steps <= MOST_EXPLICIT_STEPS)
    yield from (Solver(steps, True) for steps in _IMPLICIT_STEPS if may_be_implicit)
    yield from (Solver(steps) for steps in ladder if steps > MOST_EXPLICIT_STEPS)


class Reading(NamedTuple):
    """What a likelihood gives with one number of steps."""

    level: Any = 0.0  # log-likelihoods
    tilt: Any = 0.0  # a vector that moves as far as the posterior does, in posterior sds


class Tolerance(NamedTuple):
    """How much a Reading may change when the steps are multiplied by `refinement`."""

    refinement: int
    level: float
    tilt: float = np.inf
    share_of_level: float = 0.0  # allowed on top of `level`, since large values round coarsely
    false_fall: float = 1.0  # in log units, by which finer steps must differ to show a wall

    def allows(self, coarse: Reading, fine: Reading) -> Any:
        xp = jnp if isinstance(fine.level, jax.core.Tracer) else np
        with np.errstate(invalid="ignore"):
            moved = xp.linalg.norm(xp.ravel(xp.subtract(coarse.tilt, fine.tilt)))
        close = xp.allclose(coarse.level, fine.level, rtol=self.share_of_level, atol=self.level)
        return close & (moved < self.tilt)


#: Where the log-likelihood is itself the answer, it is computed about as well as float32 holds it.
FOR_A_VALUE = Tolerance(refinement=2, level=1e-3, share_of_level=1e-4)
#: A sampler pays for every step, so it takes the fewest that hold the mode. An approximation's
#: error is corrected later or stays unknown, but an exact answer's shows in its evidence and tails.
FOR_A_SAMPLER = Tolerance(refinement=4, level=0.5, tilt=0.05)
FOR_AN_EXACT_SAMPLER = Tolerance(refinement=4, level=0.02, tilt=0.015)
#: Once there are draws, they are made again only if the harm would show beside their error.
FOR_DRAWS = Tolerance(refinement=4, level=np.inf, tilt=0.2)
FOR_EXACT_DRAWS = Tolerance(refinement=4, level=0.05, tilt=0.04)
#: A learnt correction takes in whatever smooth error the steps leave, so only a blow-up does harm.
FOR_CORRECTED_DRAWS = Tolerance(refinement=4, level=np.inf, false_fall=5.0)
#: A maximum is warned of only if the harm would show in its log-likelihood.
FOR_A_FINISHED_FIT = Tolerance(refinement=4, level=0.05)


def fewest_steps(
    read: Callable[[int], Reading], candidates: Iterable[int], tolerance: Tolerance
) -> int | None:
    """Return the first of the candidates that more steps do not improve on, if there is one."""
    for steps in map(int, candidates):
        if tolerance.allows(read(steps), read(tolerance.refinement * steps)):
            return steps
    return None


def steps_needed(read: Callable[[int], Reading], steps: int) -> int | None:
    """Return the steps to repeat a finished fit with, or None if more would not have changed it."""
    enough = fewest_steps(read, [steps], FOR_A_FINISHED_FIT)
    return None if enough else FOR_A_FINISHED_FIT.refinement * steps


Density = Callable[[Solver, np.ndarray], np.ndarray]
"""The log posterior density at some points under a solver. It is -inf where there is none."""


def rays(draws: np.ndarray, pushes: np.ndarray = _PUSHES) -> tuple[np.ndarray, np.ndarray]:
    """Return a draw near each end of each coordinate, and points on lines that lead out from it.

    One line moves that coordinate alone, and one moves the others as they tend to move with it.
    """
    probed = np.flatnonzero(draws.std(axis=0) > 0)[:_MOST_PROBED]
    centred, sds = draws - draws.mean(axis=0), draws.std(axis=0)[probed]
    together = (centred[:, probed] / sds).T @ centred / len(draws)
    alone = np.eye(draws.shape[1])[probed] * sds[:, None]
    order, rank = np.argsort(draws[:, probed], axis=0), int(_EDGE * len(draws))
    edges = draws[np.concatenate([order[rank], order[-1 - rank]] * 2)]
    moves = np.concatenate([-together, together, -alone, alone])
    return edges, edges[:, None] + pushes[:, None] * moves[:, None]


def _has_a_wall(log_density: Density, solver: Solver, draws: np.ndarray, false_fall: float) -> bool:
    """Say whether the density falls away beyond the draws only because the steps blow up there."""
    edges, probes = rays(draws)
    if not len(edges):
        return False
    points = np.concatenate([edges[:, None], probes], axis=1)
    heights = log_density(solver, points.reshape(-1, draws.shape[1])).reshape(len(edges), -1)
    has_fallen = heights < heights[:, :1] - PLAUSIBLE_FALL
    lines = np.flatnonzero(has_fallen.any(axis=1))
    if not len(lines):
        return False
    first = has_fallen[lines].argmax(axis=1)
    # Steps that are about to blow up can raise a false ridge, on which the edge then lies.
    again = np.concatenate([edges[lines], points[lines, first]])
    distinct, places = np.unique(again, axis=0, return_inverse=True)
    finer = solver.finer(4 if solver.is_implicit else _PAST_A_WALL)
    at_edges, beyond = np.split(log_density(finer, distinct)[places.ravel()], 2)
    level = np.minimum(heights[lines, 0], at_edges)
    is_cut = beyond > np.maximum(level - PLAUSIBLE_FALL, heights[lines, first] + false_fall)
    return bool(np.any(is_cut | (level < heights[lines, 0] - false_fall)))


def suits_draws(
    log_density: Density,
    solver: Solver,
    draws: np.ndarray,
    tolerance: Tolerance,
    in_use: Solver | None = None,
) -> bool:
    """Say whether more steps would leave a posterior with these draws as it is, tails and all.

    Two solvers that both blow up agree. So no draw may be lost that the solver `in_use` can score.
    """
    some = draws[:: max(len(draws) // _SPREAD_DRAWS, 1)][:_SPREAD_DRAWS]
    coarse, fine = (log_density(k, some) for k in (solver, solver.finer(tolerance.refinement)))
    is_possible = np.isfinite(coarse) | np.isfinite(fine)
    if in_use and in_use != solver and not is_possible.all():
        is_possible |= np.isfinite(log_density(in_use, some))
    with np.errstate(invalid="ignore"):
        errors = coarse[is_possible] - fine[is_possible]
    if not (len(errors) and np.isfinite(errors).all()):
        return False
    # An error whose sd over the draws is s moves the posterior by about s of its own sds.
    is_close = abs(errors.mean()) < tolerance.level and errors.std() < tolerance.tilt
    return is_close and not _has_a_wall(log_density, solver, draws, tolerance.false_fall)


def settled_steps(log_likelihood: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """Return the first doubling of the steps that leaves a value as it was.

    Unlike `fewest_steps`, this is a kernel.
    """

    def double(carry: tuple) -> tuple:
        steps, coarse, _ = carry
        steps = FOR_A_VALUE.refinement * steps
        fine = log_likelihood(steps)
        # Too few steps can make a possible count look impossible, so -inf never counts as settled.
        return steps, fine, jnp.isfinite(fine) & FOR_A_VALUE.allows(Reading(coarse), Reading(fine))

    nothing_yet = jnp.int32(FIRST_STEPS // FOR_A_VALUE.refinement), jnp.full((), jnp.nan), False
    return jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[0] < MOST_STEPS), double, nothing_yet
    )[0]
