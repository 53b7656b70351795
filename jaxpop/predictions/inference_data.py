"""`jp.to_arviz`: a fit in memory, with the groups that ArviZ's plots need."""

import contextlib
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxpop.core.calls import entry_point
from jaxpop.core.errors import JaxpopError
from jaxpop.data.slots import plain_series
from jaxpop.model.model import Model
from jaxpop.predictions.predictive import replicate_counts
from jaxpop.random.streams import Stream
from jaxpop.results.draws import fitted_model, params_of
from jaxpop.results.fit import Fit
from jaxpop.results.maximum import Maximum
from jaxpop.results.netcdf import encode_name

_FOR_ARVIZ = ("posterior", "sample_stats", "log_likelihood")


@entry_point
def to_arviz(key: jax.Array, model: Model, fit: Fit) -> Any:
    """Make a posterior sample for ArviZ, with counts simulated from every draw.

    It holds `posterior`, `sample_stats`, `observed_data`, `posterior_predictive` and, where the fit
    kept it, each unit's `log_likelihood`. Each series of counts lies along one dimension, such as
    `count_row`, with the coordinates `count_unit` and `count_time`. Only the counts that were
    scored are there, so there are no gaps, bounds or counts that the model starts from.

    Returns:
        An `InferenceData` if ArviZ 0.x is installed, and otherwise the `xarray.DataTree` that
        ArviZ 1 takes.
    """
    model = fitted_model(model, fit)
    if isinstance(fit, Maximum):
        raise JaxpopError("A search for the maximum has no posterior draws. Use jp.fit.")
    data, sample = fit.data, next(iter(fit.draws.values())).shape[:2]
    p = params_of(model, fit, np.arange(np.prod(sample)))
    simulated, drawn = replicate_counts(Stream.from_key(key), model, p, data)
    assert simulated.scored is not None
    observed, predicted = xr.Dataset(), xr.Dataset()
    for series in plain_series(data.values):
        unit, visit = np.nonzero(~np.isnan(simulated.scored[series]))
        name = encode_name(series)
        row = f"{name}_row"
        places = {
            row: np.arange(len(unit)),
            f"{name}_unit": (row, [data.label(each) for each in unit]),
            f"{name}_time": (row, data.times[unit, visit]),
        }
        seen, counts = (
            data.values[series][unit, visit],
            np.asarray(drawn[series], float)[:, unit, visit],
        )
        # ArviZ tells a law of counts from a density by the type. A failed path leaves a NaN.
        is_whole = np.all(seen % 1 == 0) and np.all(counts % 1 == 0) and np.all(counts < 2**53)
        seen, counts = (table.astype(int if is_whole else float) for table in (seen, counts))
        observed[name] = xr.DataArray(seen, places, row)
        draws = {"chain": np.arange(sample[0]), "draw": np.arange(sample[1])}
        predicted[name] = xr.DataArray(counts.reshape(*sample, -1), draws | places, (*draws, row))
    saved = fit._tree()
    groups: dict[str, Any] = {
        name: saved[name].to_dataset() for name in _FOR_ARVIZ if name in saved.children
    }
    groups |= {"observed_data": observed, "posterior_predictive": predicted}
    with contextlib.suppress(ImportError):
        import arviz

        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
