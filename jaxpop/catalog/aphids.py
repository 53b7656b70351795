"""Aphids whose death rate grows with the cumulative population (Matis and others 2006, 2008)."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxpop as jp
from jaxpop.catalog.errors import ERROR_MEANINGS, counting_error, error_priors

_BIRTH, _DEATH = "birth: N -> 2 N + C @ lam * N", "death: N + C -> C @ mu * N * C"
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


def _shifted(law: dist.Distribution, by: Any) -> dist.Distribution:
    return dist.TransformedDistribution(law, dist.transforms.AffineTransform(by, 1.0))


def _true_count(error: str, count: Any, p: Any) -> dist.Distribution:
    """The population behind a first count: half an aphid more, and as uncertain as a count."""
    mean = jnp.maximum(count, 0) + 0.5
    variance = {
        "poisson": lambda: mean,
        "negative-binomial": lambda: mean + (p["cv"] * mean) ** 2,
        "lognormal": lambda: jnp.expm1(p["sigma"] ** 2) * (mean + 1) ** 2,
        "normal": lambda: p["sigma"] ** 2,
    }[error]()
    return dist.Gamma(mean**2 / variance, mean / variance)


@functools.lru_cache
def aphid(error: str = "exact", immigration: bool = False) -> jp.Model:
    """The cotton aphid model of Gillespie and Golightly (2010), with parameters `lam` and `mu`.

    Each plot starts at its first count, with C = N + Gamma(shape 1, scale 0.2). `immigration` adds
    arrivals at the rate `alpha` throughout. `error` is one of `jp.catalog.ERRORS`.
    """
    observe = counting_error(error)
    first = jp.FirstCount(None if error == "exact" else functools.partial(_true_count, error))
    return jp.Model(
        jp.Gillespie(jp.Network("\n".join([_BIRTH, _DEATH, *[_ARRIVAL] * immigration]))),
        initial={"N": first, "C": lambda x, p: _shifted(dist.Exponential(5.0), x["N"])},
        observe=lambda x, p: {"count": observe(x["N"], p)},
        meanings=_MEANINGS | ERROR_MEANINGS.get(error, {}),
    )


def _scales(data: jp.Counts) -> tuple[float, float]:
    """A typical series' length in time, and its peak."""
    peaks = np.nan_to_num(next(iter(data.values.values()))).max(axis=1)
    return float(np.median(np.ptp(data.times, axis=1))) or 1.0, max(float(np.median(peaks)), 1.0)


def aphid_priors(
    data: jp.Counts, error: str = "exact", immigration: bool = False
) -> dict[str, Any]:
    """Priors for `aphid` that follow the data's units.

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


@functools.lru_cache
def mustard(immigration: str = "continues", error: str = "thesis") -> jp.Model:
    """Mustard aphids (Wilkinson 2010): immigration alone until `tau`, then births and deaths.

    Immigration then "stops" or "continues". The "thesis" error is Normal with variance `sigma2`,
    from N(0) uniform on 4, 5, 6 and C(0) = N(0) + 1. With any of `jp.catalog.ERRORS` instead, the
    number of aphids at time 0 is Poisson with mean `n0`.
    """
    if immigration not in ("stops", "continues"):
        raise jp.JaxpopError(f"immigration must be 'stops' or 'continues', not {immigration!r}.")
    lines = [_ARRIVAL + " * (t < tau)" * (immigration == "stops")]
    process = jp.Gillespie(
        jp.Network("\n".join(lines + [f"{r} * (t >= tau)" for r in (_BIRTH, _DEATH)]))
    )
    meanings = _MEANINGS | ERROR_MEANINGS.get(error, {})
    if error == "thesis":
        return jp.Model(
            process,
            initial={"N": dist.DiscreteUniform(4, 6), "C": lambda x, p: x["N"] + 1},
            observe=lambda x, p: {"count": dist.Normal(x["N"], jnp.sqrt(p["sigma2"]))},
            meanings=meanings,
        )
    observe = counting_error(error)
    return jp.Model(
        process,
        initial={"N": lambda x, p: dist.Poisson(p["n0"]), "C": lambda x, p: x["N"]},
        observe=lambda x, p: {"count": observe(x["N"], p)},
        meanings=meanings,
    )


def mustard_priors(error: str = "thesis") -> dict[str, Any]:
    """The thesis's vague priors, or with another `error`, those for weekly densities such as J8."""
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
    """N and C in closed form for the deterministic model without immigration, from time 0."""
    growth = lam - mu * c0
    speed = jnp.sqrt(2 * lam * mu * n0 + growth**2)
    # The form that avoids subtracting near equals, whichever sign the early growth has.
    ratio = ((speed + jnp.abs(growth)) ** 2 / (2 * lam * mu * n0)) ** jnp.sign(growth)
    phase = (speed * jnp.asarray(times) - jnp.log(ratio)) / 2
    return speed**2 / (2 * lam * mu) / jnp.cosh(phase) ** 2, (lam + speed * jnp.tanh(phase)) / mu
