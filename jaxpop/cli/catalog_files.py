"""Each catalog model as a whole model file: its definition, with weak priors scaled to the data.

The command line fits these very texts, so what `jaxpop model` prints is what `jaxpop fit` uses.
"""

import textwrap
from typing import Any, NamedTuple

import numpy as np

import jaxpop as jp
from jaxpop.catalog import aphids, epidemics, maps, networks, surveys
from jaxpop.catalog.definition import Definition
from jaxpop.core.errors import require_choice, require_positive, require_whole
from jaxpop.data.slots import plain_series, slot_of
from jaxpop.priors.describe import describe
from jaxpop.priors.recorded import as_text

_DIGITS = 6  # as many as float32 holds


class Choices(NamedTuple):
    """What the flags say of a catalog model."""

    name: str
    error: str | None = None
    immigration: bool = False
    given: dict[str, Any] = {}  # the values of --model-option


class CatalogFile(NamedTuple):
    """A catalog model that is ready for the user's counts."""

    definition: Definition
    priors: dict[str, Any]
    rates: tuple[str, ...]  # the parameters that a bare --effects applies to
    note: str = ""
    scored_after: float = -np.inf

    @property
    def text(self) -> str:
        comments = "".join(f"# {line}\n" for line in textwrap.wrap(self.note, 96))
        return comments + self.definition.text(self.priors)


def _written(value: Any) -> str:
    return as_text(describe(value), _DIGITS)


def _about(centre: Any, spread: float = 1.0) -> str:
    return f"LogNormal(log({_written(np.asarray(centre, float))}), {spread:g})"


class _Scales:
    """The usual gap between counts, their span in time, and their mean, highest and first level."""

    def __init__(self, data: jp.Counts, needs_times: bool) -> None:
        table = next(iter(data.values.values()))
        gaps = np.diff(data.times) if needs_times else np.ones(1)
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


def _as_texts(priors: dict[str, Any]) -> dict[str, str]:
    return {name: _written(law) for name, law in priors.items()}


def _aphid(data: jp.Counts, error: str, immigration: bool) -> CatalogFile:
    priors = _as_texts(aphids.aphid_priors(data, error, immigration))
    return CatalogFile(aphids.aphid_definition(error, immigration), priors, ("lam", "mu"))


def _mustard(immigration: str, error: str) -> CatalogFile:
    priors = _as_texts(aphids.mustard_priors(error))
    return CatalogFile(aphids.mustard_definition(immigration, error), priors, ("lam", "mu"))


def _map(name: str, scales: _Scales, dt: float) -> CatalogFile:
    definition = maps.map_definition(name, dt).replace(t0="first")
    priors = {"a": _about(2), "b": _about(scales.level, 2), "alpha": _about(1), "phi": 1.0}
    priors |= {"n0": _about(scales.first), "sigma": _about(0.3)}
    if name == "ricker":
        priors |= {"r": _about(8, 1.5), "phi": _about(scales.level / 2), "n0": _about(2, 1.5)}
    if name == "gompertz":
        priors |= {"r": _about(0.2 / dt, 1.5), "K": _about(scales.level), "tau": _about(0.2)}
    names = definition.parameters
    rates = tuple(each for each in ("r", "a") if each in names)
    return CatalogFile(definition, {each: priors[each] for each in names}, rates)


def _nicholson(data: jp.Counts, scales: _Scales, delay: int, stochastic: bool) -> CatalogFile:
    require_whole(delay=delay)
    times, counts = data.times[0], next(iter(data.values.values()))[0]
    start, seen = times[0] + delay, ~np.isnan(counts)
    if data.n_units > 1 or times[-1] <= start:
        raise jp.JaxpopError(
            f"The delay model takes one series, longer than its delay of {delay} days. Choose one "
            "with --where."
        )
    history = np.interp(times[0] + np.arange(delay + 1), times[seen], counts[seen])
    definition = maps.nicholson_definition(history, start, stochastic)
    priors = {"P": _about(4), "delta": _about(0.2), "N0": _about(scales.level / 3)}
    priors |= {"sigmay": _about(0.1), "sigmaP": _about(1), "sigmad": _about(0.7)}
    note = f"The counts of the first {delay} days give the start, and are not scored."
    return CatalogFile(definition, priors, ("P",), note, scored_after=start)


