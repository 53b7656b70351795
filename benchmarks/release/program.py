"""A user's program, written against release 487fcc0, that calls every simulator, filter and method.

    python program.py FOLDER EARLIER_FOLDER [CASE ...]

It writes each case's numbers to FOLDER. Fits are also saved there, and the cases that reopen a fit
read the one in EARLIER_FOLDER. It may use only names that the release made public.
"""

import dataclasses
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer.util import log_density

import jaxpop as jp

jp.use_all_cores()
FOLDER, EARLIER = Path(sys.argv[1]), Path(sys.argv[2])
KEY = jax.random.key(0)

NETWORK = jp.Network("0 -> N @ alpha\nN -> 0 @ mu * N")
ARRIVALS = jp.Model(jp.Gillespie(NETWORK), {"N": 14}, lambda x, p: {"y": dist.Poisson(x["N"])})
RATES, PRIORS = {"alpha": 9.0, "mu": 0.5}, {"alpha": dist.Gamma(2.0, 0.2), "mu": dist.Beta(4, 4)}
BOX = {"alpha": (2, 30), "mu": 0.5}
CAGES = jp.Counts(
    {"y": [[15, 13, np.nan, 18, 16], [12, 22, 19], [17, 11, 20, 25]]},
    [[0, 0.4, 1.7, 2, 3.5], [1, 2, 4], [0.5, 1, 2, 3]],
    {"Food": ["low", "high", "high"]},
)
CAGE = CAGES.select([0])

GOMPERTZ, GROWTH = jp.catalog.gompertz(), {"r": 0.3, "K": 1.0, "sigma": 0.2, "tau": 0.1}
CENSUS = jp.Counts({"count": [1.1, 0.9, 1.3, 1.5, 1.2, 0.8, 0.7, 1.0]}, [1, 2, 3, 4, 6, 7, 8, 9])

APHIDS = jp.catalog.aphid()
PLOTS = jp.Counts(
    {"count": [[28, 193, 790, 580], [25, 160, 700, 610], [33, 240, 850, 500], [21, 150, 690, 640]]},
    [0, 1.14, 2.29, 3.57],
    {"Water": ["Low", "High"] * 2},
)
EFFECTS = {"lam": jp.Effects("Water"), "mu": dist.LogNormal(-7.0, 1.0)}

LOGISTIC = jp.catalog.logistic()
CURVE = jp.Counts({"count": [6, 9, 22, 37, 55, 76, 88, 93]}, np.arange(8))
CURVE_PRIORS = {"r": dist.LogNormal(), "K": dist.LogNormal(4.5, 0.5), "n0": 5, "sigma": 3}
SHORT = {"n_draws": 100, "n_warmup": 50, "n_chains": 2}


def simulated(process: Any) -> jp.Paths:
    return jp.simulate(KEY, ARRIVALS.replace(process=process), RATES, [0.5, 2], 40)


def filtered(**options: Any) -> Any:
    return jp.particle_filter(KEY, ARRIVALS, RATES, CAGES, 200, **options)


def earlier(name: str) -> jp.Fit:
    return jp.load(EARLIER / f"{name}.nc")


def numpyro_density() -> Any:
    with jax.enable_x64(True):
        model = jp.NumPyroModel(APHIDS, EFFECTS, PLOTS)
        return model.start, log_density(model, (), {}, model.start)[0]


def gradient(function: Callable[[dict], Any], params: dict) -> dict:
    return jax.grad(lambda p: function(p).log_likelihood)(params)


