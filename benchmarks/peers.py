"""The same filters and searches, written for jsmfsb and pypomp as their manuals show."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import stats

import jaxpop as jp
from benchmarks.simulators import jsmfsb_step


def jsmfsb_filter(
    data: jp.Counts, n_particles: int, start: Callable[[jax.Array], jax.Array]
) -> Callable[..., Any]:
    """`(key, rates) -> log-likelihood` for Lotka-Volterra, with Normal error of sd 10."""
    import jsmfsb

    network = jp.catalog.lotka_volterra().process.network

    def step(key: jax.Array, x: jax.Array, t: Any, gap: Any, rates: jax.Array) -> jax.Array:
        return jsmfsb_step(network, dict(zip(network.parameters, rates, strict=True)))(
            key, x, t, gap
        )

    def score(x: jax.Array, t: Any, y: jax.Array, rates: jax.Array) -> jax.Array:
        return jnp.sum(stats.norm.logpdf(y, x[: len(y)], 10))

    table = jnp.array(data.to_frame().to_numpy())
    return jsmfsb.pf_marginal_ll(
        n_particles, lambda key, t, rates: start(key), 0, step, score, table
    )


def _pomp(
    data: jp.Counts,
    thetas: list[dict],
    start: dict,
    step: Any,
    score: Any,
    t0: float,
    **options: Any,
) -> Any:
    import pypomp

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> dict:
        return start

    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> dict:
        return step(key, X_, theta_, t, dt)

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return score(Y_["y"], X_["N"], theta_)

    ys = pd.DataFrame({"y": data.values["count"][0]}, index=data.times[0])
    return pypomp.Pomp(
        ys, pypomp.PompParameters(thetas), list(start), t0, rinit, rproc, dmeas=dmeas, **options
    )


def pypomp_mustard(data: jp.Counts, params: dict[str, float], own_sampler: bool) -> Any:
    import pypomp

    poisson = pypomp.random.fast_poisson if own_sampler else jax.random.poisson

    def step(key: jax.Array, x: dict, p: dict, t: Any, dt: Any) -> dict:
        breeding = x["N"] * (t + dt / 2 >= p["tau"])
        gains, deaths = poisson(
            key, dt * jnp.array([p["alpha"] + p["lam"] * breeding, p["mu"] * breeding * x["C"]])
        )
        return {"N": jnp.maximum(x["N"] + gains - deaths, 0), "C": x["C"] + gains}

    def score(y: Any, n: Any, p: dict) -> Any:
        return stats.norm.logpdf(y, n, jnp.sqrt(p["sigma2"]))

    return _pomp(data, [params], {"N": 5.0, "C": 6.0}, step, score, 0.0, dt=0.01)


def pypomp_map(
    data: jp.Counts, thetas: list[dict], start: float, growth: Callable[[Any, dict], Any]
) -> Any:
    """A log-normal map with Poisson counts, searched on the log scale, with its first count at
    t0."""
    import pypomp

    def step(key: jax.Array, x: dict, p: dict, t: Any, dt: Any) -> dict:
        moved = x["N"] * growth(x["N"], p) * jnp.exp(p["sigma"] * jax.random.normal(key))
        return {"N": jnp.where(dt > 0, moved, x["N"])}

    logs = pypomp.ParTrans(lambda p: jax.tree.map(jnp.log, p), lambda p: jax.tree.map(jnp.exp, p))
    return _pomp(
        data,
        thetas,
        {"N": start},
        step,
        lambda y, n, p: stats.poisson.logpmf(y, p["phi"] * n),
        0.0,
        nstep=1,
        par_trans=logs,
    )


def pypomp_filter(pomp: Any, n_particles: int) -> Callable[[jax.Array], float]:
    def run(key: jax.Array) -> float:
        pomp.pfilter(n_particles, key=key)
        return float(np.ravel(pomp.results_history[-1].logLiks)[0])

    return run
