"""Each reference value beside ours."""

from collections.abc import Iterator

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxpop as jp
from benchmarks.filters import (
    HASSELL,
    LOTKA_VOLTERRA,
    MUSTARD,
    blowfly_data,
    mustard_case,
    prey_data,
)
from benchmarks.fitting import lotka_volterra_priors
from benchmarks.harness import COTTON_PRIORS, Row, cotton_data, data_file, timed
from jaxpop.cli.blowfly import REPORT_BOX
from tests import oracles

KEY = jax.random.key(0)


def _pomp_data(name: str, column: str) -> jp.Counts:
    return jp.read_counts(data_file(f"pomp/{name}.csv"), "time", column)


def likelihoods() -> Iterator[Row]:
    flies, catalog = pd.read_csv(data_file("pomp/blowflies.csv")), jp.catalog
    delay = catalog.nicholson(np.interp(np.arange(15), flies["day"], flies["y"]))
    wood = {
        "P": 3.2838,
        "delta": 0.16073,
        "N0": 679.94,
        "sigmaP": 1.3512,
        "sigmad": 0.74677,
        "sigmay": 0.026649,
    }
    cases = {
        "Lotka-Volterra": (
            catalog.lotka_volterra(),
            prey_data(),
            LOTKA_VOLTERRA,
            10_000,
            "-173.77 (0.03), pomp",
        ),
        "Mustard, exact": (*mustard_case(False), MUSTARD, 10_000, "-27.86"),
        "Mustard, tau-leap 0.01": (*mustard_case(True), MUSTARD, 10_000, "about -27.92"),
        "Ricker": (
            catalog.ricker(),
            _pomp_data("ricker", "y"),
            {"r": np.exp(3.8), "sigma": 0.3, "phi": 10},
            10_000,
            "-139.03 (0.05), pomp",
        ),
        "Gompertz": (
            catalog.gompertz(),
            _pomp_data("gompertz", "Y"),
            {"r": 0.1, "sigma": 0.1, "tau": 0.1, "K": 1},
            10_000,
            "36.0085, Kalman",
        ),
        "Delay model": (
            delay,
            jp.read_counts(flies[flies["day"] > 14], "day", "y"),
            wood,
            5000,
            "-1467.5 (one run), pomp",
        ),
        "Hassell": (
            catalog.hassell(948.0, 2.0),
            blowfly_data(),
            HASSELL,
            200,
            "-3122.716, quadrature",
        ),
        "Maynard Smith-Slatkin": (
            catalog.maynard_smith_slatkin(948.0, 2.0),
            blowfly_data(),
            HASSELL | {"alpha": 0.3},
            200,
            "-3073.510, quadrature",
        ),
    }
    for name, (model, data, params, n, reference) in cases.items():
        run = jp.particle_filter(KEY, model, params, data, n, proposal="auto", n_replicates=16)
        ours = f"{run.log_likelihood:.2f} ({run.standard_error:.2f})"
        scatter = float(np.sum(run.contributions, axis=1).std(ddof=1))
        yield {
            "Model": name,
            "Reference (s.e.)": reference,
            "Ours (s.e.)": ours,
            "Particles": n,
            "Sd of one filter": scatter,
        }


def maxima() -> Iterator[Row]:
    flies, ricker, gompertz = blowfly_data(), _pomp_data("ricker", "y"), _pomp_data("gompertz", "Y")

    def ricker_exact(y: np.ndarray, r: float, sigma: float, phi: float) -> float:
        return oracles.map_quadrature(y, 7.0, lambda n: np.log(r * n) - n, sigma, phi)

    cases = {
        "Hassell": (
            jp.catalog.hassell(948.0, 2.0),
            REPORT_BOX,
            flies,
            oracles.hassell_quadrature,
            "-3011.54",
        ),
        "Ricker": (
            jp.catalog.ricker(),
            {"r": (10, 100), "sigma": (0.1, 1), "phi": (5, 20)},
            ricker,
            ricker_exact,
            "-137.40",
        ),
        "Gompertz": (
            jp.catalog.gompertz(),
            dict.fromkeys(["r", "sigma", "tau"], (0.01, 1)) | {"K": 1},
            gompertz,
            lambda y, K, **point: oracles.gompertz_kalman(y, **point)[0],
            "37.88",
        ),
    }
    for name, (model, box, data, exact, reference) in cases.items():
        timing = timed(lambda model=model, box=box, data=data: jp.if2(KEY, model, box, data), 0)
        best = timing.result
        yield {
            "Model": name,
            "Best known": reference,
            "Exact value at our point": f"{exact(data.values['count'][0], **best.params):.2f}",
            "As `if2` reports it": f"{best.log_likelihood:.2f} ({best.standard_error:.2f})",
            "Seconds, with compiling": timing.run,
        }


