"""`jaxpop demo blowfly`: a maximum likelihood study of Nicholson's counts, from start to finish."""

from typing import Any

import jax
import numpy as np

import jaxpop as jp
from jaxpop.cli.folder import Folder
from jaxpop.cli.output import show, show_fit
from jaxpop.core.errors import optional

# The point and the box of the course report that this study repeats. Its sigma is the root of ours.
REPORT_POINT = {"a": 2.5, "b": 2500.0, "sigma": 0.77**2, "alpha": 0.8, "phi": 1.0}
REPORT_BOX = {
    "a": (2, 3),
    "b": (1000, 3000),
    "sigma": (0.5**2, 0.9**2),
    "alpha": (0.7, 1.2),
    "phi": 1.0,
}
_DELAY_BOX = {
    "P": (2, 8),
    "delta": (0.1, 0.3),
    "N0": (400, 1200),
    "sigmaP": (0.7, 2),
    "sigmad": (0.5, 1.2),
    "sigmay": (0.03, 0.15),
}


def _explore(
    key: jax.Array, folder: Folder, models: dict[str, jp.Model], data: jp.Counts, n_values: int
) -> None:
    folder.figure(
        "spectrum", "The spectrum and autocorrelation of the counts.", jp.plots.spectrum(data)
    )
    ranges = {"a": (1, 3), "b": (1000, 5000), "sigma": (0.36, 1), "alpha": (0.3, 1)}
    for name, alpha in ("hassell", 0.8), ("maynard_smith_slatkin", 0.3):
        values = {each: np.linspace(*ends, n_values) for each, ends in ranges.items()}
        table = jp.likelihood_slice(
            key, models[name], REPORT_POINT | {"alpha": alpha}, data, values, 400, n_replicates=1
        )
        folder.figure(
            f"slices_{name}",
            f"Likelihood slices of {name} through the report's point.",
            jp.plots.slices(table),
        )
    print(
        "\nHassell at the report's point, where the exact log-likelihood is -3122.72:", flush=True
    )
    for proposal, n in ("bootstrap", 5000), ("guided", 400):
        run = jp.particle_filter(
            key, models["hassell"], REPORT_POINT, data, n, proposal=proposal, n_replicates=4
        )
        print(f"  {proposal}, {n} particles. {run!r}", flush=True)
        caption = f"Effective sample sizes of the {proposal} filter with {n} particles."
        folder.figure(f"ess_{proposal}", caption, jp.plots.effective_sizes(data, run.ess[0]))


def blowfly(key: jax.Array, folder: Folder, quick: bool) -> None:
    optional("statsmodels", "arma", "The ARMA table of this demo")
    data, keys = jp.datasets.blowflies(), iter(jax.random.split(key, 10))
    times, counts = data.times[0], data.values["count"][0]
    print("Nicholson's (1954, 1957) sheep blowflies: 361 counts, two days apart.", flush=True)
    models = {
        name: getattr(jp.catalog, name)(counts[0], 2.0)
        for name in ("hassell", "maynard_smith_slatkin", "beverton_holt")
    }
    _explore(next(keys), folder, models, data, 4 if quick else 20)

    effort: dict[str, Any] = (
        {"n_iterations": 5, "n_starts": 2, "n_particles": 128, "refine": False} if quick else {}
    )
    point = {
        name: value if name == "phi" else (value, value) for name, value in REPORT_POINT.items()
    }
    local = folder.within("hassell_local").fit(
        jp.if2, next(keys), models["hassell"], point, data, **{"n_starts": 4} | effort
    )
    show_fit(local, "Local search for hassell, from the report's point. ")
    maxima = {}
    for name, model in models.items():
        place = folder if name == "hassell" else folder.within(name)
        maxima[name] = place.fit(
            jp.if2, next(keys), model, {k: REPORT_BOX[k] for k in model.parameters}, data, **effort
        )
        show_fit(maxima[name], f"Global search for {name}, from the report's box. ")
        if place is not folder:
            place.report(maxima[name], model, f"Blowflies: {name}")

    delay_model = jp.catalog.nicholson(np.interp(np.arange(15), times, counts))
    later = jp.Counts({"count": counts[times > 14]}, times[times > 14])
    place = folder.within("delay")
    light = {"n_starts": 4, "n_iterations": 40, "refine": False}
    delay = place.fit(jp.if2, next(keys), delay_model, _DELAY_BOX, later, **light | effort)
    show_fit(delay, "Global search for the delay model, which starts on day 14. ")
    place.report(delay, delay_model, "Blowflies: the delay model")

    box = {"a": (1, 3), "b": 1.0, "sigma": (0.3, 0.6), "alpha": (0.05, 0.3), "phi": 1.0}
    search: dict[str, Any] = {"n_iterations": 40, "n_particles": 400} | effort | {"n_starts": 1}
    profile = jp.profile(
        next(keys),
        models["hassell"],
        box,
        data,
        "b",
        np.geomspace(0.01, 1e4, 5 if quick else 10),
        method=jp.if2,
        **search,
    )
    print(f"\nHassell: {profile!r}")
    folder.figure("profile_b", f"Hassell: {profile!r}", jp.plots.profile(profile))

    orders = [(1, 0), (3, 2)] if quick else [(p, q) for p in range(6) for q in range(5)]
    whole = jp.aic_table(maxima, orders).reset_index()
    folder.table("aic", "AIC over all 361 counts.", whole)
    show("AIC over all 361 counts (the best ten)", whole.head(10))
    common = jp.aic_table(maxima | {"delay": delay}, [(3, 2)], since=16).reset_index()
    folder.table(
        "aic_from_day_16",
        "AIC over the 353 counts from day 16, which every model predicts.",
        common,
    )
    show("AIC over the 353 counts from day 16, which every model predicts", common)
    folder.report(
        maxima["hassell"],
        models["hassell"],
        "Nicholson's blowflies: the Hassell model and its rivals",
    )
