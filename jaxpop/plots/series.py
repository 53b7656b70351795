"""Counts, paths and predictions over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxpop.base.errors import JaxpopError, require_choice
from jaxpop.data.counts import Counts
from jaxpop.plots.style import BLUE, GREY, ORANGE, colour, legend_above, one_axes, panels, text

_MOST_PANELS = 30


def _variable(data: Counts, name: str | None) -> str:
    name = name or next(iter(data.values))
    require_choice("variable", name, data.values)
    return name


def band(
    ax: Axes, times: Any, low: Any, middle: Any, high: Any, shade: str, label: str, style: str = "-"
) -> None:
    ax.fill_between(times, low, high, color=shade, alpha=0.25, linewidth=0)
    ax.plot(times, middle, style, color=shade, label=label)


def counts(
    data: Counts, name: str | None = None, by: str | None = None, ax: Axes | None = None
) -> Axes:
    """Each unit's series, coloured by the unit column `by`."""
    name = _variable(data, name)
    require_choice("unit column", by, [None, *data.units])
    ax = one_axes(ax, "Time", name)
    levels, groups = np.unique(
        data.units[by] if by else np.zeros(data.n_units), return_inverse=True
    )
    for unit, group in enumerate(groups):
        seen = ~np.isnan(data.values[name][unit])
        label = text(f"{by} {levels[group]}") if by and unit == np.argmax(groups == group) else None
        marker = "os^Dv<"[group % 6] if seen.sum() < 60 else ""
        line = data.times[unit, seen], data.values[name][unit, seen]
        ax.plot(
            *line,
            marker=marker,
            markersize=3,
            linewidth=1,
            color=colour(group),
            alpha=0.8,
            label=label,
        )
    if by:
        legend_above(ax)
    return ax


def paths(ensemble: Any, name: str, ax: Axes | None = None, n_shown: int = 10) -> Axes:
    """The median and 90% band of a simulated state, with a few of its paths."""
    require_choice("state", name, ensemble.states)
    table = np.asarray(ensemble.states[name])
    if table.ndim > 2:
        raise JaxpopError(
            f"{name!r} is an array, and this plot is of one number. Give the element or the total "
            "a state of its own, and plot that."
        )
    ax = one_axes(ax, "Time", name)
    ax.plot(ensemble.times, table[:n_shown].T, color=GREY, linewidth=0.5, alpha=0.6)
    low, middle, high = np.nanquantile(table, [0.05, 0.5, 0.95], axis=0)
    band(ax, ensemble.times, low, middle, high, BLUE, "Median and 90% of paths")
    legend_above(ax)
    return ax


def predictive(
    prediction: Any, name: str | None = None, units: Sequence[int] | None = None, axes: Any = None
) -> np.ndarray:
    """Predictive bands against the counts, with a panel for each unit (the first 30 by default)."""
    data = prediction.data
    name = _variable(data, name)
    units = range(min(data.n_units, _MOST_PANELS)) if units is None else units
    axes = panels(axes, len(units), 3, 1.7, sharey=True)
    low, middle, high = prediction.interval(name, 0.95)
    for k, (ax, unit) in enumerate(zip(axes, units, strict=True)):
        one_axes(ax, "Time" if k >= len(units) - 3 else "", name if k % 3 == 0 else "")
        band(
            ax,
            prediction.times[unit],
            low[unit],
            middle[unit],
            high[unit],
            BLUE,
            "Median and 95% band",
        )
        size = 5 if data.lengths[unit] < 60 else 2
        ax.plot(
            data.times[unit],
            data.values[name][unit],
            "x",
            color="black",
            markersize=size,
            label="Counted",
        )
        if data.n_units > 1:
            ax.set_title(text(data.label(unit)), fontsize=8)
    axes[0].legend(fontsize=7 if len(units) > 1 else "small", frameon=False, loc="upper left")
    return axes


def smoothing(smoothed: Any, name: str, ax: Axes | None = None) -> Axes:
    """Filtering against smoothing means, each with its 95% band."""
    ax = one_axes(ax, "Time", name)
    for label, states, shade, style in (
        ("Filtering", smoothed.filtering, ORANGE, "--"),
        ("Smoothing", smoothed.smoothing, BLUE, "-"),
    ):
        low, high = states.quantile(name, [0.025, 0.975])
        band(
            ax,
            states.times,
            low,
            states.mean(name),
            high,
            shade,
            f"{label} mean and 95% band",
            style,
        )
    legend_above(ax)
    return ax


def marginal(
    smoothed: Any, name: str, time: float, kind: str = "density", ax: Axes | None = None
) -> Axes:
    """The filtering and smoothing "density" or "mass" of a state at one time."""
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
    """The `ess` of one filter or smoother at each count."""
    ax = one_axes(ax, "Time", "Effective sample size")
    ax.semilogy(
        data.times[0],
        np.maximum(np.reshape(ess, (-1, data.times.shape[1])).T, 1),
        color=BLUE,
        linewidth=1,
    )
    return ax


def spectrum(data: Counts, name: str | None = None, axes: Any = None) -> np.ndarray:
    """The smoothed periodogram and the autocorrelation of the first unit's evenly spaced counts."""
    from scipy import signal

    values, gap = data.values[_variable(data, name)][0], data.times[0, 1] - data.times[0, 0]
    axes = panels(axes, 2, height=2.8)
    frequencies, power = signal.periodogram(values, 1 / gap, detrend="linear")
    power = np.convolve(np.pad(power[1:], 2, "reflect"), np.array([1, 2, 3, 2, 1]) / 9, "valid")
    one_axes(axes[0], "Cycles per unit of time", "Power").semilogy(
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
