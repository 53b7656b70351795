"""Surveys, an integrated model and an epidemic, on real counts or on simulated ones of any size."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxpop as jp

Case = tuple[jp.Model, dict, jp.Counts]
_COLUMNS = ["length", "elev", "forest", "ivel", "date"]
_COEFFICIENTS = [f"{kind}{k}" for kind in "ba" for k in range(4)]
_STUDY_YEARS = 8  # from one count of the hoopoes to the next


def mallards(folder: Path) -> Case:
    """The N-mixture model of Kéry, Royle and Schmid (2005)."""

    def abundance(x: dict, p: dict) -> dist.Distribution:
        slopes = p["b1"] * p["length"] + p["b2"] * p["elev"] + p["b3"] * p["forest"]
        return dist.Poisson(jnp.exp(p["b0"] + slopes))

    def observe(x: dict, p: dict) -> dict:
        slopes = p["a1"] * p["ivel"] + p["a2"] * p["date"] + p["a3"] * p["date"] ** 2
        return {"count": dist.Binomial(x["N"], jax.nn.sigmoid(p["a0"] + slopes))}

    priors = dict.fromkeys(_COEFFICIENTS, dist.Normal(0.0, 2.0))
    file, layout = folder / "ecology/mallard.csv", {"duplicates": "replicates"}
    data = jp.read_counts(file, "year", "count", "site", covariates=_COLUMNS, **layout)
    model = jp.Model(None, {"N": abundance}, observe)
    return model, priors | {name: jp.Column(name) for name in _COLUMNS}, data


def mallard_box(folder: Path) -> Case:
    model, priors, data = mallards(folder)
    return model, priors | dict.fromkeys(_COEFFICIENTS, (-2.0, 1.0)), data


def _vital_rates(p: dict) -> jax.Array:
    """Each year's survival of the young and of adults, fecundity and immigration."""
    effects = p["sd"][:, None] * p["z"]
    survival = jax.nn.sigmoid(
        jax.scipy.special.logit(jnp.array([[p["sj"]], [p["sa"]]])) + effects[:2]
    )
    return jnp.concatenate([survival, jnp.array([[p["f"]], [p["im"]]]) * jnp.exp(effects[2:])])


def hoopoes(folder: Path) -> Case:
    """The integrated model of Schaub and others (2012), with year effects on four rates."""

    def step(key: jax.Array, x: dict, p: dict, t: jax.Array) -> dict:
        young, adult, fecundity, immigration = _vital_rates(p)[:, jnp.rint(t).astype(int)]
        one, other = jax.random.split(key)
        recruits = jp.random.poisson(one, x["N"] * (young * fecundity / 2 + immigration))
        return {"N": recruits + jp.random.binomial(other, x["N"], adult)}

    def observe(x: dict, p: dict) -> dict:
        rates, year, years = _vital_rates(p), p["year"].astype(int), jnp.arange(_STUDY_YEARS)
        missed = jnp.cumprod(jnp.where(years > year, rates[1] * (1 - p["p"]), 1))
        first_seen = jnp.where(years >= year, rates[:2, year, None] * missed * p["p"], 0)
        chances = jnp.column_stack([first_seen, 1 - first_seen.sum(axis=1)])
        return {
            "pairs": dist.Poisson(x["N"]),
            "fledged": dist.Poisson(p["broods"] * rates[2, year]),
            "j": dist.Multinomial(p["released_j"], chances[0]),
            "a": dist.Multinomial(p["released_a"], chances[1]),
        }

    table = pd.read_csv(folder / "ecology/hoopoe.csv")
    marked = {age: table.filter(regex=rf"^{age}\d").to_numpy()[None] for age in "ja"}
    known = {f"released_{age}": rows.sum(axis=-1) for age, rows in marked.items()}
    known |= {
        "broods": table["broods"].to_numpy(),
        "year": np.minimum(table.index, _STUDY_YEARS - 1),
    }
    counts = {name: table[name].to_numpy() for name in ("pairs", "fledged")} | marked
    priors: dict[str, Any] = dict.fromkeys(["sj", "sa", "p"], dist.Uniform(0.0, 1.0))
    priors |= {"f": dist.LogNormal(1.5, 1.0), "im": dist.LogNormal(-1.5, 1.0)}
    priors |= {
        "sd": dist.HalfNormal(np.full(4, 0.5)),
        "z": dist.Normal(np.zeros((4, _STUDY_YEARS))),
    }
    model = jp.Model(jp.Simulator(step), {"N": dist.Poisson(35.0)}, observe)
    data = jp.Counts(counts, table.index.to_numpy(), covariates=known)
    return model, priors | {name: jp.Column(name) for name in known}, data


