"""Reading parameter values back out of a fit, which may have come from a file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpop.base.devices import float_type
from jaxpop.base.errors import JaxpopError, listing, require_whole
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


def params_of(model: Model, fit: Fit, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Each parameter at the chosen draws, with the shape (draws, units)."""
    if not isinstance(fit, Fit) or not isinstance(model, Model):
        raise JaxpopError("Give the model, and then a fit of it.")
    model.require_names(fit.priors, "fit.priors")
    tables: dict[str, Any] = dict(fit.params) if isinstance(fit, Maximum) else dict(fit.priors)
    for name in tables.keys() & fit.draws.keys() if not isinstance(fit, Maximum) else ():
        table = pooled(fit.unit_params.get(name, fit.draws[name]), rows)
        tables[name] = table.reshape(len(rows), -1)
    shape = len(rows), fit.data.n_units
    return {
        name: np.broadcast_to(table, shape).astype(float_type()) for name, table in tables.items()
    }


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
