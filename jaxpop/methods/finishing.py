"""Turning a sampler's unconstrained draws into a Fit, with its warnings."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxpop.base.elements import as_elements
from jaxpop.base.errors import warn
from jaxpop.likelihoods.particles import Particles
from jaxpop.methods.audits.modes import SEVERAL_MODES, count_modes, missed_mode_troubles
from jaxpop.methods.driver import Job
from jaxpop.methods.posterior import Posterior
from jaxpop.methods.precision import check_after_fitting
from jaxpop.model.covariate import as_known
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
    approximation: Sequence[str] = (),
    modes: Mapping[str, np.ndarray] | None = None,
    largest_r_hat: float = LARGEST_R_HAT,
    other: Mapping[str, list[str]] | None = None,
    **fields: Any,
) -> Fit:
    """A Fit from draws (chains, draws, coordinates), and the troubles of its sampler and model.

    `modes` are those that the search for a start found, and `remedy` is for poor mixing. `other`
    holds any warnings of further kinds.
    """
    if modes is not None:
        sampler = [*sampler, *missed_mode_troubles(posterior.space, modes, u)]
        if (n_modes := count_modes(modes)) > 1:
            remedy, fields["diagnostics"] = (
                SEVERAL_MODES,
                fields["diagnostics"] | {"modes": n_modes},
            )
    draws, unit_params = constrained(posterior.space, u)
    fit = Fit(
        **job.record(),
        draws=draws,
        terms=posterior.space.terms,
        unit_params=unit_params,
        likelihood=posterior.likelihood.kind,
        warnings={"sampler": list(sampler), "model": list(model), **(other or {})},
        **fields,
    )
    # Added in place, to keep the summary that this check pays for.
    fit.warnings["sampler"] += mixing_troubles(fit.summary(), remedy, largest_r_hat)
    return announce(job, fit, {**posterior.space.fixed, **draws, **unit_params}, approximation)


def announce(
    job: Job, fit: AnyFit, params: Mapping[str, Any], approximation: Sequence[str] = ()
) -> AnyFit:
    """Complete the fit's warnings, and raise each. A parameter may have many likely values."""
    kind = fit.likelihood
    # The automatic methods settle for an approximation if their particles all overflow.
    fell_back = job.method in ("fit", "maximize") and kind and kind.accuracy == "approximate"
    if fell_back or (kind and kind.name == Particles.name):
        values = {name: value for name, value in params.items() if not as_known(value)}
        numbers = as_elements(values, job.model.traits.shapes)
        check_after_fitting(job.model, job.data, numbers, fit.states)
    if approximation:
        fit.warnings["approximation"] = list(approximation)
    for texts in fit.warnings.values():
        for text in texts:
            warn(text)
    return fit
