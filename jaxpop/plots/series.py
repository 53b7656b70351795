"""Counts, paths and predictions over time."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxpop.core.elements import as_elements, element_name, read_element, split_element
from jaxpop.core.errors import require_choice
from jaxpop.data.counts import Counts
from jaxpop.data.slots import BOUNDS, plain_series, series_of_variables, slot_of
from jaxpop.plots.style import BLUE, GREY, ORANGE, colour, legend_above, one_axes, panels, text
from jaxpop.plots.time_axis import name_times
from jaxpop.predictions.forecasts import AS_FITTED, Forecast

MOST_PANELS = 30
_BAR_WIDTH = 14  # in points, which is twice that of a count's cross
_HEADROOM = 1.1  # above the largest finite limit, so that an infinite one is seen to pass it
_DASHES = "-", "--", "-.", ":"


def _series(data: Counts, name: str | None) -> tuple[str, list[str]]:
    """Return a variable or an element, and the series that hold its counts or their repeats."""
    plain = plain_series(data.values)
    name = name or slot_of(plain[0]).variable
    variable, place = split_element(name)
    slots = {k: slot_of(k) for k in plain if slot_of(k).variable == variable}
    found = [k for k, slot in slots.items() if slot.place[len(slot.place) - len(place) :] == place]
    if name not in plain and not found:
        require_choice("variable", name, dict.fromkeys(slot_of(k).variable for k in plain))
    return name, [name] if name in plain else found


def _mark_counts(
    ax: Axes, data: Counts, series: list[str], unit: int, shade: str = "black"
) -> None:
    """Draw a cross for each count."""
    size = 5 if data.lengths[unit] < 60 else 2
    for number, name in enumerate(series):
        line = data.times[unit], data.values[name][unit]
        ax.plot(*line, "x", color=shade, markersize=size, label=None if number else "Counted")
        _mark_bounds(ax, data, name, unit, shade)


def _mark_bounds(ax: Axes, data: Counts, name: str, unit: int, shade: str) -> None:
    """Draw a hollow triangle at each bound, which points to where the count lies."""
    for bound in (each for each in BOUNDS if name + each in data.values):
        line = data.times[unit], data.values[name + bound][unit]
        ax.plot(*line, "^" if ">" in bound else "v", color=shade, markersize=5, fillstyle="none")


def _elements(table: np.ndarray, name: str, n_axes: int) -> dict[str, np.ndarray]:
    return as_elements({name: table}, {name: table.shape[n_axes:]})


def band(
    ax: Axes, times: Any, low: Any, middle: Any, high: Any, shade: str, label: str, style: str = "-"
) -> None:
    if np.isposinf(high).any():  # where paths ran away, the band runs off the top
        limits = np.array([low, middle, high])
        top = _HEADROOM * np.max(limits, where=np.isfinite(limits), initial=1)
        low, high = np.minimum(low, top), np.minimum(high, top)
        ax.set_ylim(top=top)
    if np.ptp(times) == 0:  # a band and a line would have no width
        ax.vlines(times[0], low[0], high[0], color=shade, alpha=0.25, linewidth=_BAR_WIDTH)
        ax.plot(times, middle, "_", color=shade, label=label, markersize=_BAR_WIDTH)
        return
    ax.fill_between(times, low, high, color=shade, alpha=0.25, linewidth=0)
    ax.plot(times, middle, style, color=shade, label=label)


def counts(
    data: Counts, name: str | None = None, by: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each unit's series, coloured by the unit column `by`.

    A hollow triangle marks a bound.
    """
    name, series = _series(data, name)
    require_choice("unit column", by, [None, *data.units])
    ax = name_times(one_axes(ax, "", data.naming.column(name)), data.naming)
    levels, groups = np.unique(
        data.units[by] if by else np.zeros(data.n_units), return_inverse=True
    )
    for (unit, group), each in itertools.product(enumerate(groups), series):
        seen = ~np.isnan(data.values[each][unit])
        is_first = unit == np.argmax(groups == group) and each == series[0]
        marker = "os^Dv<"[group % 6] if seen.sum() < 60 else ""
        line = data.times[unit, seen], data.values[each][unit, seen]
        ax.plot(
            *line,
            marker=marker,
            markersize=3,
            linewidth=1,
            color=colour(group),
            alpha=0.8,
            label=text(f"{by} {levels[group]}") if by and is_first else None,
        )
        _mark_bounds(ax, data, each, unit, colour(group))
    if by:
        legend_above(ax)
    return ax


