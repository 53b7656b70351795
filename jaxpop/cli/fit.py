"""`jaxpop fit`."""

import argparse
import dataclasses
import inspect
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxpop as jp
from jaxpop.cli.arguments import MODELS
from jaxpop.cli.check import formulas, in_words, pairs, read
from jaxpop.cli.folder import Folder, claimed_folder
from jaxpop.cli.forecast import add_forecast, given_values
from jaxpop.cli.output import show, show_fit
from jaxpop.cli.priors import parse_prior, parse_value, read_priors
from jaxpop.cli.setup import Setup, choices_of, own_file, set_up
from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.errors import require_choice
from jaxpop.model.design import design_columns
from jaxpop.modelfile.read import filled
from jaxpop.predictions.contrasts import main_states
from jaxpop.predictions.last_states import last_count_times
from jaxpop.priors.describe import describe
from jaxpop.report.meanings import written

NUTS_ESS = 2000  # which leaves the ends of a 95% interval with an error of 0.06 sd


def _stated_priors(options: argparse.Namespace) -> dict[str, Any]:
    from_file = read_priors(options.priors) if options.priors else {}
    texts = from_file | pairs(options.prior, "--prior")
    return {name: parse_prior(name, value) for name, value in texts.items()}


def _priors(options: argparse.Namespace, setup: Setup, stated: dict[str, Any]) -> dict[str, Any]:
    priors = dict(setup.priors)
    for name, prior in filled(stated, setup.model.shapes).items():
        require_choice("parameter", name, priors)
        keeps_effects = isinstance(priors[name], jp.Effects) and hasattr(prior, "log_prob")
        priors[name] = dataclasses.replace(priors[name], baseline=prior) if keeps_effects else prior
    chosen = formulas(options)
    if "" in chosen or (options.random and not chosen):
        if not setup.rates:
            raise jp.JaxpopError(
                "This model has no main rates. Name the parameter, as in --effects 'r~Water'."
            )
        chosen = dict.fromkeys(setup.rates, chosen.pop("", "1")) | chosen
    if not chosen and (options.reference or options.shrinkage or options.link != "identity"):
        raise jp.JaxpopError("--reference, --link and --shrinkage need a formula. Add --effects.")
    design = {
        "reference": pairs(options.reference, "--reference"),
        "link": options.link,
        "shrinkage": options.shrinkage,
    }
    for name, formula in chosen.items():
        require_choice("parameter", name, priors)
        if isinstance(priors[name], jp.Effects):  # of the model file, which the flag replaces
            priors[name] = priors[name].baseline
        if priors[name] is not None and not hasattr(priors[name], "log_prob"):
            raise jp.JaxpopError(
                f"{name} has effects, so its --prior must be a distribution, for its baseline."
            )
        priors[name] = jp.Effects(formula, baseline=priors[name], random=options.random, **design)
    return priors


def _method_options(options: argparse.Namespace, method: Any) -> dict[str, Any]:
    given = {name: parse_value(value) for name, value in pairs(options.option, "--option").items()}
    given |= {"likelihood": options.likelihood} if options.likelihood else {}
    limits = {"ess": options.ess, "time_limit": options.time_limit}
    given |= {name: value for name, value in limits.items() if value is not None}
    if method.__name__ == "nuts" and "n_draws" not in given:
        given.setdefault("ess", NUTS_ESS)
    keywords = {
        k: each.default
        for k, each in inspect.signature(method).parameters.items()
        if each.kind is each.KEYWORD_ONLY
    }
    for name in (k for k, value in limits.items() if value is not None and k not in keywords):
        raise jp.JaxpopError(
            f"{method.__name__} takes no --{name.replace('_', '-')}. Leave it out."
        )
    for name, value in given.items():
        require_choice(
            f"option of {method.__name__}",
            name,
            keywords.keys() - {"checkpoint", "earlier", "draw_from"},
        )
        if isinstance(value, str) != isinstance(keywords[name], str):
            raise jp.JaxpopError(
                f"--option {name} cannot be {value!r}. Its default is {keywords[name]!r}."
            )
    return given


def add_extra_aphids(
    folder: Folder, key: jax.Array, model: jp.Model, fit: jp.Fit, horizon: float | None = None
) -> None:
    span = float(np.median(np.ptp(fit.data.times, axis=1)))
    # The paper looks at week 6 of a 4.6-week trial. Other time units keep that proportion.
    horizon = horizon or (6.0 if 3 <= span <= 7 else float(f"{1.3 * span:.2g}"))
    draws = jp.extra_over_baseline(key, model, fit, horizon)
    label = f"Extra aphids over baseline by time {horizon:g}"
    folder.figure(
        "extra_aphids", f"{label}, from one aphid.", jp.plots.extra_over_baseline(draws, label)
    )
    table = draws.quantile([0.025, 0.5, 0.975]).set_axis(["q2.5", "median", "q97.5"]).T
    folder.table("extra_aphids", f"{label}.", table.rename_axis("term").reset_index())


