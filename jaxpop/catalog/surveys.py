"""Models of surveys: repeat counts at many sites, several species, and several stages."""

from typing import Any

import jaxpop as jp
from jaxpop.catalog.definition import Definition
from jaxpop.core.errors import require_choice, require_positive

_ABUNDANCE = {"poisson": "Poisson(lam)", "negative-binomial": "NegativeBinomial(lam, size)"}


def n_mixture_definition(abundance: str) -> Definition:
    require_choice("abundance", abundance, _ABUNDANCE)
    parts = {"initial": {"N": _ABUNDANCE[abundance]}, "observe": {"count": "Binomial(N, p)"}}
    meanings = {
        "N": "animals at a site",
        "lam": "expected animals at a site [animals]",
        "size": "size of the negative binomial, which is small if sites differ much [no unit]",
        "p": "chance that a count sees an animal [no unit]",
    }
    return Definition(parts, meanings)


def n_mixture(abundance: str = "poisson") -> jp.Model:
    """Build the closed N-mixture model of Royle (2004), for repeat counts at many sites.

    Each site holds the same animals at every visit, and each count sees each of them with the
    chance `p`. Their number has the mean `lam`. It is "poisson", or "negative-binomial" with the
    variance `lam + lam**2 / size`.
    """
    return n_mixture_definition(abundance).model()


def dynamic_occupancy_definition(dt: float) -> Definition:
    require_positive(dt=dt)
    parts = {
        "dt": dt,
        "t0": "first",
        "step": {"z": "Bernoulli(z * (1 - epsilon) + (1 - z) * gamma)"},
        "initial": {"z": "Bernoulli(psi)"},
        "observe": {"count": "Bernoulli(z * p)"},
    }
    meanings = {
        "z": "whether a site is occupied",
        "psi": "chance that a site is occupied in its first season [no unit]",
        "gamma": "chance that an empty site is colonised by the next season [no unit]",
        "epsilon": "chance that an occupied site is empty by the next season [no unit]",
        "p": "chance that a visit to an occupied site finds the species [no unit]",
    }
    return Definition(parts, meanings)


def dynamic_occupancy(dt: float = 1.0) -> jp.Model:
    """Build the model of occupancy over seasons of MacKenzie and others (2003).

    A site is occupied in its first season with the chance `psi`. From one season to the next, `dt`
    later, an empty one is colonised with the chance `gamma`, and an occupied one is lost with the
    chance `epsilon`. Each visit finds the species, if it is there, with the chance `p`, and has a
    count of 1 or 0. With one season, this is the model of MacKenzie and others (2002).
    """
    return dynamic_occupancy_definition(dt).model()


def dail_madsen_definition(dt: float) -> Definition:
    require_positive(dt=dt)
    parts = {
        "t0": "first",
        "reactions": [
            f"arrival: 0 -> N @ gamma * -log(omega) / (1 - omega) / {float(dt)}",
            f"death:   N -> 0 @ -log(omega) / {float(dt)} * N",
        ],
        "initial": {"N": "Poisson(lam)"},
        "observe": {"count": "Binomial(N, p)"},
    }
    meanings = {
        "N": "animals at a site",
        "lam": "expected animals at the first visit [animals]",
        "gamma": "expected arrivals in a season [animals]",
        "omega": "chance of surviving a season [no unit]",
        "p": "chance that a count sees an animal [no unit]",
    }
    return Definition(parts, meanings)


def dail_madsen(dt: float = 1.0) -> jp.Model:
    """Build the open N-mixture model of Dail and Madsen (2011), for repeat counts at many sites.

    A site starts at its first visit with Poisson(`lam`) animals. In each season of length `dt`,
    each survives with the chance `omega`, and Poisson(`gamma`) more arrive. Each count sees each
    animal with the chance `p`.

    It is written as arrivals and deaths in continuous time, which give exactly those seasons, and
    also allow visits at any time. The master equation then gives its exact likelihood.
    """
    return dail_madsen_definition(dt).model()


