"""Weighted samples of the state over time, and their summaries."""

import dataclasses
from typing import Any

import numpy as np

from jaxpop.base.errors import JaxpopError, require_choice


@dataclasses.dataclass(frozen=True, repr=False)
class WeightedStates:
    """`states[name]` and `weights` have the shape (times, particles). Weights sum to 1."""

    times: np.ndarray
    states: dict[str, np.ndarray]
    weights: np.ndarray

    def _values(self, name: str) -> np.ndarray:
        require_choice("state", name, self.states)
        if self.states[name].ndim > 2:
            raise JaxpopError(
                f"{name!r} is an array, and these summaries are of one number. Give the element "
                f"a state of its own, or weigh .states[{name!r}] by .weights yourself."
            )
        return np.where(self.weights > 0, self.states[name], 0).astype(float)

    def _at(self, name: str, time: float) -> tuple[np.ndarray, np.ndarray]:
        index = np.abs(self.times - time).argmin()
        if not np.isclose(self.times[index], time, rtol=1e-9):
            raise JaxpopError(
                f"There is no count at time {time:g}. The nearest is {self.times[index]:g}."
            )
        kept = self.weights[index] > 0
        return self._values(name)[index, kept], self.weights[index, kept]

    def mean(self, name: str) -> np.ndarray:
        return np.sum(self.weights * self._values(name), axis=1)

    def sd(self, name: str) -> np.ndarray:
        gaps = self._values(name) - self.mean(name)[:, None]
        return np.sqrt(np.sum(self.weights * gaps**2, axis=1))

    def quantile(self, name: str, q: Any) -> np.ndarray:
        """One series for each of the probabilities `q`."""
        return np.quantile(
            self._values(name), q, axis=1, weights=self.weights, method="inverted_cdf"
        )

    def mass(self, name: str, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The distinct values at one time, and the probability of each."""
        values, weights = self._at(name, time)
        distinct, which = np.unique(values, return_inverse=True)
        return distinct, np.bincount(which, weights)

    def density(self, name: str, time: float) -> tuple[np.ndarray, np.ndarray]:
        """A grid, and a kernel density estimate on it."""
        from scipy.stats import gaussian_kde

        values, weights = self.mass(name, time)
        if len(values) < 2:
            raise JaxpopError(
                f"All particles agree on {name!r} at time {time:g}. Use mass instead."
            )
        margin = np.ptp(values) / 4
        grid = np.linspace(values[0] - margin, values[-1] + margin, 256)
        return grid, gaussian_kde(values, weights=weights)(grid)

    def __repr__(self) -> str:
        n_times, n = self.weights.shape
        return f"WeightedStates: {n} particles of {', '.join(self.states)} at {n_times} times"