def add_outcomes(
    folder: Folder, key: jax.Array, model: jp.Model, fit: jp.Fit, by: Any, **options: Any
) -> Any:
    result = jp.outcomes(key, model, fit, by, state=main_states(model)[0], **options)
    folder.table("outcomes", "Outcomes under each treatment.", result.summary())
    for outcome in result.values:
        folder.figure(
            outcome,
            f"{outcome.replace('_', ' ').capitalize()} under each treatment.",
            jp.plots.outcomes(result, outcome),
        )
    show(
        "Outcomes: expected values with 95% intervals, and the range of single plots",
        result.summary(),
    )
    return result


def add_closure_check(
    folder: Folder, key: jax.Array, model: jp.Model, fit: jp.Fit, **options: Any
) -> None:
    table = jp.check_closure(key, model, fit, **options)
    folder.figure(
        "closure",
        "Where the Gaussian likelihood differs from exact simulation.",
        jp.plots.closure(table),
    )
    folder.table("closure", "The Gaussian and exact log-likelihood of each unit.", table)


def _counts(options: argparse.Namespace, own: tuple | None, stated: dict[str, Any]) -> jp.Counts:
    """Read the counts, with every column that the model file or the priors name."""
    model, priors = own or (None, {})
    if model and not options.count and options.wide != "times":
        options.count = list(model.observed)
    entries = (priors | stated).values()
    effects = [prior for prior in priors.values() if isinstance(prior, jp.Effects)]
    treatments = design_columns(
        (k.formula for k in effects), (g for k in effects for g in k.random)
    )
    return read(options, [k.name for k in entries if isinstance(k, jp.Column)], treatments)


def run(options: argparse.Namespace) -> None:
    if (options.likelihood or options.option) and not options.method:
        raise jp.JaxpopError(
            "--likelihood and --option are settings of a named method. Add one, as in --method "
            "nuts or --method pmmh, or leave them out for the exact automatic fit."
        )
    choices, stated = choices_of(options), _stated_priors(options)
    own = own_file(choices)
    setup = set_up(choices, _counts(options, own, stated), own)
    priors = _priors(options, setup, stated)
    last = last_count_times(setup.data).min()
    if options.forecast and not last <= min(options.forecast) <= max(options.forecast) < np.inf:
        raise jp.JaxpopError(
            f"--forecast takes times from the last count on, which is at {last:g}."
        )
    method = getattr(jp, (options.method or "fit").replace("-", "_"))
    keywords = _method_options(options, method)
    setup = setup._replace(priors=priors)
    command = _signature(setup, method.__name__, keywords, options.seed)
    with claimed_folder(options.out, "results", options.overwrite, command) as folder:
        _fit_and_report(options, setup, method, keywords, folder)


def _signature(setup: Setup, method: str, keywords: dict[str, Any], seed: int) -> Any:
    """Return all that decides a fit. The time limit does not, so a longer one carries on."""
    data, settings = setup.data, {k: v for k, v in keywords.items() if k != "time_limit"}
    counts = data.fingerprint(), sorted(data.values), data.units, data.covariates
    # A comment in the model file may change meanwhile, so its values stand for it.
    model = written(setup.model)
    return describe([method, seed, settings, model, setup.priors, counts])


def _fit_and_report(
    options: argparse.Namespace, setup: Setup, method: Any, keywords: dict[str, Any], folder: Folder
) -> None:
    model, priors = setup.model, setup.priors
    name = method.__name__  # which, unlike jp.fit or jp.nuts, is read without importing either
    by_method = "" if name == "fit" else f" by {name}"
    print(f"{in_words(setup.data)} Fitting {options.model}{by_method}.", flush=True)
    key = jax.random.key(options.seed)
    fit = folder.fit(method, key, model, priors, setup.data, **keywords)
    show_fit(fit)
    if name == "nuts" and options.ess and (ess := fit.summary()["ess"].min()) < options.ess:
        warn(Code.SHORT_OF_ESS(ess=ess, wanted=options.ess))

    keys = jax.random.split(key, 3)
    try:
        has_effects = any(len(fit.terms.get(name, ())) > 1 for name in priors)
        if options.model == "aphid" and has_effects and not isinstance(fit, jp.Maximum):
            add_extra_aphids(folder, keys[0], model, fit, options.horizon)
        if options.by or options.threshold is not None:
            add_outcomes(
                folder,
                keys[1],
                model,
                fit,
                options.by or (),
                threshold=options.threshold,
                until=options.until,
            )
        if options.forecast:
            own_key, given = jax.random.fold_in(key, 3), given_values(options)
            add_forecast(folder, own_key, model, fit, options.forecast, options.threshold, given)
        if options.check_closure:
            add_closure_check(folder, keys[2], model, fit)
    except jp.JaxpopError as error:
        warn(Code.INCOMPLETE_RESULTS(error=str(error)))
    title = f"The {options.model} model fitted{by_method or ' to the counts'}"
    if options.model not in MODELS:
        files = (Path(each).name for each in (options.model, options.file))
        title = written(model).get("title", " fitted to ".join(files))
    folder.report(fit, model, title)
