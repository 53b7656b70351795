"""Each catalog model as the command line sets it up: scaled to the data, with weak priors."""

import argparse
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

import jaxpop as jp
from jaxpop import catalog
from jaxpop.base.errors import require_choice, require_positive, require_whole
from jaxpop.data.slots import BOUNDS, plain_series, slot_of


class Setup(NamedTuple):
    model: jp.Model
    priors: dict[str, Any]
    data: jp.Counts
    rates: tuple[str, ...]  # the parameters that a bare --effects applies to
    method: str  # for a command that gives --likelihood or --option, and no --method


def _about(centre: float, spread: float = 1.0) -> dist.Distribution:
    return dist.LogNormal(float(np.log(centre)), spread)


class _Scales:
    def __init__(self, data: jp.Counts) -> None:
        table = next(iter(data.values.values()))
        gaps = np.diff(data.times)
        if not (gaps > 0).any():
            raise jp.JaxpopError("Every unit has only one time. Check --time and --unit.")
        self.gap, self.shortest = float(np.median(gaps[gaps > 0])), float(gaps[gaps > 0].min())
        self.span = float(np.ptp(data.times))
        self.level = float(np.nanmean(np.abs(table))) or 1.0
        self.peak = float(np.nanmax(np.abs(table))) or 1.0
        self.first = max(
            float(np.median([row[~np.isnan(row)][0] for row in table if not np.isnan(row).all()])),
            self.level / 100,
        )


def _map(name: str, data: jp.Counts, scales: _Scales, dt: float) -> Setup:
    model = getattr(catalog, name.replace("-", "_"))("n0", dt).replace(t0="first")
    priors: dict[str, Any] = {
        "a": _about(2),
        "b": _about(scales.level, 2),
        "alpha": _about(1),
        "phi": 1.0,
    }
    priors |= {"n0": _about(scales.first), "sigma": _about(0.3)}
    if name == "ricker":
        priors |= {"r": _about(8, 1.5), "phi": _about(scales.level / 2), "n0": _about(2, 1.5)}
    if name == "gompertz":
        priors |= {"r": _about(0.2 / dt, 1.5), "K": _about(scales.level), "tau": _about(0.2)}
    rates = tuple(each for each in ("r", "a") if each in model.parameters)
    return Setup(model, {each: priors[each] for each in model.parameters}, data, rates, "pmmh")


def _nicholson(data: jp.Counts, scales: _Scales, delay: int, stochastic: bool) -> Setup:
    require_whole(delay=delay)
    times, counts = data.times[0], next(iter(data.values.values()))[0]
    later, seen = times > times[0] + delay, ~np.isnan(counts)
    if data.n_units > 1 or not later.any():
        raise jp.JaxpopError(
            f"The delay model takes one series, longer than its delay of {delay} days. Choose one "
            "with --where."
        )
    history = np.interp(times[0] + np.arange(delay + 1), times[seen], counts[seen])
    print(f"The counts of the first {delay} days give the start, and are not scored.")
    model = catalog.nicholson(history, times[0] + delay, stochastic)
    priors = {
        "P": _about(4),
        "delta": _about(0.2),
        "N0": _about(scales.level / 3),
        "sigmay": _about(0.1),
        "sigmaP": _about(1),
        "sigmad": _about(0.7),
    }
    values, known = (
        {k: v[0, later] for k, v in each.items()} for each in (data.values, data.covariates)
    )
    scored = jp.Counts(values, times[later], covariates=known)
    return Setup(model, {name: priors[name] for name in model.parameters}, scored, ("P",), "pmmh")


def _lotka_volterra(data: jp.Counts, scales: _Scales) -> Setup:
    if {slot_of(name).variable for name in data.values} == {"count"}:
        data = data.with_values({k.replace("count", "prey"): v for k, v in data.values.items()})
    model = catalog.lotka_volterra().replace(
        initial={
            name: lambda x, p, name=name: dist.Poisson(p[f"{name}0"])
            for name in ("prey", "predator")
        },
        t0="first",
    )
    rate = 0.4 / scales.gap
    priors = {
        "birth": _about(rate),
        "predation": _about(rate / scales.level, 1.5),
        "death": _about(rate),
    }
    priors |= {
        "sigma": _about(scales.level / 10),
        "prey0": _about(scales.level),
        "predator0": _about(scales.level),
    }
    return Setup(model, priors, data, ("birth", "predation", "death"), "pmmh")


def _dail_madsen(data: jp.Counts, scales: _Scales, dt: float) -> Setup:
    priors = {
        "lam": _about(2 * scales.level, 1.5),
        "gamma": _about(scales.level / 2, 1.5),
        "omega": dist.Beta(2.0, 2.0),
        "p": dist.Beta(2.0, 2.0),
    }
    return Setup(catalog.dail_madsen(dt), priors, data, ("lam", "gamma"), "pmmh")


