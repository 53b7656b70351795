"""`jaxpop demo`: the aphid studies."""

import argparse
from typing import Any

import jax
import numpy as np

import jaxpop as jp
from jaxpop.cli.catalog_files import Choices
from jaxpop.cli.fit import NUTS_ESS, add_closure_check, add_extra_aphids, add_outcomes
from jaxpop.cli.folder import Folder, claimed_folder
from jaxpop.cli.output import show, show_fit
from jaxpop.cli.setup import set_up
from jaxpop.datasets import COTTON_FORMULA, COTTON_REFERENCE


def cotton(key: jax.Array, folder: Folder, quick: bool) -> None:
    print(
        "A SIMULATED cotton aphid trial: 27 plots, simulated exactly at the midpoints of the "
        "intervals\n"
        "that Gillespie and Golightly (2010) published. Fitting their 38 parameters.",
        flush=True,
    )
    keys = jax.random.split(key, 4)
    data, published = jp.datasets.cotton_trial(keys[0]), jp.datasets.cotton_intervals()
    model = set_up(Choices("aphid"), data).model
    effects = jp.Effects(COTTON_FORMULA, reference=COTTON_REFERENCE)
    options: dict[str, Any] = {"likelihood": "joint", "ess": NUTS_ESS}  # the paper's own posterior
    if quick:
        options = {"likelihood": "closure", "n_draws": 300}
    fit = folder.fit(jp.nuts, keys[1], model, {"lam": effects, "mu": effects}, data, **options)
    table = published.merge(fit.summary(), on=["parameter", "term"], suffixes=(" published", ""))
    table = table[["parameter", "term", "q2.5", "q97.5", "q2.5 published", "q97.5 published"]]
    show("95% intervals from the simulated trial, beside the published ones", table)
    truth = (table["q2.5 published"] + table["q97.5 published"]) / 2
    print(
        f"{truth.between(table['q2.5'], table['q97.5']).sum()} of 38 cover the values that were "
        "simulated."
    )
    for name in ("lam", "mu"):
        folder.figure(
            f"effects_{name}",
            f"Effects on {name}, beside the published ones.",
            jp.plots.effects(fit, name, published),
        )
    prediction = jp.predict(keys[2], model, fit, np.linspace(0, 4.57, 41), 500)
    folder.figure("predictive", None, jp.plots.predictive(prediction, units=range(9, 15)))
    add_extra_aphids(folder, keys[3], model, fit)
    folder.report(fit, model, "A simulated cotton aphid trial")


def mustard(key: jax.Array, folder: Folder, quick: bool, name: str, **options: Any) -> None:
    print(
        f"\nMustard aphids, series {name}: does immigration stop once breeding starts?", flush=True
    )
    data, priors, fits = jp.datasets.mustard(name), jp.catalog.mustard_priors("lognormal"), {}
    options |= {"n_draws": 24, "n_particles": 32} if quick else {}
    for own, immigration in zip(jax.random.split(key), ("stops", "continues"), strict=True):
        model = set_up(Choices(f"mustard-{immigration}"), data).model
        place = folder.within(f"{name}-{immigration}")
        fit = fits[immigration] = place.fit(jp.smc2, own, model, priors, data, **options)
        show_fit(fit, f"Immigration {immigration}. ")
        place.figure("history", "The posterior after each week.", jp.plots.history(fit))
        place.figure(
            "predictive",
            None,
            jp.plots.predictive(jp.predict(own, model, fit, np.linspace(0, 10, 41), 500)),
        )
        place.report(fit, model, f"Mustard aphids {name}: immigration {immigration}")
    table = jp.bayes_factors(fits)
    folder.table(f"{name}_bayes_factors", "Bayes factors.", table.reset_index())
    show(f"Model comparison for {name}", table.reset_index())
    factor, error = np.exp(-table["log_bayes_factor"].iloc[1]), table["log_bayes_factor_se"].iloc[1]
    print(
        f"Bayes factor for '{table.index[0]}' against '{table.index[1]}': {factor:.3g} (s.e. "
        f"{factor * error:.2g})"
    )


def lamesa_model(data: jp.Counts) -> tuple[jp.Model, dict[str, Any]]:
    """Return a model with log-scale counting error and immigration, in a split plot with water on
    the whole plots.
    """
    priors = jp.catalog.aphid_priors(data, "lognormal", immigration=True)
    for name in ("lam", "mu"):
        priors[name] = jp.Effects(
            "Water + Nitrogen + Block",
            reference=COTTON_REFERENCE,
            link="log",
            baseline=priors[name],
            random=["Block:Water", "unit"],
        )
    return jp.catalog.aphid("lognormal", immigration=True), priors


def lamesa(key: jax.Array, folder: Folder, quick: bool) -> None:
    data, keys = jp.datasets.lamesa(), jax.random.split(key, 4)
    print(
        "Cotton aphids at Lamesa, Texas, counted by Matis, Parajulee, Matis and Shrestha (2008).\n"
        "Fitting all seven weeks, with counting error, immigration, and random plots and whole "
        "plots.",
        flush=True,
    )
    model = set_up(Choices("aphid", "lognormal", immigration=True), data).model
    priors = lamesa_model(data)[1]
    fit = folder.fit(
        jp.nuts,
        keys[0],
        model,
        priors,
        data,
        likelihood="closure",
        **({"n_draws": 100, "n_warmup": 150} if quick else {}),
    )
    show_fit(fit)
    print(
        f"90% one-step intervals cover {jp.residuals(keys[1], model, fit)['covered'].mean():.0%} "
        "of the counts."
    )
    add_outcomes(folder, keys[2], model, fit, "Nitrogen", threshold=500, n=40 if quick else 200)
    add_closure_check(folder, keys[3], model, fit, n=2 if quick else 6)
    folder.report(fit, model, "Cotton aphids at Lamesa, 2004")


def run(options: argparse.Namespace) -> None:
    command = "demo", options.name, options.quick, options.seed
    with claimed_folder(options.out, "jaxpop-demo", options.overwrite, command) as folder:
        _run_studies(options, folder)


def _run_studies(options: argparse.Namespace, folder: Folder) -> None:
    key, quick = jax.random.key(options.seed), options.quick
    if options.name in (None, "cotton"):
        cotton(key, folder, quick)
    if options.name is None:
        mustard(key, folder, quick, "J8", n_draws=64, n_particles=64)
    elif options.name == "mustard":
        for name in ("J8", "J9"):
            mustard(key, folder, quick, name)
    elif options.name == "lamesa":
        lamesa(key, folder, quick)
    elif options.name == "blowfly":
        from jaxpop.cli.blowfly import blowfly

        blowfly(key, folder, quick)