def _lotka_volterra(scales: _Scales) -> CatalogFile:
    definition = networks.lotka_volterra_definition("prey0", "predator0", random_start=True)
    rate = 0.4 / scales.gap
    priors = {
        "birth": _about(rate),
        "predation": _about(rate / scales.level, 1.5),
        "death": _about(rate),
        "sigma": _about(scales.level / 10),
        "prey0": _about(scales.level),
        "predator0": _about(scales.level),
    }
    return CatalogFile(definition.replace(t0="first"), priors, ("birth", "predation", "death"))


def _logistic(scales: _Scales) -> CatalogFile:
    priors = {
        "r": _about(5 / scales.span, 1.5),
        "K": _about(scales.peak),
        "n0": _about(scales.first),
        "sigma": _about(scales.level / 10, 1.5),
    }
    return CatalogFile(networks.LOGISTIC.replace(t0="first"), priors, ("r", "K"))


def _sir(data: jp.Counts, scales: _Scales, population: int, infected: int) -> CatalogFile:
    # A count holds the cases since the one before, so the epidemic starts one gap earlier.
    start = data.times.min() - scales.gap
    definition = networks.sir_definition(population, infected).replace(t0=start)
    priors = {"beta": _about(20 / scales.span), "gamma": _about(8 / scales.span)}
    return CatalogFile(definition, priors | {"rho": "Beta(2, 2)"}, ("beta",))


def _dail_madsen(scales: _Scales, dt: float) -> CatalogFile:
    priors = {"lam": _about(2 * scales.level, 1.5), "gamma": _about(scales.level / 2, 1.5)}
    priors |= {"omega": "Beta(2, 2)", "p": "Beta(2, 2)"}
    return CatalogFile(surveys.dail_madsen_definition(dt), priors, ("lam", "gamma"))


def _n_mixture(scales: _Scales, abundance: str) -> CatalogFile:
    priors = {"lam": _about(2 * scales.level, 1.5), "size": _about(2, 1.5), "p": "Beta(2, 2)"}
    return CatalogFile(surveys.n_mixture_definition(abundance), priors, ("lam",))


def _dynamic_occupancy(dt: float) -> CatalogFile:
    priors = dict.fromkeys(["psi", "gamma", "epsilon", "p"], "Uniform(0, 1)")
    return CatalogFile(surveys.dynamic_occupancy_definition(dt), priors, ("psi",))


def _measles(data: jp.Counts, scales: _Scales) -> CatalogFile:
    priors: dict[str, str | float] = dict.fromkeys(("amplitude", "cohort", "rho"), "Beta(2, 2)")
    priors |= {"R0": _about(30, 0.5), "alpha": 1.0, "iota": _about(1), "sigmaSE": _about(0.08, 0.5)}
    priors |= {"sigma": _about(40, 0.3), "gamma": _about(50, 0.5), "psi": _about(0.15, 0.5)}
    priors |= {"S_0": _about(0.03, 0.3), "E_0": _about(5e-5), "I_0": _about(5e-5)}
    priors |= {name: f"Column({name}, since_last)" for name in ("pop", "births")}
    note = "Times are in years. The columns pop and births give the town's size and its births."
    definition = epidemics.measles_definition(data.times.min() - scales.gap)
    return CatalogFile(definition, priors, ("R0",), note)


def _levels(data: jp.Counts, name: str) -> tuple[np.ndarray, str]:
    """Return the mean of each count column, and a note of their order."""
    series = plain_series(data.values)
    if len(series) < 2 or any(slot_of(each).place for each in series):
        raise jp.JaxpopError(
            f"--model {name} needs two or more --count columns, one for each species or stage, "
            "and no repeat counts."
        )
    note = f"The elements of each array are, from 0: {', '.join(series)}."
    return np.array([np.nanmean(data.values[k]) or 1.0 for k in series]), note