def _as_one_array(data: jp.Counts, name: str) -> tuple[jp.Counts, np.ndarray]:
    """The count columns as the elements of "count", in their order, and the mean of each."""
    series = plain_series(data.values)
    if len(series) < 2 or any(slot_of(each).place for each in series):
        raise jp.JaxpopError(
            f"--model {name} needs two or more --count columns, one for each species or stage, "
            "and no repeat counts."
        )
    print(f"The elements of each array are, from 0: {', '.join(series)}.")
    values = {
        f"count[{number}]{bound}": data.values[each + bound]
        for number, each in enumerate(series)
        for bound in ("", *BOUNDS)
        if each + bound in data.values
    }
    return data.with_values(values), np.array([np.nanmean(data.values[k]) or 1.0 for k in series])


def _species(data: jp.Counts, error: str | None, dt: float) -> Setup:
    data, levels = _as_one_array(data, "multispecies-gompertz")
    n, logs = len(levels), np.log(levels)
    has_zeros = any((table == 0).any() for table in data.values.values())
    model = catalog.multispecies_gompertz(n, error or ("poisson" if has_zeros else "lognormal"), dt)
    priors = {
        "a": dist.Normal(logs / 2, 1 + np.linalg.norm(logs) / 2),
        "B": dist.Normal(np.eye(n) / 2, 0.5),
        "sigma": _about(0.3),
        "L": dist.LKJCholesky(n, 2.0),
        "tau": _about(0.2, 0.7),
        "n0": levels,
    }
    return Setup(
        model, {k: v for k, v in priors.items() if k in model.parameters}, data, (), "nuts"
    )


def _leslie(data: jp.Counts, stochastic: bool, dt: float) -> Setup:
    data, levels = _as_one_array(data, "leslie")
    priors = {
        "fecundity": _about(levels[0] / levels.sum()),
        "survival": dist.Beta(2.0, 2.0),
        "n0": dist.LogNormal(np.log(levels), 1.5),
        "p": 1.0,
    }
    return Setup(catalog.leslie(len(levels), stochastic, dt), priors, data, (), "pmmh")


def set_up(options: argparse.Namespace, data: jp.Counts, given: dict[str, Any]) -> Setup:
    """`given` holds the user's --model-option values."""
    name, scales = options.model, _Scales(data)
    if options.error and not name.startswith(("aphid", "mustard", "multispecies")):
        raise jp.JaxpopError(
            f"--error is for the aphid, mustard and multispecies models. {name} has its own "
            "observation model."
        )
    if options.immigration and name != "aphid":
        raise jp.JaxpopError("--immigration is for --model aphid.")
    known: dict[str, Any] = {} if name == "aphid" or "nicholson" in name else {"t0": None}

    def option(key: str, default: Any) -> Any:
        known[key] = given.get(key, default)
        require_positive(**{key: known[key]})
        return known[key]

    if name == "aphid":
        choices = options.error or "exact", options.immigration
        setup = Setup(
            catalog.aphid(*choices),
            catalog.aphid_priors(data, *choices),
            data,
            ("lam", "mu"),
            "nuts",
        )
    elif name.startswith("mustard"):
        error = options.error or "lognormal"
        model = catalog.mustard(name.removeprefix("mustard-"), error)
        setup = Setup(model, catalog.mustard_priors(error), data, ("lam", "mu"), "smc2")
    elif name == "lotka-volterra":
        setup = _lotka_volterra(data, scales)
    elif name == "logistic":
        priors = {
            "r": _about(5 / scales.span, 1.5),
            "K": _about(scales.peak),
            "n0": _about(scales.first),
            "sigma": _about(scales.level / 10, 1.5),
        }
        setup = Setup(catalog.logistic().replace(t0="first"), priors, data, ("r", "K"), "nuts")
    elif name == "sir":
        if "population" not in given:
            raise jp.JaxpopError(
                "The sir model needs its population: add --model-option population=1000."
            )
        # A count holds the cases since the one before, so the epidemic starts one gap earlier.
        model = catalog.sir(option("population", None), option("infected", 5)).replace(
            t0=data.times.min() - scales.gap
        )
        priors = {
            "beta": _about(20 / scales.span),
            "gamma": _about(8 / scales.span),
            "rho": dist.Beta(2.0, 2.0),
        }
        setup = Setup(model, priors, data, ("beta",), "pmmh")
    elif name == "dail-madsen":
        setup = _dail_madsen(data, scales, option("dt", scales.shortest))
    elif name == "multispecies-gompertz":
        setup = _species(data, options.error, option("dt", scales.shortest))
    elif name.startswith("leslie"):
        setup = _leslie(data, name == "leslie", option("dt", scales.shortest))
    elif name.startswith("nicholson"):
        setup = _nicholson(data, scales, option("delay", 14), name == "nicholson")
    else:
        setup = _map(name, data, scales, option("dt", scales.shortest))
    for key in given:
        require_choice(f"--model-option for {name}", key, known)
    return setup._replace(model=setup.model.replace(t0=given["t0"])) if "t0" in given else setup
