"""Sampling importance resampling (Wilkinson 2010, sections 3.2 and 4.2)."""

import enum
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from scipy import stats

from jaxpop.base.calls import entry_point
from jaxpop.base.devices import float_type, require_memory
from jaxpop.base.errors import JaxpopError, listing, require_whole
from jaxpop.data.counts import Counts
from jaxpop.filters.guided import Proposal
from jaxpop.likelihoods.particles import Particles
from jaxpop.methods.driver import Job
from jaxpop.methods.finishing import make_fit
from jaxpop.methods.particle_checks import failure_report, tally_failures
from jaxpop.methods.posterior import Posterior, evaluate_batch
from jaxpop.methods.proposals import sample_factor
from jaxpop.methods.smc.importance import (
    NEGLIGIBLE_SHARE,
    collapse_troubles,
    effective_size,
    evidence_of,
    resample_indices,
)
from jaxpop.model.binding import bind_priors
from jaxpop.model.model import Model
from jaxpop.priors.batches import prior_draws, unconstrain_all
from jaxpop.priors.space import Space, off_the_edge
from jaxpop.random.distributions import draw, log_density
from jaxpop.random.streams import Stream
from jaxpop.results.fit import Fit

_DEFAULT_PARTICLES = 128
_MOST_KEPT_DRAWS = 20_000


class _Task(enum.IntEnum):
    DRAW = 0
    FILTER = 1
    RESAMPLE = 2


def _importance_draws(
    space: Space, stream: Stream, source: Any, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Unconstrained points, and the log density that they were drawn from."""
    log_prior = jax.jit(jax.vmap(lambda u: space.constrain(u)[1]))
    if source is None:
        u = np.asarray(prior_draws(space, stream, n))
        return u, np.asarray(log_prior(u))
    names = source.draws if isinstance(source, Fit) else source
    if space.regressions or not isinstance(names, Mapping) or set(names) != set(space.sites):
        raise JaxpopError(
            "draw_from must be a Fit, or a dict of distributions, for exactly "
            f"{listing(space.plain)}. It does not support jp.Effects."
        )
    if isinstance(source, Fit):
        points = np.asarray(
            unconstrain_all(
                space, {k: v.reshape(-1, *v.shape[2:]) for k, v in source.draws.items()}
            )
        )
        factor = sample_factor(points)
        law = stats.multivariate_t(
            points.mean(axis=0), factor @ factor.T, df=4, seed=stream.numpy()
        )
        u = law.rvs(n).reshape(n, -1).astype(float_type())
        return u, law.logpdf(u)

    def one(stream: Stream) -> tuple:
        values = {name: draw(stream.fold(i), source[name]) for i, name in enumerate(space.sites)}
        pairs = zip(space.sites, space.laws, strict=True)
        return values, sum(
            log_density(source[k], values[k]) - log_density(law, values[k]) for k, law in pairs
        )

    values, ratio = jax.jit(jax.vmap(one))(stream.split((n,)))
    # A draw outside the prior has an infinite ratio, and so no weight wherever it is put.
    u = np.where(np.isfinite(ratio)[:, None], off_the_edge(unconstrain_all(space, values)), 0)
    return u, np.asarray(log_prior(u) + ratio)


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
    """Weigh independent parameter draws by a particle filter's likelihood, and resample them.

    Args:
        n_particles: for each draw, by default 128. With 1 this is the thesis's method.
        draw_from: where draws come from, by default the priors. Give a dict of distributions, or
            an earlier Fit to draw from a wide Student-t around it. That gives an unbiased evidence
            for a fit by any method.
    """
    model = bind_priors(model, priors, data)
    require_whole(4, n_draws=n_draws)
    likelihood = Particles.build(model, data, n_particles, proposal, _DEFAULT_PARTICLES)
    posterior = Posterior.build(likelihood, priors, data)
    posterior.space.require_proper("The evidence of sir")
    require_memory("This fit", 8 * n_draws * posterior.space.size, "Lower n_draws.")
    settings = {
        "n_draws": n_draws,
        "n_particles": likelihood.n_particles,
        "proposal": proposal,
    }
    job = Job("sir", key, model, priors, data, settings | {"draw_from": draw_from})
    u, log_source = _importance_draws(posterior.space, job.stream(_Task.DRAW), draw_from, n_draws)
    scored = jax.device_get(evaluate_batch(posterior, job.stream(_Task.FILTER), u))
    lp, lp_if_uncut = (scored[name].astype(float) - log_source for name in ("lp", "lp_if_uncut"))
    log_weights = np.where(np.isfinite(lp), lp, -np.inf)
    ess = effective_size(log_weights)
    if not ess:
        raise posterior.refusal(job.stream(_Task.FILTER), u[0], data)
    evidence, troubles = evidence_of(log_weights)
    negligible = np.logaddexp.reduce(log_weights) + NEGLIGIBLE_SHARE
    diagnostics, faults = failure_report(tally_failures(lp, lp_if_uncut, scored["cut"], negligible))
    if isinstance(draw_from, Fit) and "modes" in draw_from.diagnostics and not draw_from.converged:
        troubles.append(
            "The fit in draw_from did not cover each of its modes, so these draws and their "
            "evidence may leave one out. Use jp.smc2."
        )
    chosen = resample_indices(
        job.stream(_Task.RESAMPLE).numpy(), log_weights, min(n_draws, _MOST_KEPT_DRAWS)
    )
    return make_fit(
        job,
        posterior,
        u[None, chosen],
        sampler=collapse_troubles(ess) + troubles + faults,
        diagnostics=diagnostics | {"ess_limit": ess},
        **evidence,
    )
