"""The treatments that a fit can be asked about.

A simulation answers any question. Where the model has no term for a column, its answer is "no
difference, for certain", which is the model's assumption and not a finding. Such questions are
refused here.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.errors import JaxpopError, listing
from jaxpop.data.names import find_name
from jaxpop.model.design import Design
from jaxpop.model.model import Model
from jaxpop.results.draws import design_of, effects_of
from jaxpop.results.fit import Fit

Treatment = Mapping[str, Any]


def _population_parameters(model: Model) -> tuple[str, ...]:
    """Return those that move or start the population,
    as against those that only blur its counts.
    """
    return model.replace(observe=lambda x, p: dict.fromkeys(model.observed, 0.0)).parameters


def population_designs(model: Model, fit: Fit) -> dict[str, Design]:
    """Return the design of each parameter whose effects can change the population."""
    acting = _population_parameters(model)
    return {name: design_of(fit, name) for name in effects_of(fit) if name in acting}


def _widened_formula(fit: Fit, designs: Mapping[str, Design], column: str) -> str:
    """Return the fit's formulas with one more column, since a new formula would replace the old."""
    fitted = [effects_of(fit)[name]["formula"].strip().removeprefix("~") for name in designs]
    term = column if column.isidentifier() else f"`{column}`"
    return " + ".join(
        [*dict.fromkeys(f.strip() for f in fitted if f.strip() not in ("", "1")), term]
    )


def _require_known_effect(fit: Fit, designs: Mapping[str, Design], column: str, value: Any) -> None:
    using = [each for each in designs.values() if column in each.levels or column in each.centres]
    if not using:
        raise JaxpopError(
            f"{column!r} is in no formula of a parameter that moves the population, so this fit "
            "assumes that it has no effect, and cannot measure one. Add it to a jp.Effects "
            f"formula (--effects {_widened_formula(fit, designs, column)!r}), and fit again."
        )
    if any(column in each.centres for each in using):
        tried = fit.data.units[column]
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = np.nan
        if not np.isfinite(number):
            raise JaxpopError(f"{column!r} has a slope, so it needs a number, not {value!r}.")
        if not tried.min() <= number <= tried.max():
            warn(
                Code.BEYOND_THE_TRIAL(
                    column=column, least=tried.min(), most=tried.max(), value=number
                )
            )


def treatments_of(
    fit: Fit, designs: Mapping[str, Design], by: str | Sequence[str] | Sequence[Treatment]
) -> list[dict[str, Any]]:
    """Return the treatments that `by` names.

    `Design.treated` refuses an unknown level of a factor.
    """
    units = fit.data.units
    entries: list[Any] = [by] if isinstance(by, str | Mapping) else list(by)
    if all(isinstance(entry, str) for entry in entries):
        columns = [find_name(name, units, "unit column") for name in entries]
        cells = sorted(set(zip(*(units[name].tolist() for name in columns), strict=True))) or [()]
        treatments = [dict(zip(columns, levels, strict=True)) for levels in cells]
    elif all(isinstance(entry, Mapping) for entry in entries):
        treatments = [
            {find_name(k, units, "unit column"): v for k, v in each.items()} for each in entries
        ]
    else:
        raise JaxpopError(
            f"by must list either columns ({listing(units)}) or treatments such as "
            "[{'Dose': 2.5}]."
        )
    for treatment in treatments:
        for column, value in treatment.items():
            _require_known_effect(fit, designs, column, value)
    return treatments
