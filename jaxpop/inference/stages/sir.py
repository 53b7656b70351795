"""Sampling importance resampling (Wilkinson 2010, sections 3.2 and 4.2)."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from scipy import stats

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.core.devices import float_type
from jaxpop.core.errors import JaxpopError, listing
from jaxpop.distributions.interface import draw, log_density
from jaxpop.inference.algorithms.mixture import covariance_factor
from jaxpop.inference.algorithms.weights import (
    effective_size,
    mean_and_error,
    nan_to_neg_inf,
    resample_indices,
)
from jaxpop.inference.audits.failures import NEGLIGIBLE_SHARE, Failures
from jaxpop.inference.knowledge import Knowledge, Sample
from jaxpop.inference.runner import Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.priors.batches import prior_draws, unconstrain_all
from jaxpop.priors.space import Space, off_the_edge
from jaxpop.random.streams import Stream
from jaxpop.results.fit import Fit

_MOST_KEPT_DRAWS = 20_000  # which keep a saved fit small
_COLLAPSED_ESS = 50  # below which not even a mean can be trusted
_MOST_AT_ONCE = 1024  # draws in one call, since this stage cannot stop between calls anyway


def weight_cautions(ess: float, error: float, settings: Settings, place: str = "") -> list[Caution]:
    """Warn of a weighted sample with this effective size, and this error in its log evidence."""
    cautions = [Code.COLLAPSED_SAMPLE(ess=ess, place=place)] if ess < _COLLAPSED_ESS else []
    if not error < settings.largest_evidence_error:
        cautions.append(Code.LUCKY_EVIDENCE(error=error))
    return cautions


def _importance_draws(
    space: Space, stream: Stream, source: Any, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return unconstrained points, and the log density that they were drawn from."""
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
        factor = covariance_factor(points)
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


@dataclasses.dataclass(frozen=True)
class WeighOnce(Stage[Knowledge]):
    n_draws: int
    source: Any  # None for the priors, a dict of distributions, or a Fit

    @property
    def summary(self) -> str:
        return "Weight independent draws by the likelihood, and resample them"

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        posterior = known.posterior.replace(own_batch=min(self.n_draws, _MOST_AT_ONCE))
        u, log_source = _importance_draws(
            posterior.space, runner.stream(), self.source, self.n_draws
        )
        scores = posterior.score(runner.stream(), u)
        log_weights = nan_to_neg_inf(scores.lp - log_source)
        if not (ess := effective_size(log_weights)):
            raise posterior.refusal(runner.stream(), u[0], runner.job.data)
        evidence = mean_and_error(log_weights)
        negligible = np.logaddexp.reduce(log_weights) + NEGLIGIBLE_SHARE + log_source
        failures = Failures.among(scores.lp, scores.lp_if_uncut, scores.cut, negligible)
        cautions = weight_cautions(ess, evidence[1], runner.settings)
        source = self.source
        if isinstance(source, Fit) and "modes" in source.diagnostics and not source.converged:
            cautions.append(Code.SOURCE_MISSED_A_MODE())
        n = min(self.n_draws, _MOST_KEPT_DRAWS)
        chosen = resample_indices(runner.stream().numpy(), log_weights, n)
        sample = Sample(
            posterior, u[None, chosen], ess, is_resampled=True, evidence=evidence, cautions=cautions
        )
        return known.replace(latest=sample.adding(*failures.report())), Verdict.DONE
