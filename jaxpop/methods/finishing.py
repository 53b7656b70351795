"""Turning a sampler's unconstrained draws into a Fit, with its warnings."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from jaxpop.base.errors import warn
from jaxpop.methods.driver import Job
from jaxpop.methods.posterior import Posterior
from jaxpop.priors.batches import constrained
from jaxpop.results.diagnostics import LARGEST_R_HAT, mixing_troubles
from jaxpop.results.fit import Fit

AnyFit = TypeVar("AnyFit", bound=Fit)


def make_fit(
    job: Job,
    posterior: Posterior,
    u: np.ndarray,
    sampler: Sequence[str] = (),
    model: Sequence[str] = (),
    remedy: str = "Raise n_draws.",
    largest_r_hat: float = LARGEST_R_HAT,
    **fields: Any,
) -> Fit:
    """A Fit from draws (chains, draws, coordinates), and the troubles of its sampler and model."""
    draws, unit_params = constrained(posterior.space, u)
    fit = Fit(
        **job.record(),
        draws=draws,
        terms=posterior.space.terms,
        unit_params=unit_params,
        likelihood=posterior.likelihood.kind,
        warnings={"sampler": list(sampler), "model": list(model)},
        **fields,
    )
    # Added in place, to keep the summary that this check pays for.
    fit.warnings["sampler"] += mixing_troubles(fit.summary(), remedy, largest_r_hat)
    return announce(fit)


def announce(fit: AnyFit) -> AnyFit:
    """Raise each of the fit's warnings."""
    for texts in fit.warnings.values():
        for text in texts:
            warn(text)
    return fit
