"""One timed fit in a process of its own, under whichever jaxpop is on the path.

Usage: python program.py CASE METHOD OPTIONS DATA_FOLDER, with the options as JSON. It prints JSON.
A short first call does the compiling, unless the options hold "once".
"""

import json
import runpy
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist

import jaxpop as jp

Case = tuple[jp.Model, dict, jp.Counts]


def beetles(_: Path) -> Case:
    network = jp.Network("N -> 2 N @ r * N\nN -> 0 @ r * N^2 / K")
    model = jp.Model(jp.Gillespie(network), {"N": 10}, lambda x, p: {"count": dist.Poisson(x["N"])})
    counts = [19, 41, 58, 96, 131, 139, 162, 148, 141, 166, 153, 137]
    priors = {"r": dist.LogNormal(0.0, 1.0), "K": dist.LogNormal(5.0, 1.0)}
    return model, priors, jp.Counts({"count": counts}, np.arange(1, 13))


def eyam(_: Path) -> Case:
    model = jp.Model(
        jp.Gillespie(jp.Network("S + I -> 2 I @ beta * S * I\nI -> R @ gamma * I")),
        {"S": jp.FirstCount(of="S"), "I": jp.FirstCount(of="I"), "R": 0},
        lambda x, p: {"S": x["S"], "I": x["I"]},
    )
    counts = {"S": [254, 235, 201, 153, 121, 110, 97, 83], "I": [7, 14, 22, 29, 20, 8, 8, 0]}
    priors = {"beta": dist.LogNormal(-4.0, 1.0), "gamma": dist.LogNormal(1.0, 1.0)}
    return model, priors, jp.Counts(counts, [0, 0.5, 1, 1.5, 2, 2.5, 3, 4])


def gompertz(folder: Path) -> Case:
    priors = dict.fromkeys(["r", "sigma", "tau"], dist.Uniform(0.01, 1.0)) | {"K": 1}
    return jp.catalog.gompertz(), priors, jp.read_counts(folder / "pomp/gompertz.csv", "time", "Y")


def blowflies(_: Path) -> Case:
    logs = {"a": (1.0, 1.0), "b": (6.0, 2.0), "alpha": (-1.0, 1.0), "sigma": (-1.0, 1.0)}
    priors = {name: dist.LogNormal(*pair) for name, pair in logs.items()} | {"phi": 1}
    return jp.catalog.hassell(948.0, 2.0), priors, jp.datasets.blowflies()


def blowfly_box(folder: Path) -> Case:
    model, _, data = blowflies(folder)
    box = {"a": (2, 3), "b": (1000, 3000), "sigma": (0.25, 0.81), "alpha": (0.7, 1.2), "phi": 1}
    return model, box, data


def influenza(folder: Path) -> Case:
    # By its path, since the package that is timed may be that of another commit.
    model = runpy.run_path(str(Path(__file__).parents[1] / "workloads.py"))["influenza_model"]()
    ranges = {"Beta": (1.0, 5.0), "mu_I": (0.5, 3.0), "rho": (0.5, 1.0)}
    priors = {name: dist.Uniform(*ends) for name, ends in ranges.items()}
    return model, priors, jp.read_counts(folder / "as_saved/bsflu_data.txt", "day", "B")


def cotton(folder: Path) -> Case:
    file, units = folder / "cotton/simulated_trial.csv", ["Water", "Nitrogen", "Block"]
    effects = jp.Effects("(Water + Nitrogen + Block)**2", reference={"Water": "Low"})
    priors = dict.fromkeys(["lam", "mu"], effects)
    return jp.catalog.aphid(), priors, jp.read_counts(file, "Time", "Aphids", units)


def lamesa(_: Path) -> Case:
    from jaxpop.cli.demo import lamesa_model

    data = jp.datasets.lamesa()
    return *lamesa_model(data), data


def pea_aphids(folder: Path) -> Case:
    file = folder / "as_saved/assays-population_growth.csv"
    data = jp.read_counts(file, ["year", "month", "day"], "num", ["rep", "line"])
    priors = jp.catalog.aphid_priors(data, "negative-binomial")
    priors |= {k: jp.Effects("line", link="log", baseline=priors[k]) for k in ("lam", "mu")}
    return jp.catalog.aphid("negative-binomial"), priors, data


