"""The result of a search for the maximum likelihood."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.core.errors import JaxpopError
from jaxpop.model.covariate import as_known
from jaxpop.results.fit import Fit
from jaxpop.results.standing import Standing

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
        """Return the best end point, with the fixed parameters, ready to simulate or filter.

        One with `Effects`, or fixed by unit, has the shape (1, units), as `jp.particle_filter`
        takes it.
        """
        best = self.diagnostics["best_start"]
        found = {name: trace[best, -1] for name, trace in self.draws.items()}
        arrays = self.settings.get("shapes", {})

        def value(name: str, entry: Any) -> Any:
            if name in self.unit_params:
                return np.array(self.unit_params[name][best], float)
            values = np.array(found.get(name, entry), float)
            return values if arrays.get(name) else float(values.ravel()[0])

        return {name: as_known(entry) or value(name, entry) for name, entry in self.priors.items()}

    def estimates(self) -> "pd.DataFrame":
        """Tabulate each parameter or effect, its standard error and 95% interval, for a result of
        `jp.maximize`.

        "status" is "ok", "not unique", "on a boundary", "on a step" or "not identified". Only the
        first two have an error.
        """
        import pandas as pd

        self._require_estimates()
        if "estimate_errors" not in self.extras:
            raise JaxpopError(
                f"A search by {self.method} has no standard errors. Use jp.maximize, or jp.profile."
            )
        best, (low, high) = self.diagnostics["best_start"], self.extras["estimate_intervals"].T
        rows = [(*name, trace[best, -1]) for name, trace in self.columns().items()]
        # Any further columns are of fixed values that differ by search.
        table = pd.DataFrame(rows[: len(low)], columns=["parameter", "term", "estimate"])
        errors, states = self.extras["estimate_errors"], self.extras["estimate_states"]
        return table.assign(se=errors, low=low, high=high, status=states)

    @property
    def params_se(self) -> dict[str, Any]:
        """Return the standard error of each of `params`, in the same shape, for a result of
        `jp.maximize`.

        It is 0 for a fixed parameter, and NaN for one on a boundary or not identified.
        """
        errors = self.estimates().set_index("parameter")["se"]

        def error(name: str, value: Any) -> Any:
            if f"unit_errors_{name}" in self.extras:
                return self.extras[f"unit_errors_{name}"][None]
            if name in self.terms:
                return self.extras[f"element_errors_{name}"]
            return float(errors[name]) if name in errors else 0.0 if as_known(value) else 0 * value

        return {name: error(name, value) for name, value in self.params.items()}

    @property
    def log_likelihood(self) -> float:
        """Return the log-likelihood, scored afresh at `params`, so that picking the best start does
        not inflate it.
        """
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
        ends = {" ".join(name).strip(): trace[:, -1] for name, trace in self.columns().items()}
        table = pd.DataFrame(scores | ends)
        figures, best = ["log_likelihood", "standard_error"], self.diagnostics["best_start"]
        table = table.astype(dict.fromkeys(figures, float))
        table.loc[best, figures] = self.log_likelihood, self.standard_error
        others = table.drop(index=best).sort_values("log_likelihood", ascending=False)
        return table.loc[[best, *others.index]].rename_axis("search #").reset_index()

    def summary(self) -> "pd.DataFrame":
        """Tabulate each start's end point, score and status.

        The first row is `params`, scored afresh.
        """
        return self._summary.copy()

    def _table(self) -> "pd.DataFrame":
        return self.estimates() if "estimate_errors" in self.extras else self.summary()

    def _heading(self) -> list[str]:
        score = f"{self.log_likelihood:.2f} (s.e. {self.standard_error:.2f})"
        if self.standing is Standing.UNFINISHED:
            return [f"Unfinished search: the best log-likelihood so far is {score}"]
        if "route" in self.diagnostics:
            return [f"Maximum: log-likelihood {score}", self.diagnostics["route"]]
        point = ", ".join(
            f"{name} = {', '.join(f'{each:.5g}' for each in np.ravel(value))}"
            + " by unit" * (name in self.unit_params)
            for name, value in self.params.items()
            if not as_known(value)
        )
        lines = [f"Maximum by {self.method}: log-likelihood {score} at {point}"]
        if self.standard_error and self._summary["log_likelihood"].max() > self.log_likelihood:
            lines.append(
                "The first search was chosen, and then scored again by more filters. The other "
                "scores are noisier, so one may stand higher by chance."
            )
        return lines
