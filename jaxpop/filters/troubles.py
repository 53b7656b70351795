"""Turning a particle filter's reports into words."""

from typing import Any

import jax
import numpy as np

from jaxpop.base.status import Status
from jaxpop.data.counts import Counts
from jaxpop.filters.cloud import ParticleFilter, StepReport
from jaxpop.filters.guided import can_guide

COLLAPSED_ESS = 5.0


def filter_troubles(particle_filter: ParticleFilter, data: Counts, steps: StepReport) -> list[str]:
    """Plain words on whatever makes these passes, shaped (..., units, times), untrustworthy."""
    steps = jax.tree.map(lambda leaf: np.asarray(leaf).reshape(-1, *data.times.shape), steps)

    def where(spot: Any) -> str:
        _, unit, index = spot
        seen = [
            f"{k} = {v[unit, index]:g}"
            for k, v in data.values.items()
            if not np.isnan(v[unit, index])
        ]
        counts = ", ".join(seen) or "no count"
        return f"time {data.times[unit, index]:g} in {data.label(unit)} ({counts})"

    guide = particle_filter.proposal == "bootstrap" and can_guide(particle_filter.model)
    remedy = (
        "proposal='guided'" if guide else "more particles, or more observation noise in the model"
    )
    troubles = []
    for spot in np.argwhere(steps.fault)[:1]:
        advice = Status(steps.fault[tuple(spot)]).advice
        troubles.append(f"The log-likelihood is NaN. At {where(spot)}, particles {advice}.")
    for spot in np.argwhere(np.isneginf(steps.log_weight) & (steps.fault == 0))[:1]:
        troubles.append(
            f"The log-likelihood is -inf: no particle could have given the count at {where(spot)}. "
            f"Check that count and the parameters. If it is only unlikely, try {remedy}."
        )
    collapsed = np.isfinite(steps.log_weight) & (
        steps.ess < min(COLLAPSED_ESS, particle_filter.n_particles / 4)
    )
    if collapsed.any():
        order = np.argsort(np.where(collapsed, steps.log_weight, np.inf), axis=None)
        spots = np.transpose(np.unravel_index(order[: collapsed.sum()], collapsed.shape))
        worst = list(dict.fromkeys(where(spot) for spot in spots[:100]))[:3]
        troubles.append(
            f"The filter collapsed to under {COLLAPSED_ESS:g} effective particles at "
            f"{collapsed.any(axis=0).sum()} time(s), worst at {'; '.join(worst)}. Its estimate is "
            f"unreliable, and probably far too low. Try {remedy}."
        )
    if steps.cut.any():
        with np.errstate(all="ignore"):
            share = np.nan_to_num(1 / (1 + np.exp(steps.log_weight - steps.cut_weight))).max()
        troubles.append(
            f"{steps.cut.sum():,} particle path(s) ran out of event budget or overflowed, first at "
            f"{where(np.argwhere(steps.cut)[0])}, and got no weight. Scored where they stopped, "
            f"they would have held up to {share:.2g} of it. If that matters, raise max_events."
        )
    return troubles
