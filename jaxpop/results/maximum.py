"""The result of a search for the maximum likelihood."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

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
    def params(self) -> dict[str, Any]:
        """The best end point, with the fixed parameters, ready to simulate or filter.

        One that was fixed by unit has the shape (1, units), as in a box or `jp.particle_filter`.
        """
        best = self.diagnostics["best_start"]
        found = {name: trace[best, -1] for name, trace in self.draws.items()}
        return {
            name: np.array(self.unit_params[name][best], float)
            if name in self.unit_params
            else float(np.ravel(found.get(name, fixed))[0])
            for name, fixed in self.priors.items()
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
        figures, best = ["log_likelihood", "standard_error"], self.diagnostics["best_start"]
        table = table.astype(dict.fromkeys(figures, float))
        table.loc[best, figures] = self.log_likelihood, self.standard_error
        others = table.drop(index=best).sort_values("log_likelihood", ascending=False)
        return table.loc[[best, *others.index]].rename_axis("search #").reset_index()

    def summary(self) -> "pd.DataFrame":
        """Each start's end point, score and status. The first row is `params`, scored afresh."""
        return self._summary.copy()

    def _heading(self) -> list[str]:
        point = ", ".join(
            f"{name} = {', '.join(f'{each:.5g}' for each in np.ravel(value))}"
            + " by unit" * (name in self.unit_params)
            for name, value in self.params.items()
        )
        score = f"{self.log_likelihood:.2f} (s.e. {self.standard_error:.2f})"
        lines = [f"Maximum by {self.method}: log-likelihood {score} at {point}"]
        if self.standard_error and self._summary["log_likelihood"].max() > self.log_likelihood:
            lines.append(
                "The first search was chosen, and then scored again by more filters. The other "
                "scores are noisier, so one may stand higher by chance."
            )
        return lines