def _species(data: jp.Counts, error: str | None, dt: float) -> CatalogFile:
    levels, note = _levels(data, "multispecies-gompertz")
    n, logs = len(levels), np.log(levels)
    has_zeros = any((table == 0).any() for table in data.values.values())
    error = error or ("poisson" if has_zeros else "lognormal")
    priors = {
        "a": f"Normal({_written(logs / 2)}, {_written(1 + np.linalg.norm(logs) / 2)})",
        "B": f"Normal(identity({n}) / 2, 0.5)",
        "sigma": _about(0.3),
        "L": f"LKJCholesky({n}, 2)",
        "tau": _about(0.2, 0.7),
        "n0": levels,
    }
    return CatalogFile(surveys.multispecies_gompertz_definition(n, error, dt), priors, (), note)


def _leslie(data: jp.Counts, stochastic: bool, dt: float) -> CatalogFile:
    levels, note = _levels(data, "leslie")
    priors = {
        "fecundity": _about(levels[0] / levels.sum()),
        "survival": "Beta(2, 2)",
        "n0": _about(levels, 1.5),
        "p": 1.0,
    }
    return CatalogFile(surveys.leslie_definition(len(levels), stochastic, dt), priors, (), note)


def catalog_file(choices: Choices, data: jp.Counts) -> CatalogFile:
    """Return the catalog model that the flags choose, scaled to these counts."""
    name, error, immigration, given = choices
    if error and not name.startswith(("aphid", "mustard", "multispecies")):
        raise jp.JaxpopError(
            f"--error is for the aphid, mustard and multispecies models. {name} has its own "
            "observation model."
        )
    if immigration and name != "aphid":
        raise jp.JaxpopError("--immigration is for --model aphid.")
    known: dict[str, Any] = {} if name == "aphid" or "nicholson" in name else {"t0": None}

    def option(key: str, default: Any) -> Any:
        known[key] = given.get(key, default)
        require_positive(**{key: known[key]})
        return known[key]

    scales = _Scales(data, needs_times=not name.startswith("n-mixture"))
    if name == "aphid":
        file = _aphid(data, error or "exact", immigration)
    elif name.startswith("n-mixture"):
        file = _n_mixture(scales, name.removeprefix("n-mixture").lstrip("-") or "poisson")
    elif name == "dynamic-occupancy":
        file = _dynamic_occupancy(option("dt", scales.shortest))
    elif name == "measles":
        file = _measles(data, scales)
    elif name.startswith("mustard"):
        file = _mustard(name.removeprefix("mustard-"), error or "lognormal")
    elif name == "lotka-volterra":
        file = _lotka_volterra(scales)
    elif name == "logistic":
        file = _logistic(scales)
    elif name == "sir":
        if "population" not in given:
            raise jp.JaxpopError(
                "The sir model needs its population: add --model-option population=1000."
            )
        file = _sir(data, scales, option("population", None), option("infected", 5))
    elif name == "dail-madsen":
        file = _dail_madsen(scales, option("dt", scales.shortest))
    elif name == "multispecies-gompertz":
        file = _species(data, error, option("dt", scales.shortest))
    elif name.startswith("leslie"):
        file = _leslie(data, name == "leslie", option("dt", scales.shortest))
    elif name.startswith("nicholson"):
        file = _nicholson(data, scales, option("delay", 14), name == "nicholson")
    else:
        file = _map(name, scales, option("dt", scales.shortest))
    for key in given:
        require_choice(f"--model-option for {name}", key, known)
    start = {"t0": given["t0"]} if "t0" in given else {}
    parts = {"title": f"The {name} model", **file.definition.parts, **start}
    return file._replace(definition=Definition(parts, file.definition.meanings))
