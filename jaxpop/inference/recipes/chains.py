"""The named methods that run Markov chains: `nuts`, `metropolis`, `gibbs` and `pmmh`."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpop.core.calls import entry_point
from jaxpop.core.codes import Code
from jaxpop.core.devices import require_memory, sequential_float64
from jaxpop.core.errors import JaxpopError, require_choice, require_whole
from jaxpop.data.counts import Counts
from jaxpop.inference.algorithms.gradient_kernel import CHUNK as NUTS_CHUNK
from jaxpop.inference.algorithms.traces import whole_chunks
from jaxpop.inference.finishing import sample_by
from jaxpop.inference.job import Job
from jaxpop.inference.knowledge import FixedSolver, Knowledge, Sample
from jaxpop.inference.plan import Plan, Route
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.recipes.fit import USUAL_TIME_LIMIT, make_plan
from jaxpop.inference.routes import WHEN_TOO_COARSE, routes_that_correct
from jaxpop.inference.runner import require_time_limit
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage
from jaxpop.inference.stages.checks import CheckDraws
from jaxpop.inference.stages.gibbs import CHUNK as GIBBS_CHUNK
from jaxpop.inference.stages.gibbs import Gibbs, require_the_papers_form
from jaxpop.inference.stages.metropolis import CHUNK as METROPOLIS_CHUNK
from jaxpop.inference.stages.metropolis import Metropolis
from jaxpop.inference.stages.mode import FindModes
from jaxpop.inference.stages.nuts import Nuts, usual_warmup
from jaxpop.inference.stages.particle_search import (
    FEWEST_FURTHER_SEARCHES,
    ReportNoise,
    SearchWithParticles,
)
from jaxpop.inference.stages.solver import AuditSolver
from jaxpop.likelihoods.choice import choose_likelihood
from jaxpop.likelihoods.interface import Likelihood
from jaxpop.likelihoods.particle.likelihood import Particles
from jaxpop.likelihoods.particle.proposals.guided import Proposal
from jaxpop.model.binding import bind_priors
from jaxpop.model.model import Model
from jaxpop.results.fit import Fit

_POINTS_FOR_A_COORDINATE = 20  # about the mode, from which a first proposal gets its shape
_FIRST_PARTICLES = 128  # of `pmmh`, with which it searches
_DRAWS_FOR_A_SEARCH = 4000  # so that looking for other modes adds about a tenth to a long run
_MOST_FURTHER_SEARCHES = 5
#: A correction aims at one effective draw for so many of the chains' own, within these limits.
_DRAWS_OF_AN_ESS = 4
_ESS_RANGE = 100, 1000


def _knowing(posterior: Posterior, steps: int | None, ess: int | None = None) -> Knowledge:
    known = Knowledge(posterior, ess=ess or 0)
    return known.noting(FixedSolver({"steps": steps})) if steps else known


def _plain_plan(search: FindModes, chains: Stage, steps: int | None = None) -> Plan:
    """Return the plan of a sampler whose likelihood needs no simulation, and is taken as it is."""
    stages = [search, chains, AuditSolver(may_refine=not steps), CheckDraws()]
    return Plan(stages, [WHEN_TOO_COARSE])


def _likelihood_of_chains(
    model: Model, data: Counts, name: str, may_be_joint: bool = True
) -> tuple[Likelihood, bool]:
    """Return the likelihood for chains to follow, and whether it must then be corrected."""
    is_named = name != "auto" or model.process.names_an_approximation
    chosen = choose_likelihood(model, data, name, may_be_joint=may_be_joint and is_named)
    return chosen, chosen.kind.accuracy == "approximate" and not is_named


def _in_chains(n_chains: int, n_draws: int, sample: Sample) -> Sample:
    """Give the draws of a correction by weights the shape that the method's own would have had."""
    n = sample.u.shape[0] * sample.u.shape[1]
    if len(sample.u) == n_chains and sample.u.shape[1] <= n_draws and not sample.is_resampled:
        return sample
    rows = (np.arange(n_chains * n_draws) * max(n / (n_chains * n_draws), 1)).astype(int) % n

    def picked(table: np.ndarray) -> np.ndarray:
        return table.reshape(n, *table.shape[2:])[rows.reshape(n_chains, n_draws)]

    u, states, stats = jax.tree.map(picked, (sample.u, sample.states, sample.sample_stats))
    ess = min(sample.ess, len(rows))
    return sample.replace(u=u, states=states, sample_stats=stats, ess=ess, is_resampled=True)