def paths(ensemble: Any, name: str, ax: Axes | None = None, n_shown: int = 10) -> Axes:
    """Plot the median and 90% band of a simulated state, with a few of its paths.

    An array gets a band for each element, unless `name` picks one, as "N[0]" does. The band ends
    where the first path stopped, if any did.
    """
    if isinstance(ensemble, Forecast):
        return forecast(ensemble, name, [0], ax)[0]
    elements = _elements(read_element(ensemble.states, name, 2, "state"), name, 2)
    ax = one_axes(ax, "Time", name)
    for number, (element, table) in enumerate(elements.items()):
        if len(elements) == 1:
            ax.plot(ensemble.times, table[:n_shown].T, color=GREY, linewidth=0.5, alpha=0.6)
        label = "Median and 90% of paths" if len(elements) == 1 else text(element)
        low, middle, high = np.quantile(table, [0.05, 0.5, 0.95], axis=0)
        band(ax, ensemble.times, low, middle, high, colour(number), label)
    legend_above(ax)
    return ax


def _unit_panels(data: Counts, name: str, units: Sequence[int] | None, axes: Any) -> tuple:
    """Make a labelled panel for each unit, and those units."""
    units = range(min(data.n_units, MOST_PANELS)) if units is None else units
    is_own_grid = axes is None and len(units) > 3
    axes = panels(axes, len(units), 3, 1.7 if len(units) > 3 else 3.0, sharey=True)
    n_across = 2 if len(units) == 4 else 3
    for k, (ax, unit) in enumerate(zip(axes, units, strict=True)):
        one_axes(ax, "", data.naming.column(name) if k % n_across == 0 else "")
        name_times(ax, data.naming, titled=k >= len(units) - n_across)
        if data.n_units > 1:
            ax.set_title(text(data.label(unit)), fontsize=8, y=1)  # a given height needs no search
        if is_own_grid:  # whose ticks take most of its time to draw
            ax.locator_params(nbins=4)
    return axes, units


def _one_number(result: Any, name: str) -> str:
    """Return an array's first element, if it is named as a whole."""
    table = (result.states | result.observations).get(name)
    return name if table is None else element_name(name, (0,) * (table.ndim - 3))


def forecast(
    ahead: Forecast,
    name: str | None = None,
    units: Sequence[int] | None = None,
    axes: Any = None,
    threshold: float | None = None,
) -> np.ndarray:
    """Plot the median and 90% band of a count or a state in each scenario, after the counts."""
    data = ahead.data
    name = _one_number(ahead, name or slot_of(next(iter(data.values))).variable)
    is_counted = slot_of(name, ahead.observations).variable in ahead.observations
    axes, units = _unit_panels(data, name, units, axes)
    for number, (label, each) in enumerate({AS_FITTED: ahead, **ahead.scenarios}.items()):
        limits, shade = each.interval(name), colour(number)
        for ax, unit in zip(axes, units, strict=True):
            low, middle, high = limits[:, unit]
            band(ax, ahead.times, low, middle, high, shade, text(label), _DASHES[number % 4])
    for ax, unit in zip(axes, units, strict=True):
        if is_counted and series_of_variables(data.values, [split_element(name)[0]]):
            _mark_counts(ax, data, _series(data, name)[1], unit)
        if threshold is not None:
            ax.axhline(threshold, color=GREY, linewidth=0.8, linestyle=":", label="Threshold")
    style: dict[str, Any] = {"fontsize": 7 if len(units) > 1 else "small", "frameon": False}
    axes[0].legend(title="Median and 90% band", title_fontsize=style["fontsize"], **style)
    return axes


