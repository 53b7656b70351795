"""Reading parameter values back out of a fit, which may have come from a file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpop.base.devices import float_type
from jaxpop.base.errors import JaxpopError, listing, require_whole
from jaxpop.model.binding import completed
from jaxpop.model.covariate import as_known
from jaxpop.model.design import Design
from jaxpop.model.model import Model
from jaxpop.priors.describe import describe
from jaxpop.results.fit import Fit
from jaxpop.results.maximum import Maximum


def spread_rows(fit: Fit, n: int) -> np.ndarray:
    """`n` draws spread evenly over the chains."""
    require_whole(n=n)
    chains, draws = next(iter(fit.draws.values())).shape[:2]
    return np.linspace(0, chains * draws - 1, n).round().astype(int)


def pooled(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return table.reshape(-1, *table.shape[2:])[rows]


def fitted_model(model: Model, fit: Fit) -> Model:
    """The model with the known columns and the array shapes that it had in this fit."""
    if not isinstance(fit, Fit) or not isinstance(model, Model):
        raise JaxpopError("Give the model, and then a fit of it.")
    known = {name: source for name, entry in fit.priors.items() if (source := as_known(entry))}
    shapes = {name: tuple(shape) for name, shape in fit.settings.get("shapes", {}).items()}
    return completed(model, known, shapes, "the fit")


def params_of(model: Model, fit: Fit, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Each number that the `fitted_model` takes, at the chosen draws, as (draws, units)."""
    model.require_names(fit.priors, "fit.priors")
    if isinstance(fit, Maximum):
        return by_draw_and_unit(model, fit, fit.params, {}, len(rows))
    names = fit.priors.keys() & fit.draws.keys()
    drawn = {name: pooled(fit.unit_params.get(name, fit.draws[name]), rows) for name in names}
    return by_draw_and_unit(model, fit, fit.priors, drawn, len(rows))


def by_draw_and_unit(
    model: Model, fit: Fit, fixed: Mapping[str, Any], drawn: Mapping[str, np.ndarray], n: int
) -> dict[str, np.ndarray]:
    """The `drawn` values, and the `fixed` ones for any parameter that has none."""
    others = {k: np.asarray(v) for k, v in fixed.items() if k not in drawn and not as_known(v)}
    tables = model.elements(others, "fit.priors")
    tables |= {k: v.reshape(n, -1) for k, v in model.elements(drawn, "fit.draws").items()}
    shape = n, fit.data.n_units
    return {k: np.broadcast_to(table, shape).astype(float_type()) for k, table in tables.items()}


def effects_of(fit: Fit) -> dict[str, dict[str, Any]]:
    """The arguments of each parameter's `Effects`."""
    return {
        k: prior["Effects"]
        for k, prior in describe(fit.priors).items()
        if isinstance(prior, dict) and "Effects" in prior
    }


def design_of(fit: Fit, name: str) -> Design:
    effects = effects_of(fit)[name]
    return Design.build(effects["formula"], fit.data.units, effects["reference"])


def treated_values(
    fit: Fit, name: str, rows: np.ndarray, matrix: np.ndarray, label: Mapping[str, Any]
) -> np.ndarray:
    """A parameter, before any random effect, for each draw and each row of a design matrix."""
    coefficients = pooled(fit.draws[name], rows)
    if isinstance(fit, Maximum):  # whose draws are the paths of its searches
        coefficients = np.tile(fit.draws[name][fit.diagnostics["best_start"], -1], (len(rows), 1))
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
