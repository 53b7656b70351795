"""Classic models in continuous time."""

import functools
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist

import jaxpop as jp


@functools.lru_cache
def lotka_volterra(
    prey: float = 100, predator: float = 100, random_start: bool = False
) -> jp.Model:
    """Prey and predators (Boys, Wilkinson and Kirkwood 2008), each seen with Normal error `sigma`.

    With `random_start`, the two starting numbers are the means of Poisson draws.
    """
    network = jp.Network("""
        birth:     prey -> 2 prey                @ birth * prey
        predation: prey + predator -> 2 predator @ predation * prey * predator
        death:     predator -> 0                 @ death * predator
    """)
    start = {"prey": prey, "predator": predator}
    return jp.Model(
        jp.Gillespie(network),
        initial={name: dist.Poisson(n) if random_start else n for name, n in start.items()},
        observe=lambda x, p: {name: dist.Normal(x[name], p["sigma"]) for name in start},
        meanings={
            "birth": "birth rate of the prey [per time]",
            "predation": "rate at which one predator takes each prey [per predator per time]",
            "death": "death rate of the predators [per time]",
            "sigma": "sd of the counting error [individuals]",
        },
    )


@functools.lru_cache
def logistic() -> jp.Model:
    """Deterministic growth at the rate `r` from `n0` towards `K`, with Normal error `sigma`."""
    network = jp.Network("""
        birth:    N -> 2 N @ r * N
        crowding: N -> 0   @ r * N^2 / K
    """)
    return jp.Model(
        jp.ODE(network),
        initial={"N": "n0"},
        observe=lambda x, p: {"count": dist.Normal(x["N"], p["sigma"])},
        meanings={
            "N": "the population",
            "r": "growth rate of a small population [per time]",
            "K": "carrying capacity [individuals]",
            "n0": "population at the start [individuals]",
            "sigma": "sd of the counting error [individuals]",
        },
    )


def logistic_curve(times: Any, r: Any, capacity: Any, n0: Any) -> Any:
    """The logistic model in closed form, from time 0."""
    return capacity * n0 / (n0 + (capacity - n0) * jnp.exp(-r * jnp.asarray(times)))


@functools.lru_cache
def sir(population: int = 1000, infected: int = 5) -> jp.Model:
    """An epidemic with rates `beta` and `gamma`.

    Counts are Poisson, about a share `rho` of each interval's new cases.
    """
    network = jp.Network(f"""
        infection: S + I -> 2 I + cases @ beta * S * I / {population}
        recovery:  I -> R               @ gamma * I
    """)
    return jp.Model(
        jp.Gillespie(network),
        initial={"S": population - infected, "I": infected, "R": 0, "cases": 0},
        observe=lambda x, p: {"count": dist.Poisson(p["rho"] * x["cases"])},
        reset=["cases"],
        meanings={
            "S": "the susceptible",
            "I": "the infectious",
            "R": "the recovered",
            "cases": "new cases since the last count",
            "beta": "rate at which one case infects, while all are susceptible [per time]",
            "gamma": "rate of recovery [per time]",
            "rho": "share of cases that are reported [no unit]",
        },
    )