def predictive(
    prediction: Any, name: str | None = None, units: Sequence[int] | None = None, axes: Any = None
) -> np.ndarray:
    """Plot predictive bands against the counts, with a panel for each unit (the first 30 by
    default).
    """
    data = prediction.data
    name, series = _series(data, _one_number(prediction, _series(data, name)[0]))
    limits = prediction.interval(name, 0.95)
    axes, units = _unit_panels(data, name, units, axes)
    for ax, unit in zip(axes, units, strict=True):
        low, middle, high = limits[:, unit]
        band(ax, prediction.times[unit], low, middle, high, BLUE, "Median and 95% band")
        _mark_counts(ax, data, series, unit)
        if np.ptp(prediction.times[unit]) == 0:
            ax.set_xticks(prediction.times[unit, :1])
    axes[0].legend(fontsize=7 if len(units) > 1 else "small", frameon=False, loc="upper left")
    return axes


def smoothing(smoothed: Any, name: str, ax: Axes | None = None) -> Axes:
    """Plot filtering against smoothing means with 95% bands. An array shows its smoothing alone."""
    ax = one_axes(ax, "Time", name)
    elements = _elements(smoothed.smoothing.mean(name), name, 1)
    curves = [(k, text(k), smoothed.smoothing, colour(n), "-") for n, k in enumerate(elements)]
    if name in elements:
        curves = [
            (name, "Filtering mean and 95% band", smoothed.filtering, ORANGE, "--"),
            (name, "Smoothing mean and 95% band", smoothed.smoothing, BLUE, "-"),
        ]
    for element, label, states, shade, style in curves:
        low, high = states.quantile(element, [0.025, 0.975])
        band(ax, states.times, low, states.mean(element), high, shade, label, style)
    legend_above(ax)
    return ax


def marginal(
    smoothed: Any, name: str, time: float, kind: str = "density", ax: Axes | None = None
) -> Axes:
    """Plot the filtering and smoothing "density" or "mass" of a state at one time."""
    require_choice("kind", kind, ("density", "mass"))
    ax = one_axes(ax, f"{name} at time {time:g}", "Density" if kind == "density" else "Probability")
    for label, states, shade, style in (
        ("Filtering", smoothed.filtering, ORANGE, "--"),
        ("Smoothing", smoothed.smoothing, BLUE, "-"),
    ):
        drawn = "default" if kind == "density" else "steps-mid"
        ax.plot(
            *getattr(states, kind)(name, time), style, drawstyle=drawn, color=shade, label=label
        )
    legend_above(ax)
    return ax


def effective_sizes(data: Counts, ess: Any, ax: Axes | None = None) -> Axes:
    """Plot the `ess` of one filter or smoother at each count."""
    ax = name_times(one_axes(ax, "", "Effective sample size"), data.naming)
    ax.semilogy(
        data.times[0],
        np.maximum(np.reshape(ess, (-1, data.times.shape[1])).T, 1),
        color=BLUE,
        linewidth=1,
    )
    return ax


def spectrum(data: Counts, name: str | None = None, axes: Any = None) -> np.ndarray:
    """Plot the smoothed periodogram and the autocorrelation of the first unit's evenly spaced
    counts.
    """
    from scipy import signal

    values, gap = data.values[_series(data, name)[1][0]][0], data.times[0, 1] - data.times[0, 0]
    axes = panels(axes, 2, height=2.8)
    frequencies, power = signal.periodogram(values, 1 / gap, detrend="linear")
    power = np.convolve(np.pad(power[1:], 2, "reflect"), np.array([1, 2, 3, 2, 1]) / 9, "valid")
    one_axes(axes[0], f"Cycles per {data.naming.one_time_unit}", "Power").semilogy(
        frequencies[1:], power, color=BLUE
    )
    axes[0].set_title(
        f"Strongest period: {1 / frequencies[1 + power.argmax()]:.3g}", fontsize="medium"
    )
    centred = values - values.mean()
    lags = signal.correlate(centred, centred)[len(values) - 1 :][: len(values) // 6] / np.sum(
        centred**2
    )
    one_axes(axes[1], "Lag", "Autocorrelation").vlines(
        gap * np.arange(len(lags)), 0, lags, color=BLUE
    )
    return axes
