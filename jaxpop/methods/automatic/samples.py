"""What a route hands back: draws, with all that is known of how far to trust them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jaxpop.methods.automatic.targets import Target

_FARTHEST_CHANGE = 4  # in robust sds below the median, which is also where a dead filter counts


class Gap(NamedTuple):
    """How far an approximate posterior is from the exact one, where that is furthest."""

    parameter: str
    shift: float  # of the exact mean from the approximate one, in sds
    error: float  # the Monte Carlo error of that
    sd_ratio: float = np.nan  # approximate over exact, for the parameter where it is furthest

    def __str__(self) -> str:
        side = "low" if self.shift > 0 else "high"
        size = f"{abs(self.shift):.2f} sd too {side} (s.e. {self.error:.2f})"
        if abs(self.shift) > 3 and np.isnan(self.sd_ratio):
            size = f"over 3 sd too {side}"  # a first-order estimate says no more than that
        return f"{self.parameter!r} {size}"

    def record(self) -> dict[str, Any]:
        figures = {"shift": self.shift, "shift_se": self.error, "sd_ratio": self.sd_ratio}
        known = {name: float(value) for name, value in figures.items() if np.isfinite(value)}
        return {f"gap_{name}": value for name, value in (known | {"in": self.parameter}).items()}


@dataclasses.dataclass(frozen=True)
class Sample:
    target: Target  # the likelihood that the fit is to name
    u: np.ndarray  # (chains, draws, coordinates)
    route: str  # what was done, in words
    ess: float
    is_finished: bool
    is_resampled: bool = False
    evidence: tuple[float, float] | None = None  # the log evidence, and its standard error
    states: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    sample_stats: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    diagnostics: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    troubles: Sequence[str] = ()
    modes: Mapping[str, np.ndarray] | None = None
    gap: Gap | None = None
    #: Why no exact answer could be had, if that was not for want of time.
    obstacle: str = ""

    @property
    def draws(self) -> np.ndarray:
        return self.u.reshape(-1, self.u.shape[-1])

    def but(self, **changes: Any) -> "Sample":
        return dataclasses.replace(self, **changes)

    def after(self, rough: "Sample | None") -> "Sample":
        """With the gap of the approximate sample that led to it."""
        return self if rough is None else self.but(gap=gap_between(rough, self))


def gap_between(rough: Sample, exact: Sample) -> Gap:
    before, after = (
        np.array(list(each.target.columns(each.draws).values())) for each in (rough, exact)
    )
    sds = np.maximum(after.std(axis=1), 1e-300)
    shifts, ratios = (after.mean(axis=1) - before.mean(axis=1)) / sds, before.std(axis=1) / sds
    worst, names = np.abs(shifts).argmax(), list(exact.target.columns(exact.draws[:1]))
    ratio = ratios[np.argmax(np.maximum(ratios, 1 / np.maximum(ratios, 1e-300)))]
    return Gap(names[worst], shifts[worst], np.sqrt(1 / rough.ess + 1 / exact.ess), ratio)


def gap_from_changes(rough: Sample, points: np.ndarray, changes: np.ndarray) -> Gap | None:
    """To first order, from the exact log-likelihood less the approximate one at some points."""
    is_finite = np.isfinite(changes)
    if is_finite.sum() < max(8, len(changes) / 2):
        return None
    scatter = stats.median_abs_deviation(changes[is_finite], scale="normal")
    changes = np.fmax(changes, np.median(changes[is_finite]) - _FARTHEST_CHANGE * scatter)
    usable, at_draws = np.isfinite(changes), rough.target.columns(rough.draws)
    lines = {
        name: stats.linregress(values / at_draws[name].std(), changes[usable])
        for name, values in rough.target.columns(points[usable]).items()
        if np.ptp(values) > 0 and np.ptp(at_draws[name]) > 0
    }
    name = max(lines, key=lambda name: abs(lines[name].slope), default=None)
    return None if name is None else Gap(name, lines[name].slope, lines[name].stderr)
