"""Reading parameter values back out of a fit, which may have come from a file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxpop.core.devices import float_type
from jaxpop.core.errors import JaxpopError, listing, require_whole
from jaxpop.model.binding import completed
from jaxpop.model.covariate import as_known
from jaxpop.model.design import Design
from jaxpop.model.model import Model
from jaxpop.priors.describe import describe
from jaxpop.results.fit import Fit
from jaxpop.results.maximum import Maximum


def spread_rows(fit: Fit, n: int) -> np.ndarray:
    """Return `n` draws spread evenly over the chains."""
    require_whole(n=n)
    chains, draws = next(iter(fit.draws.values())).shape[:2]
    return np.linspace(0, chains * draws - 1, n).round().astype(int)


def pooled(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return table.reshape(-1, *table.shape[2:])[rows]


def fitted_model(model: Model, fit: Fit) -> Model:
    """Return the model with the known columns and the array shapes that it had in this fit.

    Whatever is asked of a fit begins here, and so is refused if that is unfinished.
    """
    if not isinstance(fit, Fit) or not isinstance(model, Model):
        raise JaxpopError("Give the model, and then a fit of it.")
    fit._require_estimates()
    known = {name: source for name, entry in fit.priors.items() if (source := as_known(entry))}
    shapes = {name: tuple(shape) for name, shape in fit.settings.get("shapes", {}).items()}
    return completed(model, known, shapes, "the fit")


def params_of(model: Model, fit: Fit, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return each number that the `fitted_model` takes, at the chosen draws, as (draws, units)."""
    model.require_names(fit.priors, "fit.priors")
    if isinstance(fit, Maximum):
        return by_draw_and_unit(model, fit, fit.params, {}, len(rows))
    names = fit.priors.keys() & fit.draws.keys()
    drawn = {name: pooled(fit.unit_params.get(name, fit.draws[name]), rows) for name in names}
    return by_draw_and_unit(model, fit, fit.priors, drawn, len(rows))


def has_doubt(fit: Fit) -> bool:
    """Say whether it says how far each parameter is in doubt, as a sample and most maxima do."""
    if not isinstance(fit, Maximum):
        return True
    return bool(_about_the_maximum(fit)) and not fit.warnings.get("identification")


def _about_the_maximum(fit: Fit) -> dict[str, np.ndarray]:
    """Return draws from the Normal law of the estimates,
    less any that leave a parameter's range.
    """
    drawn = {k: fit.extras[f"draws_{k}"] for k in fit.priors if f"draws_{k}" in fit.extras}
    valid = [np.isfinite(table).reshape(len(table), -1).all(axis=1) for table in drawn.values()]
    return {name: table[np.all(valid, axis=0)] for name, table in drawn.items()}


def _spread(table: np.ndarray, n: int) -> np.ndarray:
    return table[np.linspace(0, len(table) - 1, n).round().astype(int)]


def doubtful_params(model: Model, fit: Fit, n: int) -> dict[str, np.ndarray]:
    """Return the parameters as `params_of` does, at `n` draws.

    Those of a maximum carry what doubt it has measured.
    """
    if not isinstance(fit, Maximum):
        return params_of(model, fit, spread_rows(fit, n))
    require_whole(n=n)
    model.require_names(fit.priors, "fit.priors")
    drawn = {name: _spread(table, n) for name, table in _about_the_maximum(fit).items()}
    return by_draw_and_unit(model, fit, fit.params, drawn, n)


def by_draw_and_unit(
    model: Model, fit: Fit, fixed: Mapping[str, Any], drawn: Mapping[str, np.ndarray], n: int
) -> dict[str, np.ndarray]:
    """Return the `drawn` values, and the `fixed` ones for any parameter that has none."""
    others = {k: np.asarray(v) for k, v in fixed.items() if k not in drawn and not as_known(v)}
    tables = model.elements(others, "fit.priors")
    tables |= {k: v.reshape(n, -1) for k, v in model.elements(drawn, "fit.draws").items()}
    shape = n, fit.data.n_units
    return {k: np.broadcast_to(table, shape).astype(float_type()) for k, table in tables.items()}


def effects_of(fit: Fit) -> dict[str, dict[str, Any]]:
    """Return the arguments of each parameter's `Effects`."""
    return {
        k: prior["Effects"]
        for k, prior in describe(fit.priors).items()
        if isinstance(prior, dict) and "Effects" in prior
    }


def default_log_effect(fit: Fit, scales: Any = 1.0) -> dist.Distribution:
    """Return the fit's default prior of effects under the log link, per `scales` of their columns.

    A fit that did not record it was made when it was a standard Normal.
    """
    if "log_effects" not in fit.settings:
        return dist.Normal(0.0, 1 / scales)
    freedom, centre, scale = fit.settings["log_effects"]
    return dist.StudentT(freedom, centre, scale / scales)


def design_of(fit: Fit, name: str) -> Design:
    effects = effects_of(fit)[name]
    return Design.build(effects["formula"], fit.data.units, effects["reference"])


def _coefficients(fit: Fit, name: str, n: int) -> np.ndarray:
    """Return the intercept and the effects, at the same draws as `doubtful_params`."""
    if not isinstance(fit, Maximum):
        return pooled(fit.draws[name], spread_rows(fit, n))
    if name not in (drawn := _about_the_maximum(fit)):  # its own draws are the paths of searches
        return np.tile(fit.draws[name][fit.diagnostics["best_start"], -1], (n, 1))
    # It keeps each unit's value, from which a design that is identified gives back the effects.
    data, by_unit = fit.data, _spread(drawn[name], n).reshape(n, -1).astype(float)
    matrix = design_of(fit, name).matrix(data.units, data.n_units)
    linear = np.log(by_unit) if effects_of(fit)[name]["link"] == "log" else by_unit
    linear = np.broadcast_to(linear, (n, data.n_units))
    return np.linalg.lstsq(np.column_stack([np.ones(data.n_units), matrix]), linear.T)[0].T


def treated_values(
    fit: Fit, name: str, n: int, matrix: np.ndarray, label: Mapping[str, Any]
) -> np.ndarray:
    """Return a parameter, before any random effect,
    for `n` draws and each row of a design matrix.
    """
    coefficients = _coefficients(fit, name, n)
    linear = coefficients[:, :1] + coefficients[:, 1:] @ matrix.T
    if effects_of(fit)[name]["link"] == "log":
        return np.exp(linear)
    if not effects_of(fit)[name].get("signed") and np.mean(linear <= 0) > 0.01:
        raise JaxpopError(
            f"The effects make {name!r} negative for "
            f"{listing(f'{k}={v}' for k, v in label.items())}, which the trial did not hold. Fit "
            "again with link='log'."
        )
    return linear
