"""Weighted samples of the state over time, and their summaries."""

import dataclasses
from typing import Any

import numpy as np

from jaxpop.core.elements import element_name, read_element
from jaxpop.core.errors import JaxpopError


@dataclasses.dataclass(frozen=True, repr=False)
class WeightedStates:
    """`states[name]` and `weights` have the shape (times, particles). Weights sum to 1.

    An array state's own axes come last, in its summaries too. A name such as "N[0]" is one element.
    """

    times: np.ndarray
    states: dict[str, np.ndarray]
    weights: np.ndarray

    def _values(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a state or one element of it, and weights of the same shape."""
        values = read_element(self.states, name, 2, "state")
        weights = np.broadcast_to(self.weights.T, values.T.shape).T
        return np.where(weights > 0, values, 0).astype(float), weights

    def _at(self, name: str, time: float) -> tuple[np.ndarray, np.ndarray]:
        index = np.abs(self.times - time).argmin()
        if not np.isclose(self.times[index], time, rtol=1e-9):
            raise JaxpopError(
                f"There is no count at time {time:g}. The nearest is {self.times[index]:g}."
            )
        kept = self.weights[index] > 0
        values = self._values(name)[0]
        if values.ndim > 2:
            first = element_name(name, (0,) * (values.ndim - 2))
            raise JaxpopError(f"{name!r} is an array. Name one element of it, as in {first!r}.")
        return values[index, kept], self.weights[index, kept]

    def mean(self, name: str) -> np.ndarray:
        return np.sum(np.multiply(*self._values(name)), axis=1)

    def sd(self, name: str) -> np.ndarray:
        values, weights = self._values(name)
        return np.sqrt(np.sum(weights * (values - self.mean(name)[:, None]) ** 2, axis=1))

    def quantile(self, name: str, q: Any) -> np.ndarray:
        """Return one series for each of the probabilities `q`."""
        values, weights = self._values(name)
        return np.quantile(values, q, axis=1, weights=weights, method="inverted_cdf")

    def mass(self, name: str, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct values at one time, and the probability of each."""
        values, weights = self._at(name, time)
        distinct, which = np.unique(values, return_inverse=True)
        return distinct, np.bincount(which, weights)

    def density(self, name: str, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a grid, and a kernel density estimate on it."""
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
