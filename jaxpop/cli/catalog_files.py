"""Each catalog model as a model file: scaled to the data, with weak priors.

The command line fits these very texts, so what `jaxpop model` prints is what `jaxpop fit` uses.
"""

import json
import re
import textwrap
from typing import Any, NamedTuple

import numpy as np

import jaxpop as jp
from jaxpop import catalog
from jaxpop.core.errors import require_choice, require_positive, require_whole
from jaxpop.data.slots import plain_series, slot_of
from jaxpop.priors.describe import describe
from jaxpop.priors.recorded import as_text

_DIGITS = 6
_COUNTING = {
    "exact": "N",
    "poisson": "Poisson(N)",
    "negative-binomial": "NegativeBinomial(N, cv^-2)",
    "lognormal": "LogNormal(log1p(N) - sigma^2 / 2, sigma) - 1",
    "normal": "Normal(N, sigma)",
}
#: The variance of the population behind a first count, over its mean `m`.
_DISPERSION = {
    "poisson": "1",
    "negative-binomial": "(1 + cv^2 * m)",
    "lognormal": "(expm1(sigma^2) * (m + 1)^2 / m)",
    "normal": "(sigma^2 / m)",
}
_LOG_NEXT = {
    "ricker": "log(r * N) - N",
    "beverton-holt": "log(a * N) - log1p(N / b)",
    "hassell": "log(a * N) - alpha * log1p(N / b)",
    "maynard-smith-slatkin": "log(a * N) - log1p((N / b)^alpha)",
}


class Choices(NamedTuple):
    """What the flags say of a catalog model."""

    name: str
    error: str | None = None
    immigration: bool = False
    given: dict[str, Any] = {}  # the values of --model-option


class CatalogFile(NamedTuple):
    parts: dict[str, Any]  # as TOML would give them
    like: jp.Model  # the same model in `jp.catalog`, which lends its reactions and its meanings
    rates: tuple[str, ...]  # the parameters that a bare --effects applies to
    method: str = "pmmh"  # for a command that gives --likelihood or --option, and no --method
    note: str = ""
    scored_after: float = -np.inf

    @property
    def text(self) -> str:
        network, parts = getattr(self.like.process, "network", None), self.parts
        names = [*parts["initial"], *parts["priors"]]
        meanings = {k: self.like.meanings[k] for k in names if k in self.like.meanings}
        sections = {k: v for k, v in parts.items() if isinstance(v, dict)} | {"meanings": meanings}
        lines = [f"# {line}" for line in textwrap.wrap(self.note, 96)]
        lines += [f"{k} = {_toml(v)}" for k, v in parts.items() if k not in sections]
        lines += ['reactions = """', network.text, '"""'] if network else []
        for name, section in sections.items():
            lines += ["", f"[{name}]", *(f"{k} = {_toml(v)}" for k, v in section.items())]
        return "\n".join(lines) + "\n"


def _toml(value: Any) -> str:
    """JSON writes texts, numbers and lists as TOML does."""
    return json.dumps(describe(value))


def _written(value: Any) -> str:
    return as_text(describe(value), _DIGITS)


def _about(centre: Any, spread: float = 1.0) -> str:
    return f"LogNormal(log({_written(np.asarray(centre, float))}), {spread:g})"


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


def _aphid(data: jp.Counts, error: str, immigration: bool) -> CatalogFile:
    start = "first(count)"
    if error != "exact":
        gamma = f"Gamma(m / {_DISPERSION[error]}, 1 / {_DISPERSION[error]})".replace(" / 1", "")
        start = re.sub(r"\bm\b", "(max(first(count), 0) + 0.5)", gamma)
    priors = catalog.aphid_priors(data, error, immigration)
    parts = {
        "initial": {"N": start, "C": "N + Exponential(5)"},
        "observe": {"count": _COUNTING[error]},
        "priors": {name: _written(law) for name, law in priors.items()},
    }
    return CatalogFile(parts, catalog.aphid(error, immigration), ("lam", "mu"), "nuts")


