"""The named methods that weight a population of draws: `smc2`, `sis` and `sir`."""

import os
from collections.abc import Mapping
from typing import Any

import jax

from jaxpop.core.calls import entry_point
from jaxpop.core.devices import require_memory
from jaxpop.core.errors import JaxpopError, require_whole
from jaxpop.data.counts import Counts
from jaxpop.inference.finishing import sample_by
from jaxpop.inference.job import Job
from jaxpop.inference.knowledge import Knowledge
from jaxpop.inference.plan import Plan
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.stages.sir import WeighOnce
from jaxpop.inference.stages.sis import FilterParameters
from jaxpop.inference.stages.smc2 import TakeInCounts
from jaxpop.likelihoods.particle.cloud import require_stepwise
from jaxpop.likelihoods.particle.likelihood import Particles
from jaxpop.likelihoods.particle.proposals.guided import Proposal
from jaxpop.model.binding import bind_priors
from jaxpop.model.model import Model
from jaxpop.results.fit import Fit

_FIRST_PARTICLES = 64  # of `smc2`, which starts again with more if they prove too few
_USUAL_PARTICLES = 128  # of `sir`, which has no way to tune them


@entry_point
def smc2(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    n_draws: int = 256,
    n_runs: int = 8,
    n_particles: int | None = None,
    proposal: str | Proposal = "auto",
    earlier: Fit | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Fit:
    """Estimate the posterior, hidden paths and log evidence of any model, from the prior with no
    tuning.

    Args:
        n_draws: parameter draws in each run.
        n_runs: runs that share only their tuning. Their scatter gives the evidence's standard
            error, and they take the place of chains.
        n_particles: in each filter. By default 64, and the fit starts again with more if the
            likelihood proves too noisy.
        earlier: an `smc2` fit to the first part of the same data, to carry on from. It must be
            by the same versions of jaxpop, JAX and NumPyro.
        checkpoint: a file in which to keep the run, and from which the same call resumes.
    """
    model = bind_priors(model, priors, data)
    require_whole(2, n_draws=n_draws, n_runs=n_runs)
    require_stepwise(proposal)
    likelihood = Particles.build(model, data, n_particles, proposal, _FIRST_PARTICLES)
    posterior = Posterior.build(likelihood, priors, data)
    posterior.space.require_proper("smc2")
    options = {
        "n_draws": n_draws, "n_runs": n_runs, "n_particles": n_particles, "proposal": proposal,
        "earlier": getattr(earlier, "seed", None),
    }  # fmt: skip
    job = Job("smc2", key, model, priors, data, options, getattr(earlier, "extras", {}))
    tunes_particles = n_particles is None and earlier is None and likelihood.is_noisy
    plan = Plan([TakeInCounts(n_draws, n_runs, tunes_particles, earlier)])
    return sample_by(plan, job, Knowledge(posterior), progress, checkpoint)


@entry_point
def sis(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    n_draws: int = 50_000,
    n_runs: int = 4,
    jitter: float = 0.1,
    shrinkage: bool = True,
    proposal: str = "bootstrap",
) -> Fit:
    """Give each parameter draw one path, and reweight and resample them at each count.

    `fit.history()` holds the posterior after each count. Units are taken one after another.

    Args:
        n_draws: draws in each of `n_runs` independent runs.
        jitter: the noise added to each draw after resampling, in posterior sds. It keeps variety
            at the price of some bias.
        shrinkage: pull draws towards their mean so that the jitter adds no variance (Liu and West
            2001). Without it this is the thesis's plain jitter.
    """
    model = bind_priors(model, priors, data)
    require_whole(2, n_draws=n_draws, n_runs=n_runs)
    if not 0 <= jitter < 1:
        raise JaxpopError(f"jitter must be at least 0 and below 1, not {jitter}.")
    require_stepwise(proposal)
    posterior = Posterior.build(Particles.build(model, data, n_draws, proposal), priors, data)
    posterior.space.require_proper("sis")
    n_values = 8 * n_runs * n_draws * (posterior.space.size + model.traits.state_size)
    require_memory("This fit", n_values, "Lower n_draws.")
    options = {
        "n_draws": n_draws, "n_runs": n_runs, "jitter": jitter, "shrinkage": shrinkage,
        "proposal": proposal,
    }  # fmt: skip
    job = Job("sis", key, model, priors, data, options)
    return sample_by(Plan([FilterParameters(n_runs, jitter, shrinkage)]), job, Knowledge(posterior))


@entry_point
def sir(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    n_draws: int = 10_000,
    n_particles: int | None = None,
    proposal: str | Proposal = "auto",
    draw_from: Fit | Mapping[str, Any] | None = None,
) -> Fit:
    """Weight independent parameter draws by a particle filter's likelihood, and resample them.

    Args:
        n_particles: for each draw, by default 128. With 1 this is the thesis's method.
        draw_from: where draws come from, by default the priors. Give a dict of distributions, or
            an earlier Fit to draw from a wide Student-t around it. That gives an unbiased evidence
            for a fit by any method.
    """
    model = bind_priors(model, priors, data)
    require_whole(4, n_draws=n_draws)
    likelihood = Particles.build(model, data, n_particles, proposal, _USUAL_PARTICLES)
    posterior = Posterior.build(likelihood, priors, data)
    posterior.space.require_proper("The evidence of sir")
    require_memory("This fit", 8 * n_draws * posterior.space.size, "Lower n_draws.")
    options = {
        "n_draws": n_draws, "n_particles": likelihood.n_particles, "proposal": proposal,
        "draw_from": draw_from,
    }  # fmt: skip
    job = Job("sir", key, model, priors, data, options)
    return sample_by(Plan([WeighOnce(n_draws, draw_from)]), job, Knowledge(posterior))
