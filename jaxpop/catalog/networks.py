"""Classic models in continuous time."""

from typing import Any

import jax.numpy as jnp

import jaxpop as jp
from jaxpop.catalog.definition import Definition


def lotka_volterra_definition(prey: Any, predator: Any, random_start: bool) -> Definition:
    """Define the model. Each start is a number, or one of the parameters prey0 and predator0."""
    starts = {"prey": prey, "predator": predator}
    parts = {
        "reactions": [
            "birth:     prey -> 2 prey                @ birth * prey",
            "predation: prey + predator -> 2 predator @ predation * prey * predator",
            "death:     predator -> 0                 @ death * predator",
        ],
        "initial": {name: f"Poisson({n})" if random_start else n for name, n in starts.items()},
        "observe": {name: f"Normal({name}, sigma)" for name in starts},
    }
    meanings = {
        "birth": "birth rate of the prey [per time]",
        "predation": "rate at which one predator takes each prey [per predator per time]",
        "death": "death rate of the predators [per time]",
        "sigma": "sd of the counting error [individuals]",
    }
    for name, start in starts.items():
        if isinstance(start, str):
            meanings[start] = f"expected number of {name} at the start [individuals]"
    return Definition(parts, meanings)


def lotka_volterra(
    prey: float = 100, predator: float = 100, random_start: bool = False
) -> jp.Model:
    """Build the model of prey and predators (Boys, Wilkinson and Kirkwood 2008), each seen with
    Normal error `sigma`.

    With `random_start`, the two starting numbers are the means of Poisson draws.
    """
    return lotka_volterra_definition(prey, predator, random_start).model()


LOGISTIC = Definition(
    {
        "process": "ODE",
        "reactions": ["birth:    N -> 2 N @ r * N", "crowding: N -> 0   @ r * N^2 / K"],
        "initial": {"N": "n0"},
        "observe": {"count": "Normal(N, sigma)"},
    },
    {
        "N": "the population",
        "r": "growth rate of a small population [per time]",
        "K": "carrying capacity [individuals]",
        "n0": "population at the start [individuals]",
        "sigma": "sd of the counting error [individuals]",
    },
)


def logistic() -> jp.Model:
    """Build the model of deterministic growth at the rate `r` from `n0` towards `K`, with Normal
    error `sigma`.
    """
    return LOGISTIC.model()


def logistic_curve(times: Any, r: Any, capacity: Any, n0: Any) -> Any:
    """Return the logistic model's population in closed form, from time 0."""
    return capacity * n0 / (n0 + (capacity - n0) * jnp.exp(-r * jnp.asarray(times)))


def sir_definition(population: int, infected: int) -> Definition:
    parts = {
        "reset": ["cases"],
        "reactions": [
            f"infection: S + I -> 2 I + cases @ beta * S * I / {population}",
            "recovery:  I -> R               @ gamma * I",
        ],
        "initial": {"S": population - infected, "I": infected, "R": 0, "cases": 0},
        "observe": {"count": "Poisson(rho * cases)"},
    }
    meanings = {
        "S": "the susceptible",
        "I": "the infectious",
        "R": "the recovered",
        "cases": "new cases since the last count",
        "beta": "rate at which one case infects, while all are susceptible [per time]",
        "gamma": "rate of recovery [per time]",
        "rho": "share of cases that are reported [no unit]",
    }
    return Definition(parts, meanings)


def sir(population: int = 1000, infected: int = 5) -> jp.Model:
    """Build an epidemic with rates `beta` and `gamma`.

    Counts are Poisson, about a share `rho` of each interval's new cases.
    """
    return sir_definition(population, infected).model()
