"""Maximum likelihood by iterated filtering (Ionides, Nguyen, Atchadé, Stoev and King 2015)."""

import os
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.calls import entry_point
from jaxpop.base.devices import compiled, map_items, require_memory
from jaxpop.base.errors import JaxpopError, require_choice, require_positive, require_whole
from jaxpop.base.fusion import compute_once
from jaxpop.data.counts import Counts
from jaxpop.filters.cloud import require_stepwise
from jaxpop.filters.guided import Proposal
from jaxpop.filters.swarm import filter_swarm
from jaxpop.likelihoods.particles import Particles
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.driver import Job
from jaxpop.methods.maximum.best_search import make_maximum, starting_box
from jaxpop.methods.maximum.scores import ParticleScorer
from jaxpop.methods.traces import record_chunk
from jaxpop.model.binding import bind_box
from jaxpop.model.model import Model
from jaxpop.priors.box import params_at
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream
from jaxpop.results.maximum import Maximum

_BOOTSTRAP_PARTICLES, _GUIDED_PARTICLES = 1000, 400
_SCORING_WORK = 200_000  # particle steps in one scoring filter
_MOST_SCORING_MULTIPLE = 4  # of the search's particles
_WANDER = 0.6  # the sd of a parameter's walk over a whole first pass, on the unconstrained scale


@compiled
def iterate(
    likelihood: Particles,
    space: Space,
    stream: Stream,
    swarms: jax.Array,
    fixed: dict,
    sds: jax.Array,
) -> tuple:
    """One pass of each swarm. `sds` has a row for a unit's start and one for each count."""

    def perturb(stream: Stream, u: jax.Array, index: jax.Array | None) -> jax.Array:
        noise = stream.normal(jnp.arange(u.size).reshape(u.shape))
        return compute_once(u + sds[int(index is not None), :, None] * noise)

    def one(item: tuple) -> tuple:
        stream, swarm, fixed = item
        swarm, log_weights = filter_swarm(
            likelihood.particle_filter, stream, swarm, likelihood.series,
            lambda u: params_at(space, u, fixed), perturb, lambda _, step: step.log_weight,
        )  # fmt: skip
        return swarm, swarm.mean(axis=1), jnp.sum(log_weights)

    items = stream.split((len(swarms),)), swarms, fixed
    return map_items(one, items, lanes_each=likelihood.n_particles)


def _filters(
    model: Model,
    box: Mapping[str, Any],
    data: Counts,
    n_starts: int,
    n_particles: int | None,
    proposal: str | Proposal,
) -> tuple[Particles, Particles]:
    """The filter that searches, and the one that scores where the searches end."""
    require_stepwise(proposal)
    scoring = Particles.build(model, data, n_particles, proposal)
    model.require_names(box, "box")
    noisy = scoring.n_particles > 1
    blind = noisy and scoring.particle_filter.proposal == "bootstrap"
    default = _BOOTSTRAP_PARTICLES if blind else _GUIDED_PARTICLES
    searching = scoring.with_particles(n_particles or default)
    if noisy:  # where the data are short, a sharper score comes cheap
        by_search = (n_starts,), (n_starts, 1)
        profiling = any(getattr(entry, "shape", None) in by_search for entry in box.values())
        room = np.clip(_SCORING_WORK // (default * data.times.size), 1, _MOST_SCORING_MULTIPLE)
        multiple = 1 if n_particles or profiling else int(room)
        scoring = scoring.with_particles(multiple * searching.n_particles)
    return searching, scoring


def _walk_sds(
    model: Model, space: Space, n_counts: int, rw_sd: float | Mapping[str, float] | None
) -> np.ndarray:
    chosen = (
        dict(rw_sd)
        if isinstance(rw_sd, Mapping)
        else dict.fromkeys(space.sites if rw_sd else (), rw_sd)
    )
    for name in chosen:
        require_choice("parameter in rw_sd", name, space.sites)
    require_positive(**{f"rw_sd[{name!r}]": sd for name, sd in chosen.items()})
    # By default a parameter can wander the same distance in one pass, however long the data.
    sds = np.array([chosen.get(name, _WANDER / np.sqrt(n_counts)) for name in space.sites])
    initial = np.isin(space.sites, model.traits.initial_parameters)
    sds, initial = np.repeat(sds, space.sizes), np.repeat(initial, space.sizes)
    # An initial value acts once, so it takes a whole pass's wander at the start and none later.
    return np.array([np.where(initial, sds * np.sqrt(n_counts), 0), np.where(initial, 0, sds)])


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
            follows ridges, on which iterated filtering stalls. It filters no more particles than
            the search did, and is left out after a very short one.
        checkpoint: a file in which to keep the run, and from which the same call resumes.
    """
    model = bind_box(model, box, data, n_starts)
    require_whole(n_starts=n_starts, n_iterations=n_iterations)
    require_whole(2, n_replicates=n_replicates)
    require_choice("cooling", cooling, ("geometric", "hyperbolic"))
    if not 0 < final_scale <= 1:
        raise JaxpopError(f"final_scale must be above 0 and at most 1, not {final_scale}.")
    searching, scoring = _filters(model, box, data, n_starts, n_particles, proposal)
    settings = {
        "n_starts": n_starts, "n_iterations": n_iterations, "n_particles": searching.n_particles,
        "proposal": searching.particle_filter.proposal, "rw_sd": rw_sd, "cooling": cooling,
        "final_scale": final_scale,
    }  # fmt: skip
    job = Job("if2", key, model, box, data, settings)
    search = starting_box(job, n_starts)
    require_memory(
        "This search",
        4 * search.starts.size * searching.n_particles,
        "Use fewer starts or particles.",
    )
    sds = _walk_sds(model, search.space, int(data.lengths.sum()), rw_sd)

    def begin() -> RunState:
        swarms = np.repeat(search.starts[:, :, None], searching.n_particles, axis=2)
        return {"swarms": swarms, "done": 0, "total": n_iterations}

    def step(stream: Stream, state: RunState) -> RunState:
        share = state["done"] / max(n_iterations - 1, 1)
        scale = (
            final_scale**share
            if cooling == "geometric"
            else 1 / (1 + share * (1 / final_scale - 1))
        )
        cooled = (scale * sds).astype(search.starts.dtype)
        swarms, u, value = jax.device_get(
            iterate(searching, search.space, stream, state["swarms"], search.fixed, cooled)
        )
        return record_chunk(state, {"u": u[:, None], "log_likelihood": value[:, None]}) | {
            "swarms": swarms
        }

    state = job.run(begin, step, progress, checkpoint)
    return make_maximum(job, search, state, ParticleScorer(scoring, data, n_replicates), refine)
