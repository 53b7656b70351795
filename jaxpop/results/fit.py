"""A posterior sample: the result type of every fitting method."""

import dataclasses
import functools
import importlib.metadata
import os
import platform
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxpop.core.codes import SAMPLER, Code
from jaxpop.core.elements import Shape, split_element
from jaxpop.core.errors import JaxpopError
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.kind import LikelihoodKind
from jaxpop.results.approximations import approximation_notes
from jaxpop.results.diagnostics import divergence_cautions, mixing_cautions, summary_table
from jaxpop.results.followed_plan import FollowedPlan
from jaxpop.results.sensitivity import sensitivity_notes, sensitivity_table
from jaxpop.results.standing import Standing
from jaxpop.results.warnings import Warnings

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from jaxpop.model.model import Model

Arrays = dict[str, np.ndarray]


def short_number(value: float) -> str:
    """Write four digits, or two decimals for a number as large as a log-likelihood can be."""
    return f"{value:.2f}".removesuffix(".00") if 100 <= abs(value) < 1e7 else f"{value:.4g}"


def columns_of(
    draws: Mapping[str, Any], terms: dict[str, list[str]]
) -> dict[tuple[str, str], np.ndarray]:
    return {
        (name, term): table[(slice(None), slice(None), *_place(table, number, term))]
        for name, table in draws.items()
        for number, term in enumerate(terms.get(name, [""]))
    }


def _place(table: np.ndarray, number: int, term: str) -> Shape:
    """Return the place of a term in one draw.

    The terms of a matrix are its indices, as in "[1,0]".
    """
    return split_element(f"matrix{term}")[1] if table.ndim > 3 else (number,) * (table.ndim - 2)


_version_of = functools.cache(importlib.metadata.version)


def _versions() -> dict[str, str]:
    names = ("jaxpop", "jax", "numpyro", "numpy")
    return {"python": platform.python_version(), **{k: _version_of(k) for k in names}}


