"""Slices and profiles of the likelihood."""

import dataclasses
from collections.abc import Callable, Mapping
from inspect import signature
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpop.comparisons.profile_cutoff import local_quadratic, needed_fall
from jaxpop.core import deadline
from jaxpop.core.calls import call_began, entry_point
from jaxpop.core.codes import Code
from jaxpop.core.errors import JaxpopError, listing, require_choice, require_whole
from jaxpop.data.counts import Counts
from jaxpop.inference.recipes.maximize import maximize
from jaxpop.inference.runner import require_time_limit
from jaxpop.likelihoods.particle.particle_filter import particle_filter
from jaxpop.model.binding import bind, bind_box
from jaxpop.model.covariate import as_known
from jaxpop.model.model import Model
from jaxpop.priors.space import is_number
from jaxpop.results.maximum import Maximum


@entry_point
def likelihood_slice(
    key: jax.Array,
    model: Model,
    params: Mapping[str, Any],
    data: Counts,
    values: Mapping[str, Any],
    n_particles: int = 1000,
    *,
    proposal: str = "auto",
    n_replicates: int = 3,
) -> pd.DataFrame:
    """Return the log-likelihood as each parameter in `values` moves alone, with the rest at
    `params`.
    """
    by_unit = {(getattr(data, "n_units", 1),), (1, getattr(data, "n_units", 1))}
    model = bind(model, params, data, lambda shapes: {*shapes.values()} <= by_unit)
    model.require_names(params, "params")
    params = model.elements(
        {k: np.asarray(v) for k, v in params.items() if not as_known(v)}, "params"
    )
    for name in values:
        require_choice("parameter", name, params)
    table = pd.DataFrame(
        [(name, float(v)) for name in values for v in np.ravel(values[name])],
        columns=["parameter", "value"],
    )
    moved, column = table[["parameter"]].to_numpy(), table[["value"]].to_numpy()
    shape = len(table), data.n_units
    for name, value in params.items():
        if np.shape(value) not in ((), shape[1:], (1, shape[1])):
            raise JaxpopError(f"params[{name!r}] must be one number, or one for each unit.")
    batch = {
        name: np.broadcast_to(np.where(moved == name, column, value), shape)
        for name, value in params.items()
    }
    run = particle_filter(
        key,
        model,
        batch,
        data,
        n_particles,
        proposal=proposal,
        n_replicates=n_replicates,
        summaries=False,
    )
    return table.assign(
        log_likelihood=np.asarray(run.log_likelihood), standard_error=np.asarray(run.standard_error)
    )


@dataclasses.dataclass(frozen=True, repr=False)
class Profile:
    """`points` holds the best search at each value, and `curve` the smooth through them.

    `interval` is None unless the curve falls below `cutoff` on both sides. `bounds` then holds
    whichever side it does fall on.
    """

    name: str
    points: pd.DataFrame
    curve: pd.DataFrame
    cutoff: float
    level: float
    bounds: tuple[float | None, float | None]

    @property
    def identified(self) -> bool:
        return None not in self.bounds

    @property
    def interval(self) -> tuple[float | None, float | None] | None:
        return self.bounds if self.identified else None

    @property
    def estimate(self) -> float | None:
        return (
            float(self.curve["value"][self.curve["log_likelihood"].idxmax()])
            if self.identified
            else None
        )

    def __repr__(self) -> str:
        low, high = self.bounds
        if self.identified:
            interval = f"{self.level:.0%} interval ({low:.4g}, {high:.4g})"
            return f"{self.name} = {self.estimate:.4g}, {interval}"
        shape = (
            "flat"
            if low is high
            else f"one-sided, with {self.name} "
            + (f"< {high:.4g}" if low is None else f"> {low:.4g}")
        )
        span = f"{self.curve['value'].min():.4g} to {self.curve['value'].max():.4g}"
        return f"{self.name} is not identified: from {span} the profile is {shape}."


