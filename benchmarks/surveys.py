"""How a fit's time grows with the number of sites, and how often forecasts cover the next count."""

import itertools
import json
import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxpop as jp
from benchmarks.harness import ROOT, Row

_SEASONS = np.arange(5)


def _open_n_mixture(n_sites: int) -> tuple[jp.Model, dict, jp.Counts]:
    rng = np.random.default_rng(1)
    sizes = [rng.poisson(4, n_sites)]
    for _ in _SEASONS[1:]:
        sizes.append(rng.binomial(sizes[-1], 0.7) + rng.poisson(1.5, n_sites))
    counts = rng.binomial(np.transpose(sizes)[..., None], 0.6, (n_sites, len(_SEASONS), 3))
    priors = {"lam": dist.LogNormal(1.5, 1.0), "gamma": dist.LogNormal(0.0, 1.0)}
    priors |= dict.fromkeys(["omega", "p"], dist.Beta(2.0, 2.0))
    return jp.catalog.dail_madsen(), priors, jp.Counts({"count": counts}, _SEASONS)


def _gompertz_with_effort(n_sites: int) -> tuple[jp.Model, dict, jp.Counts]:
    rng, shape = np.random.default_rng(1), (n_sites, len(_SEASONS))
    starts, nights, logs = rng.uniform(5, 50, n_sites), rng.integers(1, 6, shape), np.zeros(shape)
    for season in _SEASONS:
        before = logs[:, season - 1] if season else np.log(starts)
        logs[:, season] = rng.normal(0.3 * np.log(30) + 0.7 * before, 0.3)
    counts = nights * np.exp(rng.normal(logs, 0.2))
    model = jp.catalog.gompertz("n0").replace(
        observe=lambda x, p: {"count": dist.LogNormal(jnp.log(p["effort"] * x["N"]), p["tau"])}
    )
    priors = dict.fromkeys(["r", "sigma", "tau"], dist.LogNormal(-1.0, 1.0))
    priors |= {
        "K": dist.LogNormal(3.0, 1.0),
        "n0": jp.Column("start"),
        "effort": jp.Column("nights"),
    }
    return (
        model,
        priors,
        jp.Counts({"count": counts}, _SEASONS + 1, None, {"start": starts, "nights": nights}),
    )


_SURVEYS = {"Open N-mixture": _open_n_mixture, "Gompertz with effort": _gompertz_with_effort}


def _time_one_fit(name: str, n_sites: int) -> Row:
    jp.use_all_cores()
    events: list[tuple[str, float]] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: events.append((event, seconds))
    )
    (model, priors, data), began = _SURVEYS[name](n_sites), time.perf_counter()
    fit = jp.fit(jax.random.key(0), model, priors, data, time_limit=np.inf)
    row: Row = {"Model": name, "Sites": n_sites, "Seconds": time.perf_counter() - began}
    row["Compiling"] = sum(seconds for event, seconds in events if "/compile/" in event)
    row["Exact"], row["New column"] = fit.diagnostics["route"].startswith("Exact"), ""
    if data.covariates:
        others = {name: table + 1 for name, table in data.covariates.items()}
        for known in data.covariates, others:
            events.clear()
            target = jp.log_density(model, priors, jp.Counts(data.values, data.times, None, known))
            target(np.zeros(target.size))
        row["New column"] = sum("backend_compile" in event for event, _ in events)
    return row


def sites() -> list[Row]:
    rows = []
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    for name, n_sites in itertools.product(_SURVEYS, (100, 1000)):
        command = sys.executable, "-m", __name__, name, str(n_sites)
        run = subprocess.run(command, cwd=ROOT, env=environment, check=True, capture_output=True)
        rows.append(json.loads(run.stdout))
    for few, many in zip(rows[::2], rows[1::2], strict=True):
        few["Times as long"], many["Times as long"] = 1.0, many["Seconds"] / few["Seconds"]
    return rows


def forecasts(n_series: int = 100) -> list[Row]:
    arrivals = jp.Model(
        jp.Gillespie(jp.Network("0 -> N @ a\nN -> 0 @ m * N")),
        {"N": 30},
        lambda x, p: {"count": dist.Poisson(x["N"])},
    )
    cases = {
        "Gompertz, log-normal counts": (
            jp.catalog.gompertz().replace(
                observe=lambda x, p: {"count": dist.LogNormal(jnp.log(x["N"]), 0.1)}
            ),
            {
                "r": dist.LogNormal(-1.0, 0.5),
                "K": dist.LogNormal(1.0, 0.5),
                "sigma": dist.LogNormal(-1.5, 0.4),
            },
        ),
        "Arrivals and deaths, Poisson counts": (
            arrivals,
            {"a": dist.LogNormal(2.5, 0.4), "m": dist.LogNormal(-1.0, 0.4)},
        ),
    }
    rows, times = [], np.arange(1, 16)
    for name, (model, priors) in cases.items():
        truths = {
            k: v.sample(jax.random.key(i), (n_series,)) for i, (k, v) in enumerate(priors.items())
        }
        series = jp.simulate(jax.random.key(9), model, truths, times, n_series).observations[
            "count"
        ]
        covered = []
        for number, counts in enumerate(np.asarray(series)):
            key = jax.random.key(number)
            fit = jp.fit(key, model, priors, jp.Counts({"count": counts[:10]}, times[:10]), ess=400)
            low, _, high = jp.forecast(key, model, fit, times=times[10:]).interval("count")[:, 0]
            covered.append((low <= counts[10:]) & (counts[10:] <= high))
        shares = np.mean(covered, axis=0)
        rows.append(
            {
                "Model": name,
                "The next count": f"{shares[0]:.0%}",
                "The next five": f"{shares.mean():.0%}",
            }
        )
    return rows


if __name__ == "__main__":
    print(json.dumps(_time_one_fit(sys.argv[1], int(sys.argv[2]))))