def multispecies_gompertz_definition(n_species: int, error: str, dt: float) -> Definition:
    require_positive(dt=dt)
    if error not in ("lognormal", "poisson"):
        raise jp.JaxpopError(f"error must be 'lognormal' or 'poisson', not {error!r}.")
    vectors = ["a", "sigma", "n0"] if error == "poisson" else ["a", "sigma", "n0", "tau"]
    shapes: dict[str, Any] = dict.fromkeys(vectors, n_species)
    parts = {
        "dt": dt,
        "t0": "first",
        "step": {"N": "exp(CorrelatedNormal(a + dot(B, log(N)), sigma, L))"},
        "initial": {"N": "LogNormal(log(n0), 1)"},
        "observe": {"count": "Poisson(N)" if error == "poisson" else "LogNormal(log(N), tau)"},
        "shapes": shapes | dict.fromkeys(["B", "L"], (n_species, n_species)),
    }
    meanings = {
        "N": "the population of each species",
        "a": "growth of each log N in a step, apart from B [no unit]",
        "B": "effect of the log N of species j on the next of species i, as B[i,j] [no unit]",
        "sigma": "sd of each step's noise in log N [no unit]",
        "L": "Cholesky factor of the correlations of that noise [no unit]",
        "tau": "sd of the counting error in log N [no unit]",
        "n0": "median of each population at the start [units of N]",
    }
    return Definition(parts, meanings)


def multispecies_gompertz(n_species: int, error: str = "lognormal", dt: float = 1.0) -> jp.Model:
    """Build the model of interacting species (Ives, Dennis, Cottingham and Carpenter 2003).

    log N' = `a` + `B` log N + noise, where B[i, j] is the effect of species j on species i. The
    noise is Normal, with the sds `sigma` and a correlation matrix whose Cholesky factor is `L`.
    Each log N starts at the first visit, as Normal about log `n0` with an sd of 1. Counts are
    "lognormal" with the sds `tau`, for which the likelihood is a Kalman filter, or "poisson".
    """
    return multispecies_gompertz_definition(n_species, error, dt).model()


def leslie_definition(n_stages: int, stochastic: bool, dt: float) -> Definition:
    require_positive(dt=dt)
    if n_stages < 2:
        raise jp.JaxpopError(f"n_stages must be 2 or more, not {n_stages}.")
    *moving, staying = (f"survivors[{stage}]" for stage in range(n_stages))
    parts = {
        "dt": dt,
        "t0": "first",
        "step": {
            "young": "Poisson(dot(fecundity, N))" if stochastic else "dot(fecundity, N)",
            "survivors": "Binomial(N, survival)" if stochastic else "survival * N",
            "N": ["young", *moving[:-1], f"{moving[-1]} + {staying}"],
        },
        "initial": {"N": "Poisson(n0)" if stochastic else "n0"},
        "observe": {"count": "Poisson(p * N)"},
        "shapes": dict.fromkeys(["fecundity", "survival", "n0"], n_stages),
    }
    meanings = {
        "N": "the number in each stage",
        "fecundity": "young of one individual of each stage in a step [no unit]",
        "survival": "chance of moving on from each stage, or staying in the last [no unit]",
        "n0": "expected number in each stage at the start [individuals]",
        "p": "share that is counted [no unit]",
    }
    return Definition(parts, meanings)


def leslie(n_stages: int, stochastic: bool = True, dt: float = 1.0) -> jp.Model:
    """Build the model of a population in stages (Leslie 1945), with Poisson counts of a share `p`
    of each stage.

    In each step, an individual in stage i has Poisson(`fecundity`[i]) young, and moves to the next
    stage with the chance `survival`[i]. In the last stage, that is its chance of staying: fix it at
    0 for a pure Leslie matrix. The stages start at the first visit, as Poisson with the means `n0`.
    Unless it is `stochastic`, each number takes its mean.
    """
    return leslie_definition(n_stages, stochastic, dt).model()
