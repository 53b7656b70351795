"""Maximum likelihood by iterated filtering (Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle carries its own parameters, which take a step of a random walk at each count. The
filter is run again and again from the swarm with which it ended, and with ever smaller steps. The
swarm then closes on the maximum.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.devices import compiled, map_wanted
from jaxpop.core.errors import require_choice, require_positive
from jaxpop.core.fusion import compute_once
from jaxpop.core.pacing import in_parts
from jaxpop.data.counts import Counts
from jaxpop.inference.algorithms.traces import Chains
from jaxpop.inference.maxima.searches import Searches
from jaxpop.inference.runner import Runner
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.likelihoods.particle.likelihood import Particles
from jaxpop.likelihoods.particle.proposals.guided import Proposal
from jaxpop.likelihoods.particle.swarm import filter_swarm
from jaxpop.model.model import Model
from jaxpop.priors.box import params_at
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream

_BOOTSTRAP_PARTICLES = 1000  # as is usual in pomp
_GUIDED_PARTICLES = 400  # which cost about as much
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
    wanted: jax.Array,
) -> tuple:
    """Run one pass of each swarm. `sds` has a row for a unit's start and one for each count."""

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
    return map_wanted(one, items, wanted, lanes_each=likelihood.n_particles)


def filters_for(
    model: Model,
    box: Mapping[str, Any],
    data: Counts,
    n_starts: int,
    n_particles: int | None = None,
    proposal: str | Proposal = "auto",
) -> tuple[Particles, Particles]:
    """Return the filter that searches, and the one that scores where the searches end."""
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


def walk_sds(
    model: Model, space: Space, data: Counts, rw_sd: float | Mapping[str, float] | None = None
) -> np.ndarray:
    """Return the sd of each coordinate's walk, at a unit's start and at each count."""
    n_counts = int(data.lengths.sum())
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


@dataclasses.dataclass(frozen=True)
class _State(Chains):
    swarms: np.ndarray  # (searches, coordinates, particles)


@dataclasses.dataclass(frozen=True)
class IteratedFiltering(Stage[Searches]):
    n_particles: int
    sds: np.ndarray  # as `walk_sds` gives them
    n_iterations: int
    cooling: str = "geometric"
    final_scale: float = 0.03

    @property
    def summary(self) -> str:
        return "Search the box by iterated filtering"

    def _scale(self, iteration: int) -> float:
        share = iteration / max(self.n_iterations - 1, 1)
        if self.cooling == "geometric":
            return self.final_scale**share
        return 1 / (1 + share * (1 / self.final_scale - 1))

    def run(self, runner: Runner, known: Searches) -> tuple[Searches, Verdict]:
        box, likelihood = known.box, known.likelihood.with_particles(self.n_particles)

        def begin(_: Stream) -> _State:
            swarms = np.repeat(box.starts[:, :, None], self.n_particles, axis=2)
            return _State(swarms, total=self.n_iterations)

        def step(stream: Stream, state: _State) -> _State:
            sds = (self._scale(state.done) * self.sds).astype(box.starts.dtype)
            arguments = likelihood, box.space, stream, state.swarms, box.fixed, sds
            kernel, wanted = functools.partial(iterate, *arguments), np.ones(len(box.starts), bool)
            swarms, u, value = in_parts(kernel, wanted, ("swarms", known.reading.sort_of_work))
            chunk = {"u": u[:, None], "log_likelihood": value[:, None]}
            return state.recording(chunk).replace(swarms=swarms)

        state = runner.repeat("iterated filtering", begin, step)
        return known.having_run(state, self.n_iterations), Verdict.of_a_loop(state.is_finished)
