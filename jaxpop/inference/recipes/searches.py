"""The named methods that search for a maximum: `if2` and `gradient_ascent`."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import jax

from jaxpop.core.calls import entry_point
from jaxpop.core.codes import Code
from jaxpop.core.devices import require_memory, sequential_float64
from jaxpop.core.errors import JaxpopError, require_choice, require_positive, require_whole
from jaxpop.data.counts import Counts
from jaxpop.inference.job import Job
from jaxpop.inference.maxima.adam import Adam
from jaxpop.inference.maxima.iterated_filtering import IteratedFiltering, filters_for, walk_sds
from jaxpop.inference.maxima.searches import RefineLeaders, ScoreSearches, Searches, search_by
from jaxpop.inference.plan import Plan
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage
from jaxpop.likelihoods.choice import likelihood_to_climb
from jaxpop.likelihoods.particle.cloud import require_stepwise
from jaxpop.likelihoods.particle.proposals.guided import Proposal
from jaxpop.model.binding import bind_box
from jaxpop.model.model import Model
from jaxpop.priors.box import Box
from jaxpop.results.maximum import Maximum

_SCORING_REPLICATES = 8  # of `gradient_ascent`, as `if2` has by default


@entry_point
def if2(
    key: jax.Array,
    model: Model,
    box: Mapping[str, Any],
    data: Counts,
    *,
    n_starts: int = 8,
    n_iterations: int = 100,
    n_particles: int | None = None,
    proposal: str | Proposal = "auto",
    rw_sd: float | Mapping[str, float] | None = None,
    cooling: str = "geometric",
    final_scale: float = 0.03,
    n_replicates: int = 8,
    refine: bool = True,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Maximum:
    """Search for the maximum likelihood of any model from many starts at once.

    Args:
        box: for each parameter, `(low, high)` to start from, or a number that fixes it. Searches
            may leave the box, but one with no negative number keeps its parameter positive. A
            distribution gives starts and confines the search to its support. An array of the
            shape (1, units) fixes the parameter at a value for each unit, and one of the shape
            (n_starts, 1) at a value for each search. A flat array is read by its length.
        n_particles: by default 1,000, or 400 with a guided filter.
        rw_sd: the first random-walk sd at each count, on the log scale for a positive parameter.
            By default 0.6 / sqrt(number of counts).
        cooling: how the walk shrinks, "geometric" or "hyperbolic", to `final_scale` of its first
            size.
        n_replicates: filters that score each end point.
        refine: finish the best search on a quadratic surface fitted to filters around it. This
            follows ridges, on which iterated filtering stalls. If it is left out, or is still
            climbing at its last round, the result warns that it may not be at the top.
        checkpoint: a file in which to keep the run, and from which the same call resumes.
    """
    model = bind_box(model, box, data, n_starts)
    require_whole(n_starts=n_starts, n_iterations=n_iterations)
    require_whole(2, n_replicates=n_replicates)
    require_choice("cooling", cooling, ("geometric", "hyperbolic"))
    if not 0 < final_scale <= 1:
        raise JaxpopError(f"final_scale must be above 0 and at most 1, not {final_scale}.")
    require_stepwise(proposal)
    searching, scoring = filters_for(model, box, data, n_starts, n_particles, proposal)
    options = {
        "n_starts": n_starts, "n_iterations": n_iterations, "n_particles": searching.n_particles,
        "proposal": searching.particle_filter.proposal, "rw_sd": rw_sd, "cooling": cooling,
        "final_scale": final_scale,
    }  # fmt: skip
    job = Job("if2", key, model, box, data, options)
    starts = Box.build(job.stream.child(0), model, box, data, n_starts)
    n_values = 4 * starts.starts.size * searching.n_particles
    require_memory("This search", n_values, "Use fewer starts or particles.")
    sds = walk_sds(model, starts.space, data, rw_sd)
    stages: list[Stage] = [
        IteratedFiltering(searching.n_particles, sds, n_iterations, cooling, final_scale),
        ScoreSearches(),
    ]
    if refine:
        stages.append(RefineLeaders(budget=n_starts * n_iterations * searching.n_particles))
    doubt = Code.UNCHECKED_CLIMB(remedy=Code.ALLOW_REFINING())
    if starts.space.size > Settings().most_coordinates_for_a_surface:
        doubt = Code.UNCHECKED_CLIMB(remedy=Code.USE_MAXIMIZE())
    elif refine:
        doubt = Code.STILL_CLIMBING()
    known = Searches(starts, scoring, n_replicates)
    return search_by(Plan(stages), job, known, progress, checkpoint, doubt)


@entry_point
def gradient_ascent(
    key: jax.Array,
    model: Model,
    box: Mapping[str, Any],
    data: Counts,
    *,
    n_starts: int = 8,
    n_iterations: int | None = None,
    learning_rate: float = 0.1,
    n_particles: int = 1000,
    steps: int = 16,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Maximum:
    """Climb the likelihood from many starts with Adam, whose rate decays to nearly zero.

    An ODE or a `MomentClosure` has a gradient without noise. Other smooth processes use the
    bootstrap filter's, which is consistent as `n_particles` grows. Jump processes are refused.

    Args:
        box: as in `jp.if2`.
        n_iterations: by default 1,000, or 200 through a particle filter.
        steps: Runge-Kutta steps between counts, for an ODE or a closure.
    """
    model = bind_box(model, box, data, n_starts)
    simulates = likelihood_to_climb(model, data, n_particles).simulates
    n_iterations = (200 if simulates else 1000) if n_iterations is None else n_iterations
    require_whole(n_starts=n_starts, n_iterations=n_iterations, steps=steps)
    require_positive(learning_rate=learning_rate)
    options = {"n_starts": n_starts, "n_iterations": n_iterations, "learning_rate": learning_rate}
    options |= {"n_particles": n_particles} if simulates else {"steps": steps}
    job = Job("gradient_ascent", key, model, box, data, options)
    with contextlib.nullcontext() if simulates else sequential_float64(data.n_units):
        # It is built again, since its counts must be in the precision that is now in force.
        likelihood = likelihood_to_climb(model, data, n_particles).with_steps(steps)
        starts = Box.build(job.stream.child(0), model, box, data, n_starts)
        plan = Plan([Adam(n_iterations, learning_rate), ScoreSearches()])
        known = Searches(starts, likelihood, _SCORING_REPLICATES)
        return search_by(plan, job, known, progress, checkpoint)
