"""Turning a sampler's unconstrained draws into a Fit, with its warnings."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxpop.base.errors import warn
from jaxpop.inference.driver import Job
from jaxpop.inference.fit import Fit
from jaxpop.inference.priors import Space

_LARGEST_R_HAT = 1.01
_LEAST_ESS = 400


@jax.jit
def _constrained(space: Space, u: jax.Array) -> tuple[dict, dict]:
    def one(u: jax.Array) -> tuple[dict, dict]:
        values = space.constrain(u)[0]
        varying = {name: value for name, value in space.params(values).items() if value.ndim}
        return space.reported(values), varying | space.deviations(values)

    return jax.vmap(jax.vmap(one))(u)


def constrained(space: Space, u: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The reported draws, in the order of the priors, and the values of each unit."""
    reported, by_unit = jax.device_get(_constrained(space, u))
    return {name: reported[name] for name in space.reported_names}, by_unit


def _mixing_troubles(fit: Fit, remedy: str, largest_r_hat: float) -> list[str]:
    table = fit.summary().fillna({"ess": 0.0, "r_hat": np.inf})
    names = (table["parameter"] + " " + table["term"]).str.strip()
    troubles = []
    if table["r_hat"].max() > largest_r_hat:
        troubles.append(
            f"R-hat is {table['r_hat'].max():.3f} for {names[table['r_hat'].idxmax()]}, above "
            f"{largest_r_hat}: the independent runs disagree, so do not rely on this fit yet. "
            f"{remedy}"
        )
    if table["ess"].min() < _LEAST_ESS:
        troubles.append(
            f"The effective sample size is {table['ess'].min():.0f} for "
            f"{names[table['ess'].idxmin()]}, under {_LEAST_ESS}, so its interval is imprecise. "
            f"{remedy}"
        )
    return troubles


def make_fit(
    job: Job,
    space: Space,
    u: np.ndarray,
    sampler: Sequence[str] = (),
    model: Sequence[str] = (),
    remedy: str = "Raise n_draws.",
    largest_r_hat: float = _LARGEST_R_HAT,
    **fields: Any,
) -> Fit:
    """A Fit from draws (chains, draws, coordinates), and the troubles of its sampler and model."""
    draws, unit_params = constrained(space, u)
    fit = Fit(**job.record(), draws=draws, terms=space.terms, unit_params=unit_params, **fields)
    # Filled in place, to keep the summary that the checks have already paid for.
    fit.warnings.update(
        sampler=[*sampler, *_mixing_troubles(fit, remedy, largest_r_hat)], model=list(model)
    )
    return announce(fit)


def announce(fit: Any) -> Any:
    for texts in fit.warnings.values():
        for text in texts:
            warn(text)
    return fit
