"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010)."""

import itertools
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpop.base.devices import require_memory
from jaxpop.base.errors import require_whole
from jaxpop.data.counts import Counts
from jaxpop.filters.guided import Proposal
from jaxpop.inference.adaptive_chains import CHUNK, first_state, walk
from jaxpop.inference.chains import kept_draws, whole_chunks
from jaxpop.inference.driver import Job, RunState, interruption
from jaxpop.inference.fit import Fit
from jaxpop.inference.particle_posterior import (
    ParticlePosterior,
    evaluate_batch,
    noise_variance,
    tally,
    tally_report,
)
from jaxpop.inference.proposals import sample_factor
from jaxpop.inference.results import make_fit
from jaxpop.inference.search import POPULATION, evolve
from jaxpop.model.model import Model
from jaxpop.random.streams import Stream

_MOST_PARTICLES = 2**14
_AIMED_VARIANCE = 1.2  # near the optimum of Doucet, Pitt, Deligiannidis and Kohn (2015)


def _locate(job: Job, posterior: ParticlePosterior, tune: bool) -> tuple:
    """The posterior with its particles settled, good points best first, and their noise."""
    calls = itertools.count()

    def score(points: np.ndarray, rivals: Any = -np.inf) -> np.ndarray:
        # A point that falls far behind its rival is given up, before its paths can explode further.
        floors = np.full(len(points), np.minimum(rivals, 0) - 50, points.dtype)
        stream = job.stream(-3 - next(calls))
        return np.asarray(evaluate_batch(posterior, stream, points, floors=floors)["lp"])

    def search() -> tuple[np.ndarray, np.ndarray]:
        return evolve(job.stream(-3 - next(calls)), posterior.space, score, 32, slack=0.03)

    points, values = max(search(), search(), key=lambda found: np.median(found[1]))
    while tune and not np.isfinite(values[0]) and posterior.method.n_particles < 2**13:
        posterior = posterior.with_particles(8 * posterior.method.n_particles)
        points, values = search()
    if not np.isfinite(values[0]):
        raise posterior.refuse(job.stream(-1), points[0], job.data)
    points = points[np.isfinite(values)]
    centre = np.tile(np.median(points[: POPULATION // 2], axis=0), (POPULATION, 1))
    while True:
        first, second = (np.concatenate([score(centre) for _ in range(4)]) for _ in range(2))
        variance, n = noise_variance(first, second), posterior.method.n_particles
        excess = variance / _AIMED_VARIANCE
        if not tune or excess <= 1.25 or n >= _MOST_PARTICLES:
            return posterior, points, variance
        wanted = min(n * 2 ** int(np.round(np.log2(np.clip(excess, 2, 16)))), _MOST_PARTICLES)
        posterior = posterior.with_particles(wanted)
        if excess < 4:  # a small change follows the 1 / n law, and is not worth compiling to check
            return posterior, points, variance * n / wanted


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
        n_particles: by default 128, or enough to bring the log-likelihood's variance near 1.
        proposal: as in `jp.particle_filter`.
        checkpoint: a file in which to keep the run, and from which the same call resumes.
    """
    require_whole(n_draws=n_draws, n_chains=n_chains)
    require_whole(0, n_warmup=n_warmup)
    posterior = ParticlePosterior.build(model, priors, data, n_particles, proposal)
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
        tune = n_particles is None and posterior.method.n_particles > 1
        tuned, points, variance = _locate(job, posterior, tune)
        u = np.resize(points[: POPULATION // 2], (n_chains, points.shape[1]))
        shapes = jax.eval_shape(ParticlePosterior.evaluate, tuned, job.stream(-2), u[0])["states"]
        # With no likelihood yet, each chain takes its first possible proposal, and so its path.
        walkers = {
            "u": u,
            "lp": np.full(n_chains, -np.inf, u.dtype),
            "states": {
                name: np.full((n_chains, *s.shape), np.nan, s.dtype) for name, s in shapes.items()
            },
        }
        points = points[: POPULATION // 2]
        factor = sample_factor(points, 0.02 * np.eye(points.shape[1]))
        state = first_state(walkers, np.median(points, axis=0), factor, total)
        return state | {"n_particles": tuned.method.n_particles, "variance": variance}

    def step(stream: Stream, state: RunState) -> RunState:
        tuned = posterior.with_particles(int(state["n_particles"]))
        return walk(tuned, stream, state, warmup, aim=0.15)

    state = job.run(begin, step, progress, checkpoint)
    trace = kept_draws(state, warmup, n_draws)
    lp, hopeful, cut = (trace[f"tried_{name}"] for name in ("lp", "hopeful", "cut"))
    diagnostics, troubles = tally_report(tally(lp, hopeful, cut, bar=trace["lp"] - 5))
    variance = float(state["variance"])
    if variance > 4:
        troubles.append(
            f"With {state['n_particles']} particles the log-likelihood's variance is "
            f"{variance:.1f}, so chains stick. Raise n_particles, or allow more observation noise "
            "in the model."
        )
    figures = {"n_particles": int(state["n_particles"]), "log_likelihood_variance": variance}
    return make_fit(
        job,
        posterior.space,
        trace["u"],
        sampler=interruption(state) + troubles,
        states=trace.get("states", {}),
        sample_stats={name: trace[name] for name in ("lp", "accepted")},
        diagnostics=figures | diagnostics | {"acceptance_rate": float(trace["accepted"].mean())},
    )