def _empty() -> Any:
    return dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A posterior sample, with all that is needed to judge it and to repeat it.

    Attributes:
        draws: (chains, draws) for each parameter, or (chains, draws, terms) for `Effects`. An
            array has its own axes last.
        terms: the names along that last axis, or the indices of an array.
        unit_params: (chains, draws, units) for each parameter that varies by unit.
        states: (chains, draws, units, times) for each hidden state that the method sampled.
        sample_stats: (chains, draws, ...) for what the sampler recorded.
        extras: other arrays of the method, such as its history after each count.
        diagnostics: single figures, such as the number of divergences.
        warnings: everything that the fit warned of, under "sampler" or "model". The keys
            "approximation", "time", "evidence", "identification" and "priors" are there only if
            it warned of those. `warnings.cautions` holds the code and the figures of each.
        log_evidence: set, with `log_evidence_se`, by `fit`, `smc2`, `sis` and `sir`.
        likelihood: the kind of likelihood that the fit used, or None if that is not known.
        plan: the stages that the fit took, each with its verdict.

    To make one from another sampler's draws, use the `to_fit` of `jp.log_density`.
    """

    method: str
    data: Counts
    priors: dict[str, Any]
    settings: dict[str, Any]
    seed: list[int]
    draws: Arrays
    terms: dict[str, list[str]] = _empty()
    unit_params: Arrays = _empty()
    states: Arrays = _empty()
    sample_stats: Arrays = _empty()
    extras: Arrays = _empty()
    diagnostics: dict[str, Any] = _empty()
    warnings: Warnings = _empty()
    log_evidence: float | None = None
    log_evidence_se: float | None = None
    versions: dict[str, str] = dataclasses.field(default_factory=_versions)
    likelihood: LikelihoodKind | None = None
    plan: FollowedPlan = FollowedPlan()

    _is_sample: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.likelihood, LikelihoodKind | None):
            raise JaxpopError("likelihood must be that of a jp.log_density or of a fit, or None.")
        self._require_chains_of_draws()
        warnings = self.warnings
        if not isinstance(warnings, Warnings):
            warnings = Warnings.of_words(warnings)
        # A method gives its verdict under "sampler". Draws that come with none are judged here, so
        # that nobody's silence reads as convergence.
        if self._is_sample and self.draws and SAMPLER not in warnings:
            cautions = divergence_cautions(self.sample_stats, Code.SMALLER_STEP())
            cautions += mixing_cautions(self._summary, Code.RUN_LONGER())
            warnings = Warnings([*cautions, *warnings.cautions], [SAMPLER, *warnings])
        object.__setattr__(self, "warnings", warnings)

    def _require_chains_of_draws(self) -> None:
        shapes = {name: np.shape(table) for name, table in self.draws.items()}
        for name, shape in shapes.items():
            terms = (len(self.terms[name]),) if name in self.terms else ()
            is_matrix = len(shape) > 3 and all(
                k.startswith("[") for k in self.terms.get(name, [""])
            )
            if len(shape) < 2 or (shape[2:] != terms and not is_matrix):
                raise JaxpopError(
                    f"draws[{name!r}] has the shape {shape}, but must be (chains, draws), or "
                    "(chains, draws, terms) with those named in terms. For a single chain, add "
                    "an axis, as in draws[None]."
                )
        if len({shape[:2] for shape in shapes.values()}) > 1:
            raise JaxpopError(f"Every parameter needs the same chains and draws, not {shapes}.")

    def columns(self) -> dict[tuple[str, str], np.ndarray]:
        """Return the draws (chains, draws) for each (parameter, term).

        A plain parameter's term is ''.
        """
        return columns_of(self.draws, self.terms)

    @functools.cached_property
    def _summary(self) -> "pd.DataFrame":
        return summary_table(self.columns(), self.diagnostics.get("ess_limit", np.inf))

    def summary(self) -> "pd.DataFrame":
        """Tabulate the mean, sd, 95% interval, bulk effective size and rank R-hat of each
        parameter.

        An unfinished fit has NaN for the first three.
        """
        if self.standing is Standing.UNFINISHED:
            return self._summary.assign(**dict.fromkeys(["mean", "sd", "q2.5", "q97.5"], np.nan))
        return self._summary.copy()

    @functools.cached_property
    def _sensitivity(self) -> "pd.DataFrame":
        conflicts = [
            k.figures["name"] for k in self.warnings.cautions if k.code is Code.PRIOR_CONFLICT
        ]
        at_bounds = self.diagnostics.get("at_bounds", [])
        return sensitivity_table(self.columns(), self.sample_stats, conflicts, at_bounds)

    def sensitivity(self) -> "pd.DataFrame":
        """Tabulate how far each result moves if the priors, or the likelihood, count for more.

        Above 0.05, a result is sensitive to that part. "diagnosis" says what that comes to.
        """
        self._require_estimates()
        if "log_prior" not in self.sample_stats:
            raise JaxpopError("This fit did not record its priors' density. Fit a posterior again.")
        return self._sensitivity.copy()

    @property
    def _prior_notes(self) -> list[str]:
        return sensitivity_notes(self._sensitivity) if "log_prior" in self.sample_stats else []

    def history(self) -> "pd.DataFrame":
        """Tabulate, for `sis` and `smc2`, the posterior mean and sd and the log evidence after each
        count.
        """
        import pandas as pd

        if "history_mean" not in self.extras:
            raise JaxpopError(
                f"Only sis and smc2 keep a history, and this fit is by {self.method}."
            )
        names = [f"{name} {term}".strip() for name, term in self.columns()]
        table = {
            "time": self.extras["history_time"],
            "log_evidence": self.extras["history_evidence"],
        }
        table |= dict(zip(names, self.extras["history_mean"].T, strict=True))
        table |= {f"{k} sd": v for k, v in zip(names, self.extras["history_sd"].T, strict=True)}
        return pd.DataFrame(table)

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the whole fit as NetCDF in ArviZ's layout. `jp.load` reads it back."""
        from jaxpop.results.netcdf import write_tree  # late, because xarray is slow to load

        write_tree(path, self._tree(), overwrite)

    def _tree(self) -> "xr.DataTree":
        from jaxpop.results.netcdf import tree_of

        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return tree_of(fields | {"notes": self._approximations}, self._is_sample)

    @functools.cached_property
    def model(self) -> "Model | None":
        """Return the model that was fitted if it came from a model file, and otherwise None."""
        from jaxpop.modelfile.read import model_of_text

        text = self.settings.get("model_file")
        return None if text is None else model_of_text(str(text), "The fit's model file")[0]

    @property
    def converged(self) -> bool:
        """Say whether nothing cast doubt on the sampler's work."""
        return not self.warnings.get("sampler")

    @property
    def standing(self) -> Standing:
        """Say whether the answer is exact, approximate, unreliable or unfinished.

        An unfinished fit keeps its draws, for diagnosis, but gives no estimates or predictions.
        """
        # A file of an earlier release shows an unfinished fit only by the opening of its route.
        if str(self.diagnostics.get("route")).startswith(Standing.UNFINISHED.value):
            return Standing.UNFINISHED
        is_approximate = bool(self.likelihood and self.likelihood.accuracy == "approximate")
        is_approximate |= self.method == "sis" and bool(self.settings.get("jitter"))
        is_approximate |= self.warnings.has(Code.UNCONFIRMED_MAXIMUM)
        return Standing.of(self.warnings.cautions, is_approximate)

    @property
    def _why_unfinished(self) -> str:
        codes = Code.NO_ESTIMATES, Code.NO_MAXIMUM
        reasons = (str(each) for each in self.warnings.cautions if each.code in codes)
        return next(reasons, f"There are too few effective draws. {Code.MORE_TIME()}")

    def _require_estimates(self) -> None:
        if self.standing is Standing.UNFINISHED:
            raise JaxpopError(f"This fit is unfinished. {self._why_unfinished}")

    @property
    def _n_scored(self) -> int:
        """Return the counts that the likelihood scored, which leaves out any that a model starts
        from.
        """
        return self.settings.get("scored_counts", self.data.n_counts)

    @property
    def interrupted(self) -> bool:
        return self.warnings.has(Code.INTERRUPTED)

    def _heading(self) -> list[str]:
        n_chains, n_draws = next(iter(self.draws.values())).shape[:2]
        title = "Posterior" if self.method == "fit" else f"Fit by {self.method}"
        lines = [f"{title}: {n_chains} x {n_draws} draws from {self.data.n_counts} counts"]
        lines += [self.diagnostics["route"]] if "route" in self.diagnostics else []
        return lines + [f"Log evidence {self._evidence_in_words}"] * bool(self._evidence_in_words)

    @property
    def _evidence_in_words(self) -> str:
        if self.log_evidence is None or self.standing is Standing.UNFINISHED:
            return ""
        gap = ", and a gap of unknown size" * (self.standing is Standing.APPROXIMATE)
        return f"{self.log_evidence:.2f} (s.e. {self.log_evidence_se:.2f}{gap})"

    @property
    def _approximations(self) -> list[str]:
        return approximation_notes(self.method, self.likelihood, self.settings, self.diagnostics)

    def _notes(self) -> list[str]:
        warned = [f"Warning: {text}" for texts in self.warnings.values() for text in texts]
        return self._approximations + self._prior_notes + warned

    def _table(self) -> "pd.DataFrame":
        return self.summary()

    def _text(self, notes: list[str]) -> str:
        if self.standing is Standing.UNFINISHED:
            return "\n".join([*self._heading(), *notes])
        table = self._table().to_string(index=False, float_format=short_number)
        return "\n".join([*self._heading(), table, *notes])

    def __repr__(self) -> str:
        return self._text(self._notes())

    def _repr_html_(self) -> str:
        from html import escape

        words = "".join(f"<p>{escape(line)}</p>" for line in self._heading() + self._notes())
        if self.standing is Standing.UNFINISHED:
            return words
        return words + self._table().to_html(index=False, float_format=short_number)
