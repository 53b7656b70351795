"""Models of surveys: repeat counts at many sites, several species, and several stages."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import jaxpop as jp


@functools.lru_cache
def dail_madsen(dt: float = 1.0) -> jp.Model:
    """The open N-mixture model of Dail and Madsen (2011), for repeat counts at many sites.

    A site starts at its first visit with Poisson(`lam`) animals. In each season of length `dt`,
    each survives with the chance `omega`, and Poisson(`gamma`) more arrive. Each count sees each
    animal with the chance `p`.

    It is written as arrivals and deaths in continuous time, which give exactly those seasons, and
    also allow visits at any time. The master equation then gives its exact likelihood.
    """
    network = jp.Network(f"""
        arrival: 0 -> N @ gamma * -log(omega) / (1 - omega) / {float(dt)}
        death:   N -> 0 @ -log(omega) / {float(dt)} * N
    """)
    return jp.Model(
        jp.Gillespie(network),
        initial={"N": lambda x, p: dist.Poisson(p["lam"])},
        observe=lambda x, p: {"count": dist.Binomial(x["N"], p["p"])},
        t0="first",
        meanings={
            "N": "animals at a site",
            "lam": "expected animals at the first visit [animals]",
            "gamma": "expected arrivals in a season [animals]",
            "omega": "chance of surviving a season [no unit]",
            "p": "chance that a count sees an animal [no unit]",
        },
    )


@functools.lru_cache
def multispecies_gompertz(n_species: int, error: str = "lognormal", dt: float = 1.0) -> jp.Model:
    """Interacting species (Ives, Dennis, Cottingham and Carpenter 2003).

    log N' = `a` + `B` log N + noise, where B[i, j] is the effect of species j on species i. The
    noise is Normal, with the sds `sigma` and a correlation matrix whose Cholesky factor is `L`.
    Each log N starts at the first visit, as Normal about log `n0` with an sd of 1. Counts are
    "lognormal" with the sds `tau`, for which the likelihood is a Kalman filter, or "poisson".
    """
    if error not in ("lognormal", "poisson"):
        raise jp.JaxpopError(f"error must be 'lognormal' or 'poisson', not {error!r}.")

    def step(x: Any, p: Any, t: Any) -> dict[str, Any]:
        root = p["sigma"][:, None] * p["L"]
        logs = dist.MultivariateNormal(p["a"] + p["B"] @ jnp.log(x["N"]), scale_tril=root)
        return {"N": dist.TransformedDistribution(logs, dist.transforms.ExpTransform())}

    def observe(x: Any, p: Any) -> dict[str, Any]:
        if error == "poisson":
            return {"count": dist.Poisson(x["N"])}
        return {"count": dist.LogNormal(jnp.log(x["N"]), p["tau"])}

    vectors = dict.fromkeys(["a", "sigma", "n0", *["tau"] * (error == "lognormal")], n_species)
    return jp.Model(
        jp.Map(step, dt),
        initial={"N": lambda x, p: dist.LogNormal(jnp.log(p["n0"]), 1.0)},
        observe=observe,
        t0="first",
        shapes=vectors | dict.fromkeys(["B", "L"], (n_species, n_species)),
        meanings={
            "N": "the population of each species",
            "a": "growth of each log N in a step, apart from B [no unit]",
            "B": "effect of the log N of species j on the next of species i, as B[i,j] [no unit]",
            "sigma": "sd of each step's noise in log N [no unit]",
            "L": "Cholesky factor of the correlations of that noise [no unit]",
            "tau": "sd of the counting error in log N [no unit]",
            "n0": "median of each population at the start [units of N]",
        },
    )


@functools.lru_cache
def leslie(n_stages: int, stochastic: bool = True, dt: float = 1.0) -> jp.Model:
    """A population in stages (Leslie 1945), with Poisson counts of a share `p` of each stage.

    In each step, an individual in stage i has Poisson(`fecundity`[i]) young, and moves to the next
    stage with the chance `survival`[i]. In the last stage, that is its chance of staying: fix it at
    0 for a pure Leslie matrix. The stages start at the first visit, as Poisson with the means `n0`.
    Unless it is `stochastic`, each number takes its mean.
    """
    if n_stages < 2:
        raise jp.JaxpopError(f"n_stages must be 2 or more, not {n_stages}.")

    def aged(young: Any, survivors: Any) -> dict[str, Any]:
        return {"N": jnp.append(young, survivors[:-1]).at[-1].add(survivors[-1])}

    def expected(x: Any, p: Any, t: Any) -> dict[str, Any]:
        return aged(p["fecundity"] @ x["N"], p["survival"] * x["N"])

    def random(key: jax.Array, x: Any, p: Any, t: Any) -> dict[str, Any]:
        births, deaths = jax.random.split(key)
        survivors = jp.random.binomial(deaths, x["N"], p["survival"])
        return aged(jp.random.poisson(births, p["fecundity"] @ x["N"]), survivors)

    return jp.Model(
        jp.Simulator(random, dt) if stochastic else jp.Map(expected, dt),
        initial={"N": lambda x, p: dist.Poisson(p["n0"]) if stochastic else p["n0"]},
        observe=lambda x, p: {"count": dist.Poisson(p["p"] * x["N"])},
        t0="first",
        shapes=dict.fromkeys(["fecundity", "survival", "n0"], n_stages),
        meanings={
            "N": "the number in each stage",
            "fecundity": "young of one individual of each stage in a step [no unit]",
            "survival": "chance of moving on from each stage, or staying in the last [no unit]",
            "n0": "expected number in each stage at the start [individuals]",
            "p": "share that is counted [no unit]",
        },
    )
