"""Whole fits against stock NumPyro, the cotton paper's sampler, jsmfsb and pypomp."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxpop as jp
from benchmarks import peers, stock_numpyro
from benchmarks.harness import (
    COTTON_PRIORS,
    FORMULA,
    LONG_ROUNDS,
    Laps,
    Row,
    cores_used,
    cotton_data,
    data_file,
    least_ess,
    race,
    require_peer,
    timed,
)
from jaxpop.core.devices import compiled
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.stages.mode import find_modes
from jaxpop.likelihoods.choice import choose_likelihood
from jaxpop.model.design import Design
from jaxpop.random.streams import Stream
from tests.oracles import map_quadrature

KEY = jax.random.key(0)


def _draws(fit: jp.Fit) -> np.ndarray:
    return np.stack(list(fit.columns().values()), axis=-1)


def _rows(laps: dict[str, Laps]) -> Iterator[Row]:
    """For samplers that return their draws, each set beside the last."""
    peer = list(laps.values())[-1]
    for each in laps.values():
        each.work = least_ess(each.results[0])
    for name, each in laps.items():
        row = {
            "Sampler": name,
            "Seconds": each.warm,
            "Cores": cores_used({name: each}),
            "Least effective size": each.work,
            "A second": each.work / each.warm,
        }
        if each is not peer:
            draws, theirs = each.results[0], peer.results[0]
            gap = np.max(np.abs(draws.mean((0, 1)) - theirs.mean((0, 1))) / draws.std((0, 1)))
            row |= {
                "× last row": each.gain_over(peer),
                "Largest gap in means, sd": gap,
                "Within Monte Carlo error": gap < 4 * np.sqrt(1 / each.work + 1 / peer.work),
            }
        yield row


def cotton() -> Iterator[Row]:
    data, means = cotton_data("simulated_trial"), {}
    matrix = Design.build(FORMULA, data.units, {"Water": "Low"}).matrix(data.units, 27)

    def ours() -> np.ndarray:
        fit = jp.nuts(KEY, jp.catalog.aphid(), COTTON_PRIORS, data, likelihood="joint")
        means.update({name: table.mean(axis=(0, 1)) for name, table in fit.draws.items()})
        return _draws(fit)

    def stock() -> np.ndarray:
        with jax.enable_x64(True):
            return stock_numpyro.sample(matrix, data.times[0], data.values["count"], means)

    sides = {"`jp.nuts`, joint": ours, "NumPyro NUTS over `diffeqsolve`": stock}
    return _rows(race(sides, LONG_ROUNDS, "cold"))


def gibbs() -> Iterator[Row]:
    arguments = KEY, jp.catalog.aphid(), COTTON_PRIORS, cotton_data("simulated_trial")

    def side(method: Callable[..., jp.Fit], brief: dict, **options: Any) -> Callable[[], Any]:
        method(*arguments, **options | {"n_draws": 25} | brief)  # compiles
        return lambda: _draws(method(*arguments, **options))

    sides = {
        "`jp.nuts`, Gaussian filter": side(jp.nuts, {}, likelihood="closure"),
        "`jp.nuts`, joint": side(jp.nuts, {}, likelihood="joint"),
        "`jp.gibbs`, joint": side(jp.gibbs, {"n_warmup": 25, "thin": 1}, thin=150, n_warmup=100),
    }
    return _rows(race(sides, LONG_ROUNDS, "ready"))


def plots() -> Iterator[Row]:
    @compiled
    def gradients(posterior: Posterior, u: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(
            0, 200, lambda _, u: u + 1e-30 * jax.grad(posterior.log_density)(u), u
        )

    trial, base = jp.datasets.cotton_trial(KEY), {}
    with jax.enable_x64(True):
        for likelihood in ("closure", "joint"):
            for copies in (1, 10):
                data = trial.select(np.tile(np.arange(27), copies))
                chosen = choose_likelihood(jp.catalog.aphid(), data, likelihood)
                posterior = Posterior.build(chosen, COTTON_PRIORS, data)
                if copies == 1:
                    mode = find_modes(Stream.from_key(KEY), posterior, data)[1].modes[0].u[:38]
                u = np.pad(mode, (0, posterior.space.size - 38))
                timing = timed(lambda posterior=posterior, u=u: gradients(posterior, u))
                ratio = timing.run / base.setdefault(likelihood, timing.run)
                yield {
                    "Likelihood": likelihood,
                    "Plots": data.n_units,
                    "Gradient, µs": 5000 * timing.run,
                    "× 27 plots": ratio,
                    "First call, s": timing.first,
                }


def lotka_volterra_priors() -> dict[str, Any]:
    return dict.fromkeys(
        ["birth", "predation", "death"], dist.LogUniform(np.exp(-7), np.exp(2))
    ) | {"sigma": 10}


def pmmh() -> Iterator[Row]:
    require_peer("jsmfsb")
    import jsmfsb

    data = jp.read_counts(
        data_file("lotka_volterra/LVnoise10.csv"),
        "time",
        {"prey": "x1", "predator": "x2"},
        allow_negative=True,
    )
    model, found = jp.catalog.lotka_volterra(50, 100, True), []

    def ours() -> np.ndarray:
        found.append(_draws(jp.pmmh(KEY, model, lotka_volterra_priors(), data)))
        return found[-1]

    likelihood = peers.jsmfsb_filter(
        data, 128, lambda key: jax.random.poisson(key, jnp.array([50, 100])).astype(float)
    )

    def theirs() -> np.ndarray:
        # The peer does not tune itself, so it is handed our mean and covariance for nothing.
        logs = np.log(found[-1]).reshape(-1, 3)
        factor = jnp.array(np.linalg.cholesky(np.cov(logs.T)) * 2.0 / 3**0.5)
        chain = jsmfsb.metropolis_hastings(
            KEY,
            jnp.array(logs.mean(axis=0)),
            lambda key, u: likelihood(key, jnp.exp(u)),
            lambda key, u: u + factor @ jax.random.normal(key, (3,)),
            iters=2000,  # a shorter chain cannot measure its own effective size
            thin=1,
            verb=False,
        )
        return np.exp(chain)[None]

    sides = {"`jp.pmmh`, defaults, from vague priors": ours, "jsmfsb, ready tuned": theirs}
    return _rows(race(sides, LONG_ROUNDS, "cold"))


def if2() -> Iterator[Row]:
    require_peer("pypomp")
    import pypomp

    data = jp.read_counts(data_file("pomp/ricker.csv"), "time", "y")
    box = {"r": (10, 100), "sigma": (0.1, 1), "phi": (5, 20)}

    def exact(r: float, sigma: float, phi: float) -> float:
        return map_quadrature(data.values["count"][0], 7.0, lambda n: np.log(r * n) - n, sigma, phi)

    def ours(n: int) -> jp.Maximum:
        options = {
            "n_particles": 1000,
            "proposal": "bootstrap",
            "rw_sd": 0.02,
            "final_scale": 0.5 ** (n / 50),
            "refine": False,
            "n_replicates": 2,
        }
        return jp.if2(KEY, jp.catalog.ricker(), box, data, n_iterations=n, **options)

    starts = (
        pd.DataFrame({name: trace[:, 0] for name, trace in ours(1).draws.items()})
        .astype(float)
        .to_dict("records")
    )
    pomp = peers.pypomp_map(data, starts, 7.0, lambda n, p: p["r"] * jnp.exp(-n))
    walk = pypomp.RWSigma(dict.fromkeys(box, 0.02)).geometric_cooling(0.5)

    def theirs(n: int) -> list[dict]:
        pomp.mif(1000, n, walk, key=KEY, theta=pypomp.PompParameters(starts))
        return pomp.theta.params(as_list=True)

    jax.clear_caches()
    searches = {
        "`jp.if2`": lambda n: ours(n).summary()[list(box)].to_dict("records"),
        "pypomp": theirs,
    }
    laps = race({name: functools.partial(search, 100) for name, search in searches.items()}, 5)
    for name, search in searches.items():
        row = {
            "Search": name,
            "100 iterations, s": laps[name].warm,
            "First call, s": laps[name].first,
            "Cores": cores_used({name: laps[name]}),
        }
        row |= {
            "× pypomp": laps[name].gain_over(laps["pypomp"]),
            "Best": f"{max(exact(**end) for end in laps[name].results[0]):.2f}",
        }
        for n in (1, 2, 5, 10, 20, 50, 100):
            timing = timed(lambda search=search, n=n: search(n), 1)
            if max(exact(**end) for end in timing.result) > -138.4:
                row |= {"Iterations to within 1": n, "Seconds to within 1": timing.run}
                break
        yield row