def _corrected(
    job: Job,
    routes: list[Route],
    progress: bool,
    checkpoint: str | os.PathLike | None,
    time_limit: float | None,
) -> Fit:
    """Sample an approximation by a named method, and correct it as `jp.fit` would."""
    n_chains, n_draws, steps = (job.options[k] for k in ("n_chains", "n_draws", "steps"))
    ess = job.options.get("ess") or np.clip(n_chains * n_draws // _DRAWS_OF_AN_ESS, *_ESS_RANGE)
    plan, known = make_plan(job, Settings(), int(ess), routes)
    known = known.noting(FixedSolver({"steps": steps})) if steps else known
    reshape = functools.partial(_in_chains, n_chains, n_draws)
    time_limit = time_limit or USUAL_TIME_LIMIT
    return sample_by(plan, job, known, progress, checkpoint, None, time_limit, reshape)


@entry_point
def nuts(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    likelihood: str = "auto",
    n_draws: int = 1500,
    n_warmup: int | None = None,
    n_chains: int = 4,
    target_accept: float = 0.8,
    steps: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
    ess: int | None = None,
    time_limit: float | None = None,
) -> Fit:
    """Sample a posterior by its gradient, in float64, with no start or tuning from the user.

    A deterministic model has its exact likelihood. A stochastic network has that of its moment
    closure, whichever process it was written with, and steps have the one that their draws allow.
    An approximation's draws are then corrected to the model as written, as those of `jp.fit` are.

    Args:
        likelihood: name an approximation to have its own posterior, with no correction. "joint"
            samples the hidden species at each count, "closure" integrates them out, and "laplace"
            and "moments" are for steps. "master" is exact, for a network with few states.
        n_draws: for each chain.
        n_warmup: by default 200, or 600 where the scale of some effects is learnt.
        target_accept: sets the step. After a divergence, sampling starts again with a smaller
            step, up to three times.
        steps: Runge-Kutta steps between counts. By default, the fewest that leave the mode in
            place. If the draws then show that those were too few, sampling starts again with more.
        checkpoint: a file in which to keep the run, and from which the same call resumes.
        ess: stop short of `n_draws` once every parameter has this effective sample size.
        time_limit: as in `jp.fit`. By default there is none, or 300 s if there is a correction.
    """
    model = bind_priors(model, priors, data)
    require_whole(n_draws=n_draws, n_chains=n_chains, steps=1 if steps is None else steps)
    require_whole(0, n_warmup=n_warmup or 0)
    require_whole(ess=1 if ess is None else ess)
    if not 0 < target_accept < 1:
        raise JaxpopError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    require_time_limit(np.inf if time_limit is None else time_limit)
    with sequential_float64(getattr(data, "n_units", 1)):
        chosen, must_correct = _likelihood_of_chains(model, data, likelihood)
        posterior = Posterior.build(chosen, priors, data)
        n_warmup = usual_warmup(posterior.space) if n_warmup is None else n_warmup
        n_warmup = whole_chunks(n_warmup, NUTS_CHUNK)
        size = posterior.space.size
        n_values = 6 * size * (size + n_chains * (n_warmup + n_draws))
        require_memory("This fit", n_values, "Ask for fewer draws or chains.")
        options = {
            "likelihood": chosen.name, "n_draws": n_draws, "n_warmup": n_warmup,
            "n_chains": n_chains, "target_accept": target_accept, "steps": steps,
        } | ({"ess": ess} if ess else {})  # fmt: skip
        search, chains = FindModes(n_points=n_chains), Nuts(n_draws, n_warmup, target_accept)
        if not must_correct:
            job, known = (
                Job("nuts", key, model, priors, data, options),
                _knowing(posterior, steps, ess),
            )
            plan, seconds = _plain_plan(search, chains, steps), time_limit or np.inf
            return sample_by(plan, job, known, progress, checkpoint, time_limit=seconds)
    job = Job("nuts", key, model, priors, data, options | {"likelihood": likelihood})
    pilot = Nuts(n_draws, n_warmup, target_accept, is_pilot=True)
    chains = dataclasses.replace(chains, takes_every_draw=not ess)
    routes = routes_that_correct(search, chains, pilot, AuditSolver(may_refine=not steps))
    return _corrected(job, routes, progress, checkpoint, time_limit)


@entry_point
def metropolis(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    likelihood: str = "auto",
    n_draws: int = 4000,
    n_warmup: int = 1000,
    n_chains: int = 4,
    steps: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
    time_limit: float | None = None,
) -> Fit:
    """Sample a posterior by random steps, on a likelihood that needs no simulation.

    The arguments are those of `jp.nuts`, which is faster beyond a handful of parameters.
    """
    model = bind_priors(model, priors, data)
    require_whole(n_draws=n_draws, n_chains=n_chains, steps=1 if steps is None else steps)
    require_whole(0, n_warmup=n_warmup)
    n_warmup = whole_chunks(n_warmup, METROPOLIS_CHUNK)
    options = {
        "likelihood": likelihood, "n_draws": n_draws, "n_warmup": n_warmup, "n_chains": n_chains,
        "steps": steps,
    }  # fmt: skip
    require_time_limit(np.inf if time_limit is None else time_limit)
    with sequential_float64(getattr(data, "n_units", 1)):
        chosen, must_correct = _likelihood_of_chains(model, data, likelihood, may_be_joint=False)
        posterior = Posterior.build(chosen, priors, data)
        search = FindModes(n_points=n_chains + _POINTS_FOR_A_COORDINATE * posterior.space.size)
        chains = Metropolis(n_chains=n_chains, n_warmup=n_warmup, n_draws=n_draws)
        if not must_correct:
            job, known = (
                Job("metropolis", key, model, priors, data, options),
                _knowing(posterior, steps),
            )
            plan, seconds = _plain_plan(search, chains, steps), time_limit or np.inf
            return sample_by(plan, job, known, progress, checkpoint, time_limit=seconds)
    job = Job("metropolis", key, model, priors, data, options)
    routes = routes_that_correct(search, chains, chains, AuditSolver(may_refine=not steps))
    return _corrected(job, routes, progress, checkpoint, time_limit)


@entry_point
def gibbs(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    latent_update: str = "random_walk",
    n_draws: int = 1000,
    n_warmup: int = 250,
    thin: int = 20,
    n_chains: int = 4,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Fit:
    """Run the cotton paper's own sampler, which keeps one iteration in `thin`.

    The same term of each parameter moves as one block, by a random walk tuned to accept 23%.
    `latent_update` is "random_walk" or the paper's "bridge", which aims between the neighbours.
    """
    model = bind_priors(model, priors, data)
    require_choice("latent_update", latent_update, ("random_walk", "bridge"))
    require_whole(n_draws=n_draws, n_warmup=n_warmup, thin=thin, n_chains=n_chains)
    n_warmup = whole_chunks(n_warmup, GIBBS_CHUNK)
    options = {
        "latent_update": latent_update, "n_draws": n_draws, "n_warmup": n_warmup, "thin": thin,
        "n_chains": n_chains,
    }  # fmt: skip
    with sequential_float64(getattr(data, "n_units", 1)):
        posterior = Posterior.build(choose_likelihood(model, data, "closure"), priors, data)
        require_the_papers_form(model, data)
        job = Job("gibbs", key, model, priors, data, options)
        plan = _plain_plan(
            FindModes(n_points=n_chains), Gibbs(n_draws, n_warmup, thin, latent_update == "bridge")
        )
        remedy = Code.MORE_OF(option="thin")
        return sample_by(plan, job, Knowledge(posterior), progress, checkpoint, remedy)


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
    posterior = Posterior.build(likelihood, priors, data).replace(draws_paths=True)
    n_warmup = whole_chunks(n_warmup, METROPOLIS_CHUNK)
    n_moves = n_chains * (n_warmup + n_draws)
    n_values = 2 * n_moves * data.times.size * len(model.initial)
    require_memory("The hidden paths of this fit", n_values, "Ask for fewer draws or chains.")
    options = {
        "n_draws": n_draws, "n_warmup": n_warmup, "n_chains": n_chains, "n_particles": n_particles,
        "proposal": proposal,
    }  # fmt: skip
    job = Job("pmmh", key, model, priors, data, options)
    n_further = np.clip(
        n_moves // _DRAWS_FOR_A_SEARCH, FEWEST_FURTHER_SEARCHES, _MOST_FURTHER_SEARCHES
    )
    stages = [
        SearchWithParticles(n_particles is None and likelihood.is_noisy, int(n_further)),
        Metropolis(n_chains=n_chains, n_warmup=n_warmup, n_draws=n_draws),
        ReportNoise(),
    ]
    return sample_by(Plan(stages), job, Knowledge(posterior), progress, checkpoint)
