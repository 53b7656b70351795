"""Aphids whose death rate grows with the cumulative population (Matis and others 2006, 2008)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxpop as jp
from jaxpop.catalog.definition import Definition
from jaxpop.catalog.errors import ERROR_MEANINGS, count_formula, error_priors

_BIRTH = "birth: N -> 2 N + C @ lam * N"
_DEATH = "death: N + C -> C @ mu * N * C"
_ARRIVAL = "immigration: 0 -> N + C @ alpha"
_MEANINGS = {
    "N": "living aphids",
    "C": "all the aphids that have lived in the plot, whose harm to the plants lasts",
    "lam": "birth rate [per time]",
    "mu": "rise in the death rate with each aphid that has lived [per aphid per time]",
    "alpha": "rate of arrivals [aphids per time]",
    "tau": "time at which breeding starts [time]",
    "n0": "expected aphids at the start [aphids]",
}
#: The population behind a first count is half an aphid more than it, so that a zero can still grow.
_FIRST_MEAN = "(max(first(count), 0) + 0.5)"
#: It is as uncertain as a count: these are the ratios of its variance to that mean `m`.
_DISPERSIONS = {
    "negative-binomial": "(1 + cv^2 * {m})",
    "lognormal": "(expm1(sigma^2) * ({m} + 1)^2 / {m})",
    "normal": "(sigma^2 / {m})",
}


def _first_population(error: str) -> str:
    if error == "exact":
        return "first(count)"
    if error == "poisson":
        return f"Gamma({_FIRST_MEAN}, 1)"
    dispersion = _DISPERSIONS[error].format(m=_FIRST_MEAN)
    return f"Gamma({_FIRST_MEAN} / {dispersion}, 1 / {dispersion})"


def aphid_definition(error: str, immigration: bool) -> Definition:
    count = count_formula(error)
    parts = {
        "reactions": [_BIRTH, _DEATH, _ARRIVAL] if immigration else [_BIRTH, _DEATH],
        "initial": {"N": _first_population(error), "C": "N + Exponential(5)"},
        "observe": {"count": count},
    }
    return Definition(parts, _MEANINGS | ERROR_MEANINGS.get(error, {}))


def aphid(error: str = "exact", immigration: bool = False) -> jp.Model:
    """Build the cotton aphid model of Gillespie and Golightly (2010), with parameters `lam` and
    `mu`.

    Each plot starts at its first count, with C = N + Gamma(shape 1, scale 0.2). `immigration` adds
    arrivals at the rate `alpha` throughout. `error` is one of `jp.catalog.ERRORS`.
    """
    return aphid_definition(error, immigration).model()


def _scales(data: jp.Counts) -> tuple[float, float]:
    """Return a typical series' length in time, and its peak."""
    peaks = np.nan_to_num(next(iter(data.values.values()))).max(axis=1)
    return float(np.median(np.ptp(data.times, axis=1))) or 1.0, max(float(np.median(peaks)), 1.0)


def aphid_priors(
    data: jp.Counts, error: str = "exact", immigration: bool = False
) -> dict[str, Any]:
    """Return priors for `aphid` that follow the data's units.

    `lam` and `mu` are log-uniform, as in the paper, over a factor of e**10 either side of the
    rates that would give a typical plot's rise and peak.
    """
    span, peak = _scales(data)
    lam = 8 / span
    priors: dict[str, Any] = {
        name: dist.LogUniform(centre * np.exp(-10), centre * np.exp(10))
        for name, centre in {"lam": lam, "mu": lam / (2 * peak)}.items()
    }
    if immigration:
        priors["alpha"] = dist.LogNormal(np.log(peak / span / 50), 2.0)
    return priors | error_priors(error, peak)


def mustard_definition(immigration: str, error: str) -> Definition:
    if immigration not in ("stops", "continues"):
        raise jp.JaxpopError(f"immigration must be 'stops' or 'continues', not {immigration!r}.")
    arrival = f"{_ARRIVAL} * (t < tau)" if immigration == "stops" else _ARRIVAL
    if error == "thesis":
        initial = {"N": "DiscreteUniform(4, 6)", "C": "N + 1"}
        count = "Normal(N, sqrt(sigma2))"
    else:
        initial = {"N": "Poisson(n0)", "C": "N"}
        count = count_formula(error)
    parts = {
        "reactions": [arrival, f"{_BIRTH} * (t >= tau)", f"{_DEATH} * (t >= tau)"],
        "initial": initial,
        "observe": {"count": count},
    }
    return Definition(parts, _MEANINGS | ERROR_MEANINGS.get(error, {}))


def mustard(immigration: str = "continues", error: str = "thesis") -> jp.Model:
    """Build the model of mustard aphids (Wilkinson 2010): immigration alone until `tau`, then
    births and deaths.

    Immigration then "stops" or "continues". The "thesis" error is Normal with variance `sigma2`,
    from N(0) uniform on 4, 5, 6 and C(0) = N(0) + 1. With any of `jp.catalog.ERRORS` instead, the
    number of aphids at time 0 is Poisson with mean `n0`.
    """
    return mustard_definition(immigration, error).model()


def mustard_priors(error: str = "thesis") -> dict[str, Any]:
    """Return the thesis's vague priors or, with another `error`, priors for weekly densities."""
    if error == "thesis":
        vague = {name: dist.Gamma(0.5, 0.1) for name in ("lam", "mu", "alpha")}
        return vague | {"tau": dist.Normal(4.0, 0.5**0.5), "sigma2": dist.Uniform(5.0, 15.0)}
    # A mean over 30 plants whose counts vary by 100 to 150% has an error of about 25%.
    noise = (
        {"sigma": dist.LogNormal(np.log(0.25), 0.3)}
        if error == "lognormal"
        else error_priors(error, 100.0)
    )
    return {
        "lam": dist.LogNormal(np.log(1.5), 0.75),
        "mu": dist.LogNormal(np.log(0.003), 1.5),
        "alpha": dist.LogNormal(np.log(5.0), 1.0),
        "tau": dist.Normal(4.0, 0.5**0.5),
        "n0": dist.Exponential(0.2),
    } | noise


def aphid_curve(times: Any, lam: Any, mu: Any, n0: Any, c0: Any) -> tuple[Any, Any]:
    """Return N and C from time 0 in closed form, for the deterministic model with no arrivals."""
    growth = lam - mu * c0
    speed = jnp.sqrt(2 * lam * mu * n0 + growth**2)
    # The form that avoids subtracting near equals, whichever sign the early growth has.
    ratio = ((speed + jnp.abs(growth)) ** 2 / (2 * lam * mu * n0)) ** jnp.sign(growth)
    phase = (speed * jnp.asarray(times) - jnp.log(ratio)) / 2
    return speed**2 / (2 * lam * mu) / jnp.cosh(phase) ** 2, (lam + speed * jnp.tanh(phase)) / mu
