"""Classic models in discrete time. Each has log-normal process noise with sd `sigma`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxpop as jp

_MEANINGS = {
    "N": "the population",
    "r": "factor by which a small population grows in a step [no unit]",
    "a": "factor by which a small population grows in a step [no unit]",
    "b": "population at which crowding sets in [units of N]",
    "alpha": "steepness of the crowding [no unit]",
    "sigma": "sd of each step's noise in log N [no unit]",
    "phi": "expected count for each unit of N [counts per unit of N]",
    "n0": "population at the start [units of N]",
}
_GOMPERTZ_MEANINGS = {
    "r": "rate of return to the usual level [per time]",
    "K": "usual level of the population [units of N]",
    "tau": "sd of the counting error in log N [no unit]",
}
_BLOWFLY_MEANINGS = {
    "N": "adults",
    "earlier": "the adults of each day of the delay, oldest first",
    "P": "recruits for each adult, without crowding [per day]",
    "N0": "number of adults that gives the most recruits [adults]",
    "delta": "death rate of adults [per day]",
    "sigmaP": "daily noise in recruitment, as a share of its mean [no unit]",
    "sigmad": "daily noise in the death rate, as a share of its mean [no unit]",
    "sigmay": "extra counting error, as a share of the population [no unit]",
}


def _counted(log_growth: Callable[[Any, Any], Any], n0: float | str, dt: float) -> jp.Model:
    def step(x: Any, p: Any, t: Any) -> dict[str, Any]:
        return {"N": dist.LogNormal(jnp.log(x["N"]) + log_growth(x["N"], p), p["sigma"])}

    return jp.Model(
        jp.Map(step, dt),
        {"N": n0},
        lambda x, p: {"count": dist.Poisson(p["phi"] * x["N"])},
        meanings=_MEANINGS,
    )


@functools.lru_cache
def ricker(n0: float | str = 7.0, dt: float = 1.0) -> jp.Model:
    """N' = r N exp(-N), with Poisson(phi N) counts."""
    return _counted(lambda n, p: jnp.log(p["r"]) - n, n0, dt)


@functools.lru_cache
def beverton_holt(n0: float | str = "n0", dt: float = 1.0) -> jp.Model:
    """N' = a N / (1 + N / b), with Poisson(phi N) counts."""
    return _counted(lambda n, p: jnp.log(p["a"] / (1 + n / p["b"])), n0, dt)


@functools.lru_cache
def hassell(n0: float | str = "n0", dt: float = 1.0) -> jp.Model:
    """N' = a N / (1 + N / b)**alpha, with Poisson(phi N) counts."""
    return _counted(lambda n, p: jnp.log(p["a"]) - p["alpha"] * jnp.log1p(n / p["b"]), n0, dt)


@functools.lru_cache
def maynard_smith_slatkin(n0: float | str = "n0", dt: float = 1.0) -> jp.Model:
    """N' = a N / (1 + (N / b)**alpha), with Poisson(phi N) counts."""
    return _counted(
        lambda n, p: jnp.log(p["a"]) - jax.nn.softplus(p["alpha"] * jnp.log(n / p["b"])), n0, dt
    )


@functools.lru_cache
def gompertz(n0: float | str = 1.0, dt: float = 1.0) -> jp.Model:
    """log N' = S log N + (1 - S) log K, where S = exp(-r dt), with log-normal error `tau`."""

    def step(x: Any, p: Any, t: Any) -> dict[str, Any]:
        centre = jnp.log(p["K"]) + jnp.exp(-p["r"] * dt) * jnp.log(x["N"] / p["K"])
        return {"N": dist.LogNormal(centre, p["sigma"])}

    return jp.Model(
        jp.Map(step, dt),
        {"N": n0},
        lambda x, p: {"count": dist.LogNormal(jnp.log(x["N"]), p["tau"])},
        meanings=_MEANINGS | _GOMPERTZ_MEANINGS,
    )


def nicholson(
    history: Sequence[float], t0: float | None = None, stochastic: bool = True
) -> jp.Model:
    """Nicholson's blowflies with delayed recruitment, in daily steps.

    This is the model of Gurney, Blythe and Nisbet (1980), in the form of Wood (2010). `history`
    holds the adults on each day up to and including `t0`, oldest first, so 15 values give a delay
    of 14 days. By default it begins on day 0. Counts are negative binomial with size 1 / sigmay**2.
    """
    past = np.asarray(history, float)
    if past.ndim != 1 or len(past) < 2 or not (past >= 0).all():
        raise jp.JaxpopError(
            "history must hold two or more daily counts, oldest first, none missing."
        )

    def recruits(x: Any, p: Any) -> Any:
        return p["P"] * x["earlier"][0] * jnp.exp(-x["earlier"][0] / p["N0"])

    def aged(x: Any, adults: Any) -> dict[str, Any]:
        return {"N": adults, "earlier": jnp.append(x["earlier"][1:], x["N"])}

    def expected(x: Any, p: Any, t: Any) -> dict[str, Any]:
        return aged(x, recruits(x, p) + x["N"] * jnp.exp(-p["delta"]))

    def random(key: jax.Array, x: Any, p: Any, t: Any) -> dict[str, Any]:
        births, weather, deaths = jax.random.split(key, 3)
        hazard = p["delta"] * jp.random.gamma(weather, p["sigmad"] ** -2, p["sigmad"] ** -2)
        born = jp.random.negative_binomial(births, recruits(x, p), p["sigmaP"] ** -2)
        return aged(x, born + jp.random.binomial(deaths, x["N"], jnp.exp(-hazard)))

    return jp.Model(
        jp.Simulator(random) if stochastic else jp.Map(expected),
        initial={"N": np.round(past[-1]), "earlier": past[:-1]},
        observe=lambda x, p: {"count": dist.NegativeBinomial2(x["N"], p["sigmay"] ** -2)},
        t0=len(past) - 1.0 if t0 is None else t0,
        meanings=_BLOWFLY_MEANINGS,
    )