CASES: dict[str, Callable[[], Any]] = {
    "gillespie": lambda: simulated(jp.Gillespie(NETWORK)),
    "tau_leap": lambda: simulated(jp.TauLeap(NETWORK, 0.1)),
    "langevin": lambda: simulated(jp.Langevin(NETWORK, 0.05)),
    "ode": lambda: simulated(jp.ODE(NETWORK)),
    "moment_closure": lambda: simulated(jp.MomentClosure(NETWORK)),
    "map": lambda: jp.simulate(KEY, GOMPERTZ, GROWTH, [1, 5], 40),
    "simulator": lambda: simulated(
        jp.Simulator(lambda k, x, p, t: {"N": p["mu"] * x["N"] + jp.random.poisson(k, p["alpha"])})
    ),
    "simulate_gradient": lambda: jax.grad(
        lambda p: jp.simulate(KEY, GOMPERTZ, p, [3], 40).states["N"].mean()
    )(GROWTH),
    "moments": lambda: jp.moments(ARRIVALS, RATES, [1, 2]),
    "master_equation": lambda: jp.master_equation(ARRIVALS, RATES, [1], {"N": 60}),
    "from_frame": lambda: jp.Counts.from_frame(
        CAGES.to_frame().assign(z=1), time="time", count=["y", "z"], unit="Food", duplicates="sum"
    ),
    "bootstrap": lambda: filtered(n_replicates=3),
    "residual_resampling": lambda: filtered(resampling="residual", threshold=0.7),
    "guided": lambda: jp.particle_filter(KEY, GOMPERTZ, GROWTH, CENSUS, proposal="guided"),
    "particle_gradient": lambda: gradient(
        lambda p: jp.particle_filter(KEY, GOMPERTZ, p, CENSUS), GROWTH
    ),
    "gaussian_filter": lambda: jp.gaussian_filter(APHIDS, {"lam": 1.7, "mu": 0.001}, PLOTS),
    "gaussian_gradient": lambda: gradient(lambda p: jp.gaussian_filter(ARRIVALS, p, CAGES), RATES),
    "smooth": lambda: jp.smooth(KEY, ARRIVALS, RATES, CAGE),
    "backward": lambda: jp.smooth(KEY, GOMPERTZ, GROWTH, CENSUS, 300, method="backward"),
    "forecast": lambda: jp.forecast(KEY, ARRIVALS, RATES, CAGE, [5, 6], 200),
    "nuts_joint": lambda: jp.nuts(KEY, APHIDS, EFFECTS, PLOTS, **SHORT),
    "nuts_filter": lambda: jp.nuts(KEY, ARRIVALS, PRIORS, CAGES, **SHORT),
    "nuts_noiseless": lambda: jp.nuts(
        KEY,
        LOGISTIC.replace(initial={"N": lambda x, p: dist.Gamma(p["n0"], 1.0)}),
        CURVE_PRIORS,
        CURVE,
        **SHORT,
    ),
    "metropolis": lambda: jp.metropolis(KEY, LOGISTIC, CURVE_PRIORS, CURVE, **SHORT),
    "gibbs": lambda: jp.gibbs(KEY, APHIDS, EFFECTS, PLOTS, thin=2, **SHORT),
    "numpyro_model": numpyro_density,
    "pmmh": lambda: jp.pmmh(KEY, ARRIVALS, PRIORS, CAGES, **SHORT),
    "pmmh_guided": lambda: jp.pmmh(KEY, GOMPERTZ, GROWTH | {"r": dist.Beta(2, 2)}, CENSUS, **SHORT),
    "smc2": lambda: jp.smc2(KEY, ARRIVALS, PRIORS, CAGE.select(until=2), n_draws=32, n_runs=2),
    "smc2_continued": lambda: jp.smc2(KEY, ARRIVALS, PRIORS, CAGE, earlier=earlier("smc2")),
    "sis": lambda: jp.sis(KEY, ARRIVALS, PRIORS, CAGES, n_draws=2000),
    "sir": lambda: jp.sir(KEY, ARRIVALS, PRIORS, CAGES, n_draws=500, draw_from=earlier("pmmh")),
    "if2": lambda: jp.if2(KEY, ARRIVALS, BOX, CAGES, n_starts=2, n_iterations=8, n_particles=200),
    "ascent_particles": lambda: jp.gradient_ascent(
        KEY, GOMPERTZ, GROWTH | {"r": (0.1, 1)}, CENSUS, n_starts=2, n_iterations=20
    ),
    "ascent_closure": lambda: jp.gradient_ascent(
        KEY, ARRIVALS.replace(process=jp.MomentClosure(NETWORK)), BOX, CAGES, n_iterations=60
    ),
    "ascent_noiseless": lambda: jp.gradient_ascent(
        KEY, LOGISTIC, CURVE_PRIORS, CURVE, n_iterations=200, steps=1
    ),
    "predict": lambda: jp.predict(KEY, ARRIVALS, earlier("pmmh"), n=50),
    "prior_predict": lambda: jp.prior_predict(KEY, ARRIVALS, PRIORS, CAGES, n=50),
    "outcomes": lambda: jp.outcomes(KEY, APHIDS, earlier("nuts_joint"), "Water", n=5, n_plots=8),
    "residuals": lambda: jp.residuals(KEY, APHIDS, earlier("nuts_joint")),
    "check_closure": lambda: jp.check_closure(KEY, ARRIVALS, earlier("nuts_filter"), n=2),
    "loo": lambda: jp.loo(KEY, {"joint": (APHIDS, earlier("nuts_joint"), EFFECTS)}),
    "reopened": lambda: {name: earlier(name) for name in ("gibbs", "smc2", "if2")},
}
FIT_FIELDS = (
    "method", "data", "priors", "settings", "seed", "draws", "terms", "unit_params", "states",
    "sample_stats", "extras", "diagnostics", "warnings", "log_evidence", "log_evidence_se",
)  # fmt: skip


def leaves(value: Any, path: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Every array, number and text inside a result, by its path."""
    if isinstance(value, jp.Fit):
        value = {name: getattr(value, name) for name in FIT_FIELDS} | {"printed": repr(value)}
    elif isinstance(value, jp.Counts):
        value = value.to_frame()
    elif dataclasses.is_dataclass(value):
        value = vars(value)
    elif isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if isinstance(value, Mapping | pd.DataFrame):
        for name, part in value.items():
            yield from leaves(part, f"{path}/{name}")
    else:
        array = np.asarray(value)
        yield path, array.astype(str) if array.dtype == object else array


seconds = {}
for name in sys.argv[3:] or CASES:
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jp.JaxpopWarning)
        result = CASES[name]()
    warned = sorted({str(each.message) for each in caught if each.category is jp.JaxpopWarning})
    np.savez(FOLDER / f"{name}.npz", **dict(leaves({"result": result, "warned": warned})))
    seconds[name] = time.perf_counter() - start
    if isinstance(result, jp.Fit):
        result.save(FOLDER / f"{name}.nc", overwrite=True)
(FOLDER / "seconds.json").write_text(json.dumps(seconds))
