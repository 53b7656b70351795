"""The named methods that run Markov chains: `nuts`, `metropolis`, `gibbs` and `pmmh`."""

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
from jaxpop.inference.knowledge import Knowledge
from jaxpop.inference.plan import Plan
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.routes import WHEN_TOO_COARSE
from jaxpop.inference.stage import Stage
from jaxpop.inference.stages.checks import CheckDraws
from jaxpop.inference.stages.gibbs import CHUNK as GIBBS_CHUNK
from jaxpop.inference.stages.gibbs import Gibbs, require_the_papers_form
from jaxpop.inference.stages.metropolis import CHUNK as METROPOLIS_CHUNK
from jaxpop.inference.stages.metropolis import Metropolis
from jaxpop.inference.stages.mode import FindMode, FixedSteps
from jaxpop.inference.stages.nuts import Nuts, usual_warmup
from jaxpop.inference.stages.particle_search import (
    FEWEST_FURTHER_SEARCHES,
    ReportNoise,
    SearchWithParticles,
)
from jaxpop.inference.stages.solver import AuditSolver
from jaxpop.likelihoods.choice import choose_likelihood
from jaxpop.likelihoods.particle.likelihood import Particles
from jaxpop.likelihoods.particle.proposals.guided import Proposal
from jaxpop.model.binding import bind_priors
from jaxpop.model.model import Model
from jaxpop.results.fit import Fit

_POINTS_FOR_A_COORDINATE = 20  # about the mode, from which a first proposal gets its shape
_FIRST_PARTICLES = 128  # of `pmmh`, with which it searches
_DRAWS_FOR_A_SEARCH = 4000  # so that looking for other modes adds about a tenth to a long run
_MOST_FURTHER_SEARCHES = 5


def _from_the_mode(n_points: int, sampler: Stage, steps: int | None = None) -> Plan:
    """Return the plan of a sampler whose likelihood needs no simulation."""
    stages = [FindMode(n_points=n_points), sampler, AuditSolver(may_refine=not steps), CheckDraws()]
    return Plan(stages, [WHEN_TOO_COARSE])


def _knowing(posterior: Posterior, steps: int | None, ess: int | None = None) -> Knowledge:
    known = Knowledge(posterior, ess=ess or 0)
    return known.noting(FixedSteps(steps)) if steps else known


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
) -> Fit:
    """Sample a posterior by its gradient, in float64, with no start or tuning from the user.

    A deterministic model has its exact likelihood. A stochastic network has that of its moment
    closure, whichever process it was written with, and a map with continuous noise has Laplace's.
    The fit then checks an approximation against the model, and warns if the gap matters.

    Args:
        likelihood: "joint" samples the hidden species at each count, and "closure" integrates them
            out. "auto" is joint for short series counted without error. "master" is exact, for a
            network with few states.
        n_draws: for each chain.
        n_warmup: by default 200, or 600 where the scale of some effects is learnt.
        target_accept: sets the step. After a divergence, sampling starts again with a smaller
            step, up to three times.
        steps: Runge-Kutta steps between counts. By default, the fewest that leave the mode in
            place. If the draws then show that those were too few, sampling starts again with more.
        checkpoint: a file in which to keep the run, and from which the same call resumes.
        ess: stop short of `n_draws` once every parameter has this effective sample size.
    """
    model = bind_priors(model, priors, data)
    require_whole(n_draws=n_draws, n_chains=n_chains, steps=1 if steps is None else steps)
    require_whole(0, n_warmup=n_warmup or 0)
    require_whole(ess=1 if ess is None else ess)
    if not 0 < target_accept < 1:
        raise JaxpopError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    with sequential_float64(getattr(data, "n_units", 1)):
        chosen = choose_likelihood(model, data, likelihood, may_be_joint=True)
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
        job = Job("nuts", key, model, priors, data, options)
        plan = _from_the_mode(n_chains, Nuts(n_draws, n_warmup, target_accept), steps)
        return sample_by(plan, job, _knowing(posterior, steps, ess), progress, checkpoint)


@entry_point
def metropolis(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    n_draws: int = 4000,
    n_warmup: int = 1000,
    n_chains: int = 4,
    steps: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Fit:
    """Sample the posterior of a deterministic model, or of a network's Gaussian filter.

    The arguments are those of `jp.nuts`, which is faster beyond a handful of parameters.
    """
    model = bind_priors(model, priors, data)
    require_whole(n_draws=n_draws, n_chains=n_chains, steps=1 if steps is None else steps)
    require_whole(0, n_warmup=n_warmup)
    n_warmup = whole_chunks(n_warmup, METROPOLIS_CHUNK)
    options = {"n_draws": n_draws, "n_warmup": n_warmup, "n_chains": n_chains, "steps": steps}
    with sequential_float64(getattr(data, "n_units", 1)):
        posterior = Posterior.build(choose_likelihood(model, data), priors, data)
        job = Job("metropolis", key, model, priors, data, options)
        n_points = n_chains + _POINTS_FOR_A_COORDINATE * posterior.space.size
        sampler = Metropolis(n_chains=n_chains, n_warmup=n_warmup, n_draws=n_draws)
        plan = _from_the_mode(n_points, sampler, steps)
        return sample_by(plan, job, _knowing(posterior, steps), progress, checkpoint)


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
        plan = _from_the_mode(n_chains, Gibbs(n_draws, n_warmup, thin, latent_update == "bridge"))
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