def adjusted_profile(name: str, points: pd.DataFrame, level: float, span: float) -> Profile:
    """Fit a smooth through the points, and an interval that allows for their Monte Carlo error.

    The idea is that of Ionides, Bretó, Park, Smith and King (2017). Their cutoff takes the noise to
    be small and known, so ours comes from a bootstrap.
    """
    # Far down its flanks a profile says nothing about the interval, but would bend the smooth.
    drop = (points["log_likelihood"].max() - points["log_likelihood"]).to_numpy()
    near = np.flatnonzero(drop < 12)
    used = points.iloc[max(near[0] - 1, 0) : near[-1] + 2]
    used = used[np.isfinite(used["log_likelihood"])]
    if len(used) < 5:
        raise JaxpopError(
            f"Only {len(used)} values of {name} lie near the top of the profile. Repeat it with "
            f"five or more between {used['value'].min():g} and {used['value'].max():g}."
        )
    values, y = used["value"].to_numpy(float), used["log_likelihood"].to_numpy(float)
    # The smooth works on whichever scale spaces the values more evenly.
    logged = values[0] > 0 and np.std(np.diff(np.log(values))) / np.log(
        values[-1] / values[0]
    ) < np.std(np.diff(values)) / np.ptp(values)
    x = np.log(values) if logged else values
    n_near = int(np.clip(np.ceil(span * len(values)), 5, len(values)))
    grid = np.linspace(x[0], x[-1], 1000)
    smooth = local_quadratic(x, grid, n_near) @ y
    simulated = "standard_error" not in used or bool((used["standard_error"] != 0).any())
    cutoff = smooth.max() - needed_fall(x, y, n_near, level, simulated)
    curve = pd.DataFrame({"value": np.exp(grid) if logged else grid, "log_likelihood": smooth})
    inside = np.flatnonzero(smooth >= cutoff)
    low, high = (
        None if k in (0, len(grid) - 1) else float(curve["value"][k])
        for k in (inside[0], inside[-1])
    )
    return Profile(name, points, curve, float(cutoff), level, (low, high))


@entry_point
def profile(
    key: jax.Array,
    model: Model,
    box: Mapping[str, Any],
    data: Counts,
    name: str,
    values: Any,
    *,
    method: Callable[..., Maximum] = maximize,
    n_starts: int = 2,
    level: float = 0.95,
    span: float = 0.5,
    time_limit: float = np.inf,
    **options: Any,
) -> Profile:
    """Maximise over the other parameters at each of `values`, and find an interval for `name`.

    `method` takes `box` and the further `options`. It may also be `jp.if2` or
    `jp.gradient_ascent`. `span` is the share of the points that each piece of the smooth uses.

    After `time_limit` seconds, the values that are left are dropped, with a warning. They are taken
    in an order that covers the whole range first.
    """
    require_whole(n_starts=n_starts)
    require_time_limit(time_limit)
    others = {k: entry for k, entry in box.items() if k != name}
    model = bind_box(model, others, data, n_starts)
    require_choice("parameter", name, model.parameters)
    if name in model.traits.shapes:
        raise JaxpopError(
            f"{name!r} is an array, and a profile is of one number. Give that element a name of "
            "its own in the model."
        )
    grid = np.unique(np.asarray(values, float))
    if len(grid) < 5 or not np.isfinite(grid).all() or not 0 < level < 1:
        raise JaxpopError(
            "A profile needs five or more distinct finite values, and a level between 0 and 1."
        )
    if method is maximize and (unknown := options.keys() - signature(method).parameters.keys()):
        raise JaxpopError(
            f"jp.maximize takes no {listing(sorted(unknown))}. Leave that out, or name a method "
            "that does, as in method=jp.if2."
        )
    too_late = f"The time limit of {time_limit:g} s passed before five values had been searched."
    try:
        with deadline.within(time_limit - (deadline.now() - call_began())):
            if all(is_number(entry) or as_known(entry) for entry in others.values()):
                params = others | {name: grid[0]}  # with nothing to maximise
                table = likelihood_slice(key, model, params, data, {name: grid}, n_replicates=8)
                return adjusted_profile(name, table.drop(columns="parameter"), level, span)
            fixed = np.repeat(grid, n_starts)
            box = {**box, name: fixed[:, None]}
            found = method(key, model, box, data, n_starts=len(fixed), **options)
    except deadline.StoppedError:
        raise JaxpopError(f"{too_late} Raise time_limit.") from None
    ends = found.summary().sort_values("search #").assign(**{name: fixed})[found.extras["leads"]]
    points = ends.rename(columns={name: "value"}).drop(columns="search #").reset_index(drop=True)
    if found.warnings.has(Code.SETTINGS_LEFT) or found.warnings.has(Code.NO_MAXIMUM):
        points = points[np.isfinite(points["log_likelihood"])].reset_index(drop=True)
        if len(points) < 5:
            raise JaxpopError(f"{too_late} Raise time_limit.")
    return adjusted_profile(name, points, level, span)
