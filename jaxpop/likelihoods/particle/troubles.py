"""Finding, in a particle filter's reports, whatever makes its estimate untrustworthy."""

from typing import Any

import jax
import numpy as np

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.core.status import Status, widen_if_it_may_help
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.particle.cloud import ParticleFilter, StepReport
from jaxpop.likelihoods.particle.proposals.bridges import can_bridge
from jaxpop.likelihoods.particle.proposals.guided import can_guide

COLLAPSED_ESS = 5.0
#: Among many replicates, a collapse in a smaller share than this does not spoil their mean.
_COLLAPSED_SHARE = 1 / 8


def filter_troubles(
    particle_filter: ParticleFilter, data: Counts, steps: StepReport
) -> list[Caution]:
    """Return the warnings that these passes call for.

    Their shape is (parameter sets, replicates, units, times), or the end of that. If float32 could
    be to blame, the call runs again in float64 instead.
    """
    widen_if_it_may_help(steps.fault)
    shape = (1, 1, 1, *np.shape(steps.ess))[-4:]
    steps = jax.tree.map(lambda leaf: np.asarray(leaf).reshape(shape), steps)
    n_sets, n_replicates = shape[:2]

    def in_sets(affected: np.ndarray) -> str:
        number = affected.reshape(n_sets, -1).any(axis=1).sum()
        return f" for {number} of {n_sets} parameter sets" if n_sets > 1 else ""

    def where(spot: Any) -> str:
        unit, index = spot[2:]
        seen = [
            f"{k} = {v[unit, index]:g}"
            for k, v in data.values.items()
            if not np.isnan(v[unit, index])
        ]
        counts = ", ".join(seen) or "no count"
        return f"time {data.times[unit, index]:g} in {data.label(unit)} ({counts})"

    model = particle_filter.model
    guide = particle_filter.proposal == "bootstrap" and (can_guide(model) or can_bridge(model))
    remedy = Code.GUIDE_THE_FILTER() if guide else Code.MORE_PARTICLES()
    troubles = []
    for spot in np.argwhere(steps.fault > 0)[:1]:
        advice = model.process.advice(Status(steps.fault[tuple(spot)]))
        troubles.append(
            Code.FILTER_GAVE_NAN(sets=in_sets(steps.fault > 0), place=where(spot), advice=advice)
        )
    # Each unit's replicates are averaged, so its likelihood is zero only if all of them died.
    deaths = np.isneginf(steps.log_weight) & (steps.fault <= 0)
    n_dead = deaths.any(axis=3, keepdims=True).sum(axis=1, keepdims=True)
    all_died = n_dead == n_replicates
    for spot in np.argwhere(deaths & all_died)[:1]:
        troubles.append(Code.FILTERS_DIED(sets=in_sets(all_died), place=where(spot), remedy=remedy))
    some_died = n_dead * ~all_died
    most = some_died.max()
    for spot in np.argwhere(deaths & (some_died == most) & (most > 0))[:1]:
        number = f"Up to {most}" if np.count_nonzero(some_died) > 1 else most
        units = f" in {some_died.any(axis=0).sum()} unit(s)" if data.n_units > 1 else ""
        troubles.append(
            Code.SOME_FILTERS_DIED(
                n=number,
                total=n_replicates,
                units=units,
                sets=in_sets(some_died),
                place=where(spot),
                remedy=remedy,
            )
        )
    was_reached = np.isfinite(steps.log_weight) & (steps.ess > 0)
    collapsed = was_reached & (steps.ess < min(COLLAPSED_ESS, particle_filter.n_particles / 4))
    if (collapsed.any(axis=3).mean(axis=1) >= _COLLAPSED_SHARE).any():
        order = np.argsort(np.where(collapsed, steps.log_weight, np.inf), axis=None)
        spots = np.transpose(np.unravel_index(order[: collapsed.sum()], collapsed.shape))
        worst = list(dict.fromkeys(where(spot) for spot in spots[:100]))[:3]
        n_times = collapsed.any(axis=(0, 1)).sum()
        troubles.append(
            Code.FILTER_COLLAPSED(
                least=COLLAPSED_ESS, n=n_times, places="; ".join(worst), remedy=remedy
            )
        )
    if steps.cut.any():
        with np.errstate(all="ignore"):
            share = np.nan_to_num(1 / (1 + np.exp(steps.log_weight - steps.cut_weight))).max()
        first = where(np.argwhere(steps.cut)[0])
        troubles.append(Code.CUT_PARTICLES(n=steps.cut.sum(), place=first, share=share))
    return troubles
