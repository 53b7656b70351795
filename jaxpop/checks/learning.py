"""Each parameter's prior beside its posterior: where did the data say little?"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from scipy.special import ndtri

from jaxpop.core.elements import split_element
from jaxpop.core.errors import JaxpopError
from jaxpop.distributions.introspection import layers
from jaxpop.distributions.tails import log_tails
from jaxpop.priors.describe import describe
from jaxpop.priors.recorded import distribution_of, kind_of
from jaxpop.results.draws import default_log_effect
from jaxpop.results.fit import Fit

Term = tuple[str, str]  # a parameter, and its term as in `Fit.columns`

# On the scale on which the prior is a standard Normal.
_WIDE, _UNMOVED = 0.7, 1.0
_DRAWS = 1000


def _of_effects(
    fit: Fit, name: str, terms: list[str], fields: Mapping[str, Any]
) -> dict[Term, Any]:
    """Return the prior of each effect that has its own.

    The default effects of slopes, and shrunk ones, have no prior that stands by itself.
    """
    is_log, baseline = fields["link"] == "log", distribution_of(fields["baseline"])
    if baseline is not None and is_log:
        baseline = dist.TransformedDistribution(baseline, dist.transforms.ExpTransform().inv)
    laws = {(name, terms[0]): baseline}
    for term in terms[1:]:
        is_standard = is_log and not fields["shrinkage"] and term.count("[") > term.count(":")
        stated = distribution_of(fields["effects"])
        laws[name, term] = (
            stated if fields["effects"] or not is_standard else default_log_effect(fit)
        )
    return laws


def _element(law: Any, index: tuple[int, ...]) -> Any:
    if not law.batch_shape:
        return law
    (name, fields), shape = kind_of(describe(law)), law.batch_shape
    if not all(isinstance(value, int | float | list) for value in fields.values()):
        return None
    place = index[-len(shape) :]
    return distribution_of(
        {name: {k: np.broadcast_to(v, shape)[place].item() for k, v in fields.items()}}
    )


def priors_by_term(fit: Fit, priors: Mapping[str, Any] | None = None) -> dict[Term, Any]:
    """Return the proper prior of each of a fit's numbers that has its own.

    By default, as recorded.
    """
    laws: dict[Term, Any] = {}
    for name, record in describe(fit.priors).items():
        if name not in fit.draws:
            continue
        terms, (kind, fields) = fit.terms.get(name, [""]), kind_of(record)
        given = (priors or {}).get(name)
        law = given if isinstance(given, dist.Distribution) else distribution_of(record)
        if kind == "Effects":
            laws |= _of_effects(fit, name, terms, fields)
        elif law is not None and not law.event_shape:
            laws |= {(name, k): _element(law, split_element(name + k)[1]) for k in terms}
    flat = dist.ImproperUniform, dist.MaskedDistribution
    return {
        term: law
        for term, law in laws.items()
        if law is not None and not any(isinstance(layer, flat) for layer in layers(law))
    }


def _log_cdf(law: Any, draws: jax.Array) -> jax.Array:
    try:
        return log_tails(law, draws)[0]
    except JaxpopError:  # it has none, so nothing is said of it
        return np.nan * draws


def little_learnt(fit: Fit, priors: Mapping[str, Any] | None = None) -> list[Term]:
    """Return the numbers whose posterior is nearly as wide as their prior, and lies where that
    does.
    """
    laws, columns = priors_by_term(fit, priors), fit.columns()
    if not laws or not fit._is_sample:
        return []
    rows = np.linspace(0, columns[next(iter(laws))].size - 1, _DRAWS).astype(int)

    @jax.jit  # all in one kernel, which compiles far sooner than one for each
    def prior_tails(draws: list[Any]) -> list[jax.Array]:
        return list(map(_log_cdf, laws.values(), draws))

    tails = prior_tails([columns[term].ravel()[rows] for term in laws])
    scores = ndtri(np.exp(np.array(tails, float)).clip(1e-6, 1 - 1e-6))
    is_little = (scores.std(axis=1) > _WIDE) & (np.abs(scores.mean(axis=1)) < _UNMOVED)
    return [term for term, little in zip(laws, is_little, strict=True) if little]