def london(folder: Path) -> Case:
    """Measles from 1950 to 1963, at the estimates of He, Ionides and King (2010)."""
    cases = pd.read_csv(folder / "ecology/measles_cases.csv", parse_dates=["date"])
    years = ((cases["date"] - pd.Timestamp("1950-01-01")).dt.days / 365.25).to_numpy()
    kept = (years > 0) & (years < 14)
    model = jp.catalog.measles(2 * years[kept][0] - years[kept][1])
    town = pd.read_csv(folder / "ecology/measles_covariates.csv")
    known = {k: jp.Covariate(town["time"] - 1950, town[k], "linear") for k in ("pop", "births")}
    published = pd.read_csv(folder / "ecology/measles_mle.csv").iloc[0]
    params = {name: float(published[name]) for name in model.parameters if name not in known}
    return model, params | known, jp.Counts({"count": cases["cases"][kept].to_numpy()}, years[kept])


def london_box(folder: Path) -> Case:
    model, params, data = london(folder)
    box = dict.fromkeys(["R0", "sigma", "gamma"], (15.0, 100.0))
    box |= {"amplitude": (0.1, 0.9), "sigmaSE": (0.02, 0.3), "psi": (0.03, 0.5)}
    return model, params | box, data


def _survivors_and_recruits(start: float, error: Any) -> jp.Model:
    def step(key: jax.Array, x: dict, p: dict, t: jax.Array) -> dict:
        one, other = jax.random.split(key)
        arrivals = jp.random.poisson(other, start * p["arrivals"])
        return {"N": jp.random.binomial(one, x["N"], p["survival"]) + arrivals}

    initial = {"N": dist.Poisson(start)}
    return jp.Model(jp.Simulator(step), initial, lambda x, p: {"count": error(x["N"], p)}, "first")


def simulated(name: str, n_sites: int, n_years: int) -> Case:
    """Three counts a year at each site, or one if the numbers are large."""
    truth, n_repeats = {"survival": 0.7, "arrivals": 0.3}, 3
    if name == "Closed N-mixture":
        model, truth = jp.catalog.n_mixture(), {"lam": 4.0, "p": 0.6}
    elif name == "Dynamic occupancy":
        model = jp.catalog.dynamic_occupancy()
        truth = {"psi": 0.5, "gamma": 0.2, "epsilon": 0.3, "p": 0.6}
    elif name == "Open N-mixture":
        model = _survivors_and_recruits(4.0, lambda n, p: dist.Binomial(n, p["p"]))
        truth["p"] = 0.6
    else:
        model, n_repeats = _survivors_and_recruits(2000.0, lambda n, p: dist.Poisson(n / 10)), 1
    repeated = model.replace(
        observe=lambda x, p: {"count": model.observe(x, p)["count"].expand([n_repeats])}
    )
    paths = jp.simulate(jax.random.key(1), repeated, truth, np.arange(n_years), n_sites)
    counts = np.asarray(paths.observations["count"])
    priors = {
        k: dist.Beta(2.0, 2.0) if v < 1 else dist.LogNormal(1.5, 1.0) for k, v in truth.items()
    }
    return model, priors, jp.Counts({"count": counts}, np.arange(n_years))