def long_chain(_: Path) -> Case:
    """Thirty stages in a row, whose closure has 495 equations."""
    names = [f"X{k}" for k in range(30)]
    moves = (f"{k} -> {later} @ k * {k}" for k, later in zip(names, [*names[1:], 0], strict=True))
    model = jp.Model(
        jp.Gillespie(jp.Network("\n".join(["0 -> X0 @ lam", *moves]))),
        dict.fromkeys(names, 0),
        lambda x, p: {"count": dist.Poisson(x[names[-1]] + 0.1)},
    )
    paths = jp.simulate(jax.random.key(0), model, {"lam": 10.0, "k": 1.0}, 6 * np.arange(1, 11))
    return model, {"lam": dist.LogNormal(2.0, 0.5), "k": dist.LogNormal(0.0, 0.3)}, paths.counts()


def long_series(_: Path) -> Case:
    """Five hundred counts of a population near 200, of which half are seen."""
    model = jp.Model(
        jp.Gillespie(jp.Network("0 -> N @ lam\nN -> 0 @ 0.5 * N")),
        {"N": 200},
        lambda x, p: {"count": dist.Binomial(x["N"], 0.5)},
    )
    paths = jp.simulate(jax.random.key(0), model, {"lam": 100.0}, np.arange(1, 501))
    return model, {"lam": dist.LogNormal(2.0, 2.0)}, paths.counts()


def rare_arrivals(_: Path) -> Case:
    model = jp.Model(jp.Gillespie(jp.Network("0 -> N @ lam")), {"N": 0}, lambda x, p: {"y": x["N"]})
    counts = np.random.default_rng(0).poisson(0.0003, (5000, 5)).cumsum(axis=1)
    return model, {"lam": dist.Gamma(1.0, 10.0)}, jp.Counts({"y": counts}, np.arange(1, 6))


def crested_tits(folder: Path) -> Case:
    """A random walk at each site, with a shock of each year that all of them share."""

    def step(x, p, t):
        shock = p["shared"] * p["years"][(t - 1998.5).astype(int)]
        return {"x": dist.Normal(x["x"] + p["trend"] + shock, p["own"])}

    model = jp.Model(
        jp.Map(step),
        {"x": lambda x, p: dist.Normal(p["start"], p["spread"])},
        lambda x, p: {"count": dist.Poisson(jax.numpy.exp(x["x"]))},
        t0=1999,
    )
    priors = dict.fromkeys(["shared", "own"], dist.HalfNormal(0.3)) | {
        "trend": dist.Normal(0.0, 0.2),
        "start": dist.Normal(1.0, 2.0),
        "spread": dist.HalfNormal(2.0),
        "years": dist.Normal(np.zeros(17), 1.0),
    }
    return (
        model,
        priors,
        jp.read_counts(folder / "ecology/crested_tit.csv", "year", "count", "site"),
    )


def main(case: str, method: str, written_options: str, folder: str) -> None:
    jp.use_all_cores()
    warnings.simplefilter("ignore")
    cases = runpy.run_path(str(Path(__file__).parents[1] / "ecology" / "cases.py")) | globals()
    options, arguments, seconds = json.loads(written_options), cases[case](Path(folder)), []
    brief = {"n_draws": 50, "n_warmup": 0} if method == "pmmh" else {}
    for extra in [{}] if options.pop("once", False) else [brief, {}]:
        start, processor_start = time.perf_counter(), time.process_time()
        try:
            fit = getattr(jp, method)(
                jax.random.key(0), *arguments, **options | extra, progress=False
            )
        except jp.JaxpopError as refusal:
            if "time_limit" not in options:
                raise
            return print(
                json.dumps({"first": time.perf_counter() - start, "refusal": str(refusal)})
            )
        seconds.append(time.perf_counter() - start)
    cores = (time.process_time() - processor_start) / seconds[-1]
    status = Path("/proc/self/status").read_text()
    result = {
        "first": seconds[0],
        "last": seconds[-1],
        "cores": cores,
        "gigabytes": int(status.partition("VmHWM:")[2].split()[0]) / 1e6,
        "converged": fit.converged,
        "diagnostics": fit.diagnostics,
    }
    if isinstance(fit, jp.Maximum):
        result["estimates"] = dict(fit.estimates()[["parameter", "estimate"]].to_numpy())
    else:
        table = fit.summary()
        result |= {
            "ess": table["ess"].min(),
            "means": list(table["mean"]),
            "sds": list(table["sd"]),
        }
    print(json.dumps(result, default=float))


if __name__ == "__main__":
    main(*sys.argv[1:])