def _mustard(immigration: str, error: str) -> CatalogFile:
    parts = {
        "initial": {"N": "Poisson(n0)", "C": "N"},
        "observe": {"count": _COUNTING[error]},
        "priors": {name: _written(law) for name, law in catalog.mustard_priors(error).items()},
    }
    return CatalogFile(parts, catalog.mustard(immigration, error), ("lam", "mu"), "smc2")


def _map(name: str, scales: _Scales, dt: float) -> CatalogFile:
    like = getattr(catalog, name.replace("-", "_"))("n0", dt)
    priors = {"a": _about(2), "b": _about(scales.level, 2), "alpha": _about(1), "phi": 1.0}
    priors |= {"n0": _about(scales.first), "sigma": _about(0.3)}
    centre, count = _LOG_NEXT.get(name), "Poisson(phi * N)"
    if name == "ricker":
        priors |= {"r": _about(8, 1.5), "phi": _about(scales.level / 2), "n0": _about(2, 1.5)}
    if name == "gompertz":
        priors |= {"r": _about(0.2 / dt, 1.5), "K": _about(scales.level), "tau": _about(0.2)}
        centre, count = f"log(K) + exp(-r * {dt!r}) * log(N / K)", "LogNormal(log(N), tau)"
    parts = {
        "dt": dt,
        "t0": "first",
        "step": {"N": f"LogNormal({centre}, sigma)"},
        "initial": {"N": "n0"},
        "observe": {"count": count},
        "priors": {each: priors[each] for each in like.parameters},
    }
    return CatalogFile(parts, like, tuple(k for k in ("r", "a") if k in like.parameters))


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
    like = catalog.nicholson(history, start, stochastic)
    priors = {"P": _about(4), "delta": _about(0.2), "N0": _about(scales.level / 3)}
    priors |= {"sigmay": _about(0.1), "sigmaP": _about(1), "sigmad": _about(0.7)}
    step = {"recruits": "P * earlier[0] * exp(-earlier[0] / N0)"}
    if stochastic:
        step["hazard"] = "delta * Gamma(sigmad^-2, sigmad^-2)"
        step["N"] = "NegativeBinomial(recruits, sigmaP^-2) + Binomial(N, exp(-hazard))"
    else:
        step["N"] = "recruits + N * exp(-delta)"
    parts = {
        "t0": start,
        "step": step | {"earlier": "shift(earlier, N)"},
        "initial": {"N": np.round(history[-1]), "earlier": history[:-1]},
        "observe": {"count": "NegativeBinomial(N, sigmay^-2)"},
        "priors": {name: priors[name] for name in like.parameters},
    }
    note = f"The counts of the first {delay} days give the start, and are not scored."
    return CatalogFile(parts, like, ("P",), note=note, scored_after=start)


def _lotka_volterra(scales: _Scales) -> CatalogFile:
    rate, level, species = 0.4 / scales.gap, scales.level, ("prey", "predator")
    priors = {"birth": _about(rate), "predation": _about(rate / level, 1.5), "death": _about(rate)}
    parts = {
        "t0": "first",
        "initial": {name: f"Poisson({name}0)" for name in species},
        "observe": {name: f"Normal({name}, sigma)" for name in species},
        "priors": priors
        | {"sigma": _about(level / 10)}
        | {f"{k}0": _about(level) for k in species},
    }
    return CatalogFile(parts, catalog.lotka_volterra(), tuple(priors))


def _logistic(scales: _Scales) -> CatalogFile:
    priors = {"r": _about(5 / scales.span, 1.5), "K": _about(scales.peak)}
    parts = {
        "process": "ODE",
        "t0": "first",
        "initial": {"N": "n0"},
        "observe": {"count": "Normal(N, sigma)"},
        "priors": priors | {"n0": _about(scales.first), "sigma": _about(scales.level / 10, 1.5)},
    }
    return CatalogFile(parts, catalog.logistic(), ("r", "K"), "nuts")