def dsmts() -> Iterator[Row]:
    processes = {
        "Gillespie": jp.Gillespie,
        "TauLeap, dt=0.1": lambda network: jp.TauLeap(network, 0.1),
        "Langevin, dt=0.1": lambda network: jp.Langevin(network, 0.1),
        "Normal closure": None,
    }
    errors: dict[str, dict[str, float]] = {name: {} for name in processes}
    for case in pd.read_csv(data_file("dsmts/index.csv"))["name"]:
        model, params = jp.read_sbml(data_file(f"dsmts/{case}.xml"))
        expected = pd.read_csv(data_file(f"dsmts/{case}-results.csv")).rename(columns=str.strip)
        names = [name for name in model.initial if f"{name}-mean" in expected]
        for method, process in processes.items():
            try:
                if process is None:
                    closed = jp.moments(model, params, expected["time"])
                    found = {
                        name: (closed.mean[name], np.sqrt(closed.variance[name])) for name in names
                    }
                else:
                    paths = jp.simulate(
                        KEY,
                        model.replace(process=process(model.process.network)),
                        params,
                        expected["time"],
                        10_000,
                    )
                    found = {
                        name: (paths.states[name].mean(axis=0), paths.states[name].std(axis=0))
                        for name in names
                    }
            except jp.JaxpopError:
                continue
            pairs = [
                (ours, expected[f"{name}-{kind}"].to_numpy())
                for name in names
                for kind, ours in zip(("mean", "sd"), found[name], strict=True)
            ]
            errors[method][case[6:]] = max(
                float(np.abs(ours - exact).mean() / exact.mean()) for ours, exact in pairs
            )
        jax.clear_caches()
    for method, by_case in errors.items():
        beyond = ", ".join(
            f"{case} ({error:.0%})" for case, error in by_case.items() if not error <= 0.02
        )
        yield {
            "Method": method,
            "Cases run": len(by_case),
            "Median error": f"{np.median(list(by_case.values())):.1%}",
            "Cases beyond 2%": beyond or "none",
        }


def posteriors() -> Iterator[Row]:
    def row(name: str, fit: jp.Fit, means: np.ndarray, sds: np.ndarray, table: pd.DataFrame) -> Row:
        return {
            "Posterior": name,
            "Largest gap in means, sd": np.max(np.abs(table["mean"] - means) / sds),
            "Largest gap in sds": f"{np.max(np.abs(table['sd'] / sds - 1)):.0%}",
            "Least effective size": table["ess"].min(),
            "Largest R-hat": f"{table['r_hat'].max():.3f}",
            "Divergences": fit.diagnostics.get("divergences", ""),
        }

    for name in ("simulated_trial", "lamesa_weeks_3_to_7"):
        for likelihood in ("joint", "closure"):
            fit = jp.nuts(
                KEY, jp.catalog.aphid(), COTTON_PRIORS, cotton_data(name), likelihood=likelihood
            )
            both = fit.summary().merge(
                pd.read_csv(data_file(f"cotton/{name}_posterior.csv")),
                on=["parameter", "term"],
                suffixes=("", "_exact"),
            )
            yield row(
                f"Cotton, {name.replace('_', ' ')}, {likelihood}",
                fit,
                both["mean_exact"],
                both["sd_exact"],
                both,
            )
    priors = dict.fromkeys(["r", "sigma", "tau"], dist.Uniform(0.01, 1.0)) | {"K": 1}
    data = _pomp_data("gompertz", "Y")
    fit = jp.pmmh(KEY, jp.catalog.gompertz(), priors, data)
    means, sds = oracles.gompertz_posterior(data.values["count"][0])
    yield row("Gompertz, `pmmh`, against quadrature", fit, means, sds, fit.summary())
    prey = jp.read_counts(
        data_file("lotka_volterra/LVpreyNoise10.csv"), "time", {"prey": "x1"}, allow_negative=True
    )
    fit = jp.pmmh(KEY, jp.catalog.lotka_volterra(50, 100, True), lotka_volterra_priors(), prey)
    table = fit.summary()
    yield row(
        "Lotka-Volterra from prey alone, `pmmh`, against the true rates",
        fit,
        np.array([1, 0.005, 0.6]),
        table["sd"],
        table,
    ) | {"Largest gap in sds": ""}


def mustard() -> Iterator[Row]:
    for (series, immigration), (evidence, means, sds) in oracles.MUSTARD.items():
        data = jp.Counts({"count": getattr(oracles, f"SERIES_{series}")}, np.arange(11))
        arguments = KEY, jp.catalog.mustard(immigration), jp.catalog.mustard_priors(), data
        timing = timed(lambda arguments=arguments: jp.smc2(*arguments), 0)
        fits = {"smc2": timing.result, "pmmh": jp.pmmh(*arguments)}
        gaps = {
            f"`{name}` gap, sd": np.max(np.abs(fit.summary()["mean"] - means) / sds)
            for name, fit in fits.items()
        }
        ours = f"{timing.result.log_evidence:.2f} ({timing.result.log_evidence_se:.2f})"
        yield {
            "Series": f"{series}, {immigration}",
            "Log evidence": f"{evidence}",
            "`smc2` (s.e.)": ours,
            **gaps,
            "`smc2` seconds": timing.run,
        }


def real_mustard() -> Iterator[Row]:
    for series in ("J8", "J9"):
        for immigration in ("stops", "continues"):
            model = jp.catalog.mustard(immigration, "lognormal")
            arguments = model, jp.catalog.mustard_priors("lognormal"), jp.datasets.mustard(series)
            sequential = jp.smc2(KEY, *arguments)
            chains = jp.pmmh(jax.random.key(1), *arguments, n_draws=1500)
            weighed = jp.sir(jax.random.key(2), *arguments, draw_from=chains, n_draws=3000)
            one, other = sequential.summary(), chains.summary()
            yield {
                "Series": f"{series}, {immigration}",
                **{
                    name: f"{fit.log_evidence:.2f} ({fit.log_evidence_se:.2f})"
                    for name, fit in {
                        "`smc2` evidence": sequential,
                        "`sir` around `pmmh`": weighed,
                    }.items()
                },
                "Largest gap in means, sd": ((one["mean"] - other["mean"]).abs() / one["sd"]).max(),
                "sigma": sequential.draws["sigma"].mean(),
                "Inside 95% bands": f"{jp.predict(KEY, model, sequential).coverage(0.95):.0%}",
            }
