"""Classic models in discrete time. Each has log-normal process noise with sd `sigma`."""

import functools
from collections.abc import Sequence

import numpy as np

import jaxpop as jp
from jaxpop.catalog.definition import Definition
from jaxpop.core.errors import require_positive

#: The mean of the next log N.
_NEXT_LOG = {
    "ricker": "log(r * N) - N",
    "beverton-holt": "log(a * N) - log1p(N / b)",
    "hassell": "log(a * N) - alpha * log1p(N / b)",
    "maynard-smith-slatkin": "log(a * N) - log1p((N / b)^alpha)",
    "gompertz": "log(K) + exp(-r * {dt!r}) * log(N / K)",
}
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


def map_definition(name: str, dt: float) -> Definition:
    """Define one of the maps of a single population, which starts from the parameter `n0`."""
    require_positive(dt=dt)
    is_gompertz = name == "gompertz"
    parts = {
        "dt": dt,
        "step": {"N": f"LogNormal({_NEXT_LOG[name].format(dt=float(dt))}, sigma)"},
        "initial": {"N": "n0"},
        "observe": {"count": "LogNormal(log(N), tau)" if is_gompertz else "Poisson(phi * N)"},
    }
    return Definition(parts, _MEANINGS | _GOMPERTZ_MEANINGS if is_gompertz else _MEANINGS)


@functools.lru_cache
def _map(name: str, n0: float | str, dt: float) -> jp.Model:
    return map_definition(name, dt).model().replace(initial={"N": n0})


def ricker(n0: float | str = 7.0, dt: float = 1.0) -> jp.Model:
    """Build the Ricker map N' = r N exp(-N), with Poisson(phi N) counts."""
    return _map("ricker", n0, dt)


def beverton_holt(n0: float | str = "n0", dt: float = 1.0) -> jp.Model:
    """Build the Beverton-Holt map N' = a N / (1 + N / b), with Poisson(phi N) counts."""
    return _map("beverton-holt", n0, dt)


def hassell(n0: float | str = "n0", dt: float = 1.0) -> jp.Model:
    """Build Hassell's map N' = a N / (1 + N / b)**alpha, with Poisson(phi N) counts."""
    return _map("hassell", n0, dt)


def maynard_smith_slatkin(n0: float | str = "n0", dt: float = 1.0) -> jp.Model:
    """Build the map N' = a N / (1 + (N / b)**alpha), with Poisson(phi N) counts."""
    return _map("maynard-smith-slatkin", n0, dt)


def gompertz(n0: float | str = 1.0, dt: float = 1.0) -> jp.Model:
    """Build the Gompertz map, with log-normal counting error whose sd is `tau`.

    log N' = S log N + (1 - S) log K, where S = exp(-r dt).
    """
    return _map("gompertz", n0, dt)


def nicholson_definition(
    history: Sequence[float], t0: float | None, stochastic: bool
) -> Definition:
    past = np.asarray(history, float)
    if past.ndim != 1 or len(past) < 2 or not (past >= 0).all():
        raise jp.JaxpopError(
            "history must hold two or more daily counts, oldest first, none missing."
        )
    step = {"recruits": "P * earlier[0] * exp(-earlier[0] / N0)"}
    if stochastic:
        step["hazard"] = "delta * Gamma(sigmad^-2, sigmad^-2)"
        step["N"] = "NegativeBinomial(recruits, sigmaP^-2) + Binomial(N, exp(-hazard))"
    else:
        step["N"] = "recruits + N * exp(-delta)"
    step["earlier"] = "shift(earlier, N)"
    parts = {
        "t0": len(past) - 1.0 if t0 is None else t0,
        "step": step,
        "initial": {"N": np.round(past[-1]), "earlier": past[:-1]},
        "observe": {"count": "NegativeBinomial(N, sigmay^-2)"},
    }
    return Definition(parts, _BLOWFLY_MEANINGS)


def nicholson(
    history: Sequence[float], t0: float | None = None, stochastic: bool = True
) -> jp.Model:
    """Build the model of Nicholson's blowflies with delayed recruitment, in daily steps.

    This is the model of Gurney, Blythe and Nisbet (1980), in the form of Wood (2010). `history`
    holds the adults on each day up to and including `t0`, oldest first, so 15 values give a delay
    of 14 days. By default it begins on day 0. Counts are negative binomial with size 1 / sigmay**2.
    """
    return nicholson_definition(history, t0, stochastic).model()