def _sir(data: jp.Counts, scales: _Scales, population: int, infected: int) -> CatalogFile:
    like = catalog.sir(population, infected)
    priors = {"beta": _about(20 / scales.span), "gamma": _about(8 / scales.span)}
    parts = {
        # A count holds the cases since the one before, so the epidemic starts one gap earlier.
        "t0": data.times.min() - scales.gap,
        "reset": ["cases"],
        "initial": dict(like.initial),
        "observe": {"count": "Poisson(rho * cases)"},
        "priors": priors | {"rho": "Beta(2, 2)"},
    }
    return CatalogFile(parts, like, ("beta",))


def _dail_madsen(scales: _Scales, dt: float) -> CatalogFile:
    priors = {"lam": _about(2 * scales.level, 1.5), "gamma": _about(scales.level / 2, 1.5)}
    parts = {
        "t0": "first",
        "initial": {"N": "Poisson(lam)"},
        "observe": {"count": "Binomial(N, p)"},
        "priors": priors | {"omega": "Beta(2, 2)", "p": "Beta(2, 2)"},
    }
    return CatalogFile(parts, catalog.dail_madsen(dt), ("lam", "gamma"))


def _levels(data: jp.Counts, name: str) -> tuple[np.ndarray, str]:
    """The mean of each count column, and a note of their order."""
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
    like = catalog.multispecies_gompertz(n, error, dt)
    priors = {
        "a": f"Normal({_written(logs / 2)}, {_written(1 + np.linalg.norm(logs) / 2)})",
        "B": f"Normal(identity({n}) / 2, 0.5)",
        "sigma": _about(0.3),
        "L": f"LKJCholesky({n}, 2)",
        "tau": _about(0.2, 0.7),
        "n0": levels,
    }
    parts = {
        "dt": dt,
        "t0": "first",
        "step": {"N": "exp(CorrelatedNormal(a + dot(B, log(N)), sigma, L))"},
        "initial": {"N": "LogNormal(log(n0), 1)"},
        "observe": {"count": "Poisson(N)" if error == "poisson" else "LogNormal(log(N), tau)"},
        "priors": {name: prior for name, prior in priors.items() if name in like.parameters},
        "shapes": dict(like.shapes),
    }
    return CatalogFile(parts, like, (), "nuts", note)


def _leslie(data: jp.Counts, stochastic: bool, dt: float) -> CatalogFile:
    levels, note = _levels(data, "leslie")
    like = catalog.leslie(len(levels), stochastic, dt)
    *moving, staying = (f"survivors[{stage}]" for stage in range(len(levels)))
    step = {
        "young": "Poisson(dot(fecundity, N))" if stochastic else "dot(fecundity, N)",
        "survivors": "Binomial(N, survival)" if stochastic else "survival * N",
        "N": ["young", *moving[:-1], f"{moving[-1]} + {staying}"],
    }
    priors = {"fecundity": _about(levels[0] / levels.sum()), "survival": "Beta(2, 2)"}
    parts = {
        "dt": dt,
        "t0": "first",
        "step": step,
        "initial": {"N": "Poisson(n0)" if stochastic else "n0"},
        "observe": {"count": "Poisson(p * N)"},
        "priors": priors | {"n0": _about(levels, 1.5), "p": 1.0},
        "shapes": dict(like.shapes),
    }
    return CatalogFile(parts, like, (), note=note)


def catalog_file(choices: Choices, data: jp.Counts) -> CatalogFile:
    (name, error, immigration, given), scales = choices, _Scales(data)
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

    if name == "aphid":
        file = _aphid(data, error or "exact", immigration)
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
    return file._replace(parts={"title": f"The {name} model"} | file.parts | start)
