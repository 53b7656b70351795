"""The result of a search for the maximum likelihood."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np

from jaxpop.results.fit import Fit

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Maximum(Fit):
    """The result of a search for the maximum likelihood.

    `draws[name]` holds each start's trace, with the shape (starts, iterations + 1).
    """

    _is_sample = False

    @property
    def params(self) -> dict[str, float]:
        """The best end point, with the fixed parameters, ready to simulate or filter."""
        found = {
            name: trace[self.diagnostics["best_start"], -1] for name, trace in self.draws.items()
        }
        return {
            name: float(np.ravel(found.get(name, fixed))[0]) for name, fixed in self.priors.items()
        }

    @property
    def log_likelihood(self) -> float:
        """Scored afresh at `params`, so that picking the best start does not inflate it."""
        return self.diagnostics["log_likelihood"]

    @property
    def standard_error(self) -> float:
        return self.diagnostics["standard_error"]

    @functools.cached_property
    def _summary(self) -> "pd.DataFrame":
        import pandas as pd

        scores = {
            name: self.extras[name] for name in ("log_likelihood", "standard_error", "status")
        }
        table = pd.DataFrame(scores | {name: trace[:, -1] for name, trace in self.draws.items()})
        return (
            table.sort_values("log_likelihood", ascending=False)
            .rename_axis("search #")
            .reset_index()
        )

    def summary(self) -> "pd.DataFrame":
        """Each start's end point, score and status, best first."""
        return self._summary.copy()

    def _heading(self) -> list[str]:
        point = ", ".join(f"{name} = {value:.5g}" for name, value in self.params.items())
        score = f"{self.log_likelihood:.2f} (s.e. {self.standard_error:.2f})"
        return [f"Maximum by {self.method}: log-likelihood {score} at {point}"]
