"""The tests of whether a likelihood takes enough Runge-Kutta steps: do more steps change it?

Too few steps can do two kinds of harm. They move the level of the log-likelihood, which matters
where the level is reported. And they tilt it, which moves the posterior.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

FIRST_STEPS = 8
MOST_STEPS = 4096
DOUBLINGS = tuple(FIRST_STEPS * 2**k for k in range(int(np.log2(MOST_STEPS / FIRST_STEPS))))
#: Four to each doubling, since a sampler's time is in proportion to the number that it gets.
FINE_LADDER = tuple(np.unique(np.ceil(2 ** np.arange(0, np.log2(MOST_STEPS), 0.25))).astype(int))
_PROBES = 64  # which with their stretched copies make one batch
#: The share of a posterior that coarse steps may misplace. An approximation is corrected later.
_MISPLACED_IF_EXACT = 0.005
_MISPLACED_IF_APPROXIMATE = 0.05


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

    def allows(self, coarse: Reading, fine: Reading) -> Any:
        xp = jnp if isinstance(fine.level, jax.core.Tracer) else np
        with np.errstate(invalid="ignore"):
            moved = xp.linalg.norm(xp.ravel(xp.subtract(coarse.tilt, fine.tilt)))
        close = xp.allclose(coarse.level, fine.level, rtol=self.share_of_level, atol=self.level)
        return close & (moved < self.tilt)


#: Where the log-likelihood is itself the answer, it is computed about as well as float32 holds it.
FOR_A_VALUE = Tolerance(refinement=2, level=1e-3, share_of_level=1e-4)
#: A sampler ignores the level and pays for every step, so it takes the fewest that hold the mode.
FOR_A_SAMPLER = Tolerance(refinement=4, level=0.5, tilt=0.05)
#: A finished fit is warned of only if the harm would show beside its Monte Carlo error.
FOR_A_FINISHED_FIT = Tolerance(refinement=4, level=0.05, tilt=0.2)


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


def steps_for_draws(
    log_density: Callable[[int, np.ndarray], np.ndarray], draws: np.ndarray, is_exact: bool
) -> int:
    """Return the fewest steps that misplace next to none of a posterior with these draws.

    The first draws are probed, and so are points twice as far from their mean, which finds any wall
    that coarse steps put up beyond them.
    """
    chosen = draws[:_PROBES]
    probes = np.concatenate([chosen, 2 * chosen - chosen.mean(axis=0)])
    allowed = _MISPLACED_IF_EXACT if is_exact else _MISPLACED_IF_APPROXIMATE
    at_probes = functools.cache(lambda steps: log_density(steps, probes))
    for steps in (2, 4, *DOUBLINGS):
        coarse, fine = at_probes(steps), at_probes(FOR_A_SAMPLER.refinement * steps)
        if not np.isfinite(fine).any():
            continue
        # Each likely probe counts alike, and an unlikely one by its density.
        typical = np.median(fine[np.isfinite(fine)])
        weights = softmax(np.minimum(np.maximum(coarse, fine), typical))
        with np.errstate(invalid="ignore"):
            errors = np.nan_to_num(-np.expm1(-np.abs(coarse - fine)))
        if weights @ errors < allowed:
            return steps
    return MOST_STEPS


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
