"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010)."""

import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpop.base.calls import entry_point
from jaxpop.base.devices import require_memory
from jaxpop.base.errors import require_whole
from jaxpop.data.counts import Counts
from jaxpop.filters.guided import Proposal
from jaxpop.likelihoods.particles import Particles
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.driver import Job, interruption
from jaxpop.methods.finishing import make_fit
from jaxpop.methods.mcmc.adaptive_chains import CHUNK, first_state, walk_chunk
from jaxpop.methods.particle_checks import failure_report, tally_failures
from jaxpop.methods.posterior import Posterior
from jaxpop.methods.proposals import sample_factor
from jaxpop.methods.starts.noisy_search import FEWEST_FURTHER_SEARCHES, search_with_particles
from jaxpop.methods.traces import kept_draws, whole_chunks
from jaxpop.model.binding import bind_priors
from jaxpop.model.model import Model
from jaxpop.random.streams import Stream
from jaxpop.results.fit import Fit

_FIRST_PARTICLES = 128
_AIMED_ACCEPTANCE = 0.15  # lower than for an exact likelihood, since noise rejects some good moves
_STICKY_VARIANCE = 4.0  # of the log-likelihood
_FIRST_SD = 0.02  # of the walk, in directions where the search's points are too few to tell
_DRAWS_PER_SEARCH = 4000  # so that looking for other modes adds about a tenth to a long run
_MOST_FURTHER_SEARCHES = 5
_OUT_OF_REACH = 5  # a proposal so many log units below its chain is all but never accepted


@entry_point
def pmmh(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    n_draws: int = 3000,
    n_warmup: int = 750,
    n_chains: int = 4,
    n_particles: int | None = None,
    proposal: str | Proposal = "auto",
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Fit:
    """Sample the exact posterior of any model, with a hidden path for each draw in `fit.states`.

    Args:
        n_particles: by default, as few as keep the log-likelihood's variance near 1 or below.
        proposal: as in `jp.particle_filter`.
        checkpoint: a file in which to keep the run, and from which the same call resumes.
    """
    model = bind_priors(model, priors, data)
    require_whole(n_draws=n_draws, n_chains=n_chains)
    require_whole(0, n_warmup=n_warmup)
    likelihood = Particles.build(model, data, n_particles, proposal, _FIRST_PARTICLES)
    posterior = Posterior.build(likelihood, priors, data)
    warmup = whole_chunks(n_warmup, CHUNK)
    total = warmup + whole_chunks(n_draws, CHUNK)
    n_values = 2 * n_chains * total * data.times.size * len(model.initial)
    require_memory("The hidden paths of this fit", n_values, "Ask for fewer draws or chains.")
    settings = {
        "n_draws": n_draws, "n_warmup": warmup, "n_chains": n_chains, "n_particles": n_particles,
        "proposal": proposal,
    }  # fmt: skip
    job = Job("pmmh", key, model, priors, data, settings)

    def begin() -> RunState:
        tune = n_particles is None and likelihood.n_particles > 1
        affordable = min(n_chains * total // _DRAWS_PER_SEARCH, _MOST_FURTHER_SEARCHES)
        n_further = max(affordable, FEWEST_FURTHER_SEARCHES)
        located = search_with_particles(job, posterior, tune, n_further)
        tuned, points = located.posterior, located.points
        u = np.resize(points, (n_chains, points.shape[1]))
        any_stream = job.stream(0)  # only shapes are computed
        shapes = jax.eval_shape(Posterior.evaluate, tuned, any_stream, u[0])["states"]
        # With no likelihood yet, each chain takes its first possible proposal, and so its path.
        walkers = {
            "u": u,
            "lp": np.full(n_chains, -np.inf, u.dtype),
            "states": {
                name: np.full((n_chains, *s.shape), np.nan, s.dtype) for name, s in shapes.items()
            },
        }
        factor = sample_factor(points, _FIRST_SD * np.eye(points.shape[1]))
        state = first_state(walkers, np.median(points, axis=0), factor, total)
        return state | {
            "n_particles": tuned.likelihood.n_particles,
            "variance": located.variance,
            "modes": located.modes,
        }

    def step(stream: Stream, state: RunState) -> RunState:
        tuned = posterior.with_particles(int(state["n_particles"]))
        return walk_chunk(tuned, stream, state, warmup, _AIMED_ACCEPTANCE)

    state = job.run(begin, step, progress, checkpoint)
    trace = kept_draws(state, warmup, n_draws)
    tally = tally_failures(**trace["tried"], matters_above=trace["lp"] - _OUT_OF_REACH)
    diagnostics, troubles = failure_report(tally)
    variance = float(state["variance"])
    if variance > _STICKY_VARIANCE:
        troubles.append(
            f"With {state['n_particles']} particles the log-likelihood's variance is "
            f"{variance:.1f}, so chains stick. Raise n_particles, or allow more observation noise "
            "in the model."
        )
    figures = {"n_particles": int(state["n_particles"]), "log_likelihood_variance": variance}
    return make_fit(
        job,
        posterior,
        trace["u"],
        sampler=interruption(state) + troubles,
        modes=state["modes"],
        states=trace.get("states", {}),
        sample_stats={name: trace[name] for name in ("lp", "accepted")},
        diagnostics=figures | diagnostics | {"acceptance_rate": float(trace["accepted"].mean())},
    )
