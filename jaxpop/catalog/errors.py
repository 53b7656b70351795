"""Kinds of counting error, by name."""

import functools
from collections.abc import Callable
from typing import Any

import numpyro.distributions as dist

from jaxpop.core.errors import JaxpopError
from jaxpop.modelfile.formulas import Formula, parse

#: The law of a count of the population `N`, which is its mean in every case.
_COUNTS = {
    "exact": "N",
    "poisson": "Poisson(N)",
    "negative-binomial": "NegativeBinomial(N, cv^-2)",
    "lognormal": "LogNormal(log1p(N) - sigma^2 / 2, sigma) - 1",
    "normal": "Normal(N, sigma)",
}
ERRORS = tuple(_COUNTS)
ERROR_MEANINGS = {
    "negative-binomial": {"cv": "extra counting error, as a share of the population [no unit]"},
    "lognormal": {"sigma": "sd of the counting error in log(count + 1) [no unit]"},
    "normal": {"sigma": "sd of the counting error [aphids]"},
    "thesis": {"sigma2": "variance of the counting error [aphids squared]"},
}


def count_formula(error: str) -> str:
    """Return the law of a count with this kind of error, as a model file writes it."""
    if error not in _COUNTS:
        raise JaxpopError(f"Unknown error {error!r}. The choices are {', '.join(ERRORS)}.")
    return _COUNTS[error]


def _count_law(formula: Formula, population: Any, p: Any) -> Any:
    return formula.value(lambda name: population if name == "N" else p[name])


def counting_error(error: str) -> Callable[[Any, Any], Any]:
    """Return a function `(population, p)` that gives the count's distribution, with that mean.

    "negative-binomial" has the variance N + (cv N)**2. "lognormal" puts a Normal error with sd
    `sigma` on log(count + 1), so it allows zeros and fractions. "normal" has the sd `sigma`.
    """
    formula = Formula(parse(count_formula(error)), f"The {error} counting error")
    return functools.partial(_count_law, formula)


def error_priors(error: str, peak: float) -> dict[str, Any]:
    """Return weak priors for the error's parameters, for counts that reach about `peak`."""
    return {
        "negative-binomial": {"cv": dist.Gamma(2.0, 6.0)},
        "lognormal": {"sigma": dist.Gamma(2.0, 6.0)},
        "normal": {"sigma": dist.Gamma(2.0, 20 / peak)},
    }.get(error, {})
