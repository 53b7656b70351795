"""Plots. Each draws on the `ax` or `axes` that it is given, or new ones, and returns them."""

from jaxpop.plots.diagnostics import calibration, closure, pairs, residuals, simulators, traces
from jaxpop.plots.estimates import (
    effects,
    extra_over_baseline,
    history,
    outcomes,
    posterior,
    profile,
    scenarios,
    slices,
)
from jaxpop.plots.series import (
    counts,
    effective_sizes,
    forecast,
    marginal,
    paths,
    predictive,
    smoothing,
    spectrum,
)

__all__ = [
    "calibration",
    "closure",
    "counts",
    "effective_sizes",
    "effects",
    "extra_over_baseline",
    "forecast",
    "history",
    "marginal",
    "outcomes",
    "pairs",
    "paths",
    "posterior",
    "predictive",
    "profile",
    "residuals",
    "scenarios",
    "simulators",
    "slices",
    "smoothing",
    "spectrum",
    "traces",
]
