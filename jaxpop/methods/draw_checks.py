"""Finishing a fit whose likelihood needs no simulation, by scoring every draw count by count.

That gives each unit's log-likelihood and the hidden states, and shows counts that are too noisy for
the model, or integration steps that are too coarse.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxpop.base.devices import compiled, map_items
from jaxpop.likelihoods.choice import option_word
from jaxpop.likelihoods.integration_steps import Reading, steps_needed
from jaxpop.methods.driver import Job
from jaxpop.methods.finishing import make_fit
from jaxpop.methods.posterior import Posterior, value_and_gradient
from jaxpop.results.fit import Fit

_N_CHECKED_DRAWS = 20
# Counts are too noisy if their variance is this many times the model's, and chance is ruled out.
_NOISY_RATIO, _NOISY_P_VALUE = 2, 1e-4


@compiled
def _score_draws(posterior: Posterior, u: jax.Array) -> tuple:
    """For each draw: each unit's log-likelihood, the states, and the sum of squared residuals."""
    likelihood = posterior.likelihood

    def one(u: jax.Array) -> tuple:
        details, squares = likelihood.details(None, posterior.point_at(u)), jnp.zeros(())
        for name, predicted in details.predictions.items():
            each = (likelihood.series.counts[name] - predicted.mean) ** 2 / predicted.variance
            squares += jnp.sum(jnp.where(each < np.inf, each, 0))  # NaN is a missing count
        states = {name: details.mean[name] for name in likelihood.settled_states}
        return details.contributions.sum(axis=1), states, squares

    return map_items(one, u)


def _noise_troubles(squares: float, freedom: int) -> list[str]:
    if freedom < 1 or squares < _NOISY_RATIO * freedom:
        return []
    if stats.chi2.sf(squares, freedom) > _NOISY_P_VALUE:
        return []
    return [
        f"The counts are far noisier than this model allows: squared standardised residuals sum to "
        f"{squares:.0f} on {freedom} degrees of freedom. Its intervals are too narrow, by a "
        f"factor of about {np.sqrt(squares / freedom):.1f}. Allow for counting error or for "
        "differences between plots (--error negative-binomial, --random unit)."
    ]


def spread_draws(u: np.ndarray) -> np.ndarray:
    """A few of the draws (chains, draws, coordinates), from all over the run."""
    flat = u.reshape(-1, u.shape[-1])
    return flat[:: max(len(flat) // _N_CHECKED_DRAWS, 1)]


def _integration_troubles(posterior: Posterior, u: np.ndarray) -> list[str]:
    if not posterior.likelihood.takes_steps:
        return []
    points = spread_draws(u)

    def read(steps: int) -> Reading:
        tuned = posterior.with_steps(steps)
        values = np.array([value_and_gradient(tuned, point)[0] for point in points])
        # An error whose sd over the draws is s moves the posterior by about s of its own sds.
        with np.errstate(invalid="ignore"):
            return Reading(tilt=(values - values.mean()) / np.sqrt(len(values)))

    steps = int(posterior.likelihood.steps)
    if not (needed := steps_needed(read, steps)):
        return []
    return [
        f"{steps} integration steps between counts suit the mode but not the whole posterior. "
        f"Repeat the fit with steps={needed}."
    ]


def make_checked_fit(
    job: Job,
    posterior: Posterior,
    u: np.ndarray,
    troubles: Sequence[str],
    sample_stats: dict[str, np.ndarray],
    diagnostics: dict[str, Any],
    **options: Any,
) -> Fit:
    """`make_fit`, with what scoring the draws adds to it."""
    space, likelihood, flat = posterior.space, posterior.likelihood, u.reshape(-1, u.shape[-1])
    # The posterior mean rides along as a last draw, and gives the residuals.
    *by_draw, squares = jax.device_get(
        _score_draws(posterior, np.vstack([flat, flat.mean(axis=0)]))
    )
    by_unit, states = jax.tree.map(
        lambda leaf: leaf[:-1].reshape(*u.shape[:2], *leaf.shape[1:]), by_draw
    )
    if n_impossible := int(np.sum(~np.isfinite(by_unit).all(axis=-1))):
        troubles = [
            *troubles,
            f"{n_impossible} of {len(flat)} draws have no finite likelihood, so they are not from "
            "this posterior. Check the model, priors and data that they were drawn with.",
        ]
    if not likelihood.is_joint:  # given its own hidden states, a unit's score is no check
        sample_stats = {**sample_stats, "unit_log_likelihood": by_unit}
    figures: dict[str, Any] = {
        "likelihood": option_word(likelihood.name),
        "steps": int(likelihood.steps),
    }
    misfits = []
    if likelihood.predicts:
        n_scored = sum(int((~np.isnan(table)).sum()) for table in likelihood.series.counts.values())
        freedom = n_scored - len(space.plain) - sum(len(each.terms) for each in space.regressions)
        figures |= {"squared_residuals": float(squares[-1]), "degrees_of_freedom": freedom}
        misfits = _noise_troubles(squares[-1], freedom)
    return make_fit(
        job,
        posterior,
        u,
        sampler=[*troubles, *_integration_troubles(posterior, u)],
        model=misfits,
        states=states,
        sample_stats=sample_stats,
        diagnostics=figures | diagnostics,
        **options,
    )
