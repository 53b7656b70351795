"""`jaxpop simulate`: paths of a model, or of a saved fit, as CSV."""

import argparse
import sys
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxpop as jp
from jaxpop.cli.check import pairs
from jaxpop.cli.model import without_counts
from jaxpop.cli.output import csv_text, repeat_warnings, require_free
from jaxpop.cli.setup import choices_of, own_file
from jaxpop.core.devices import require_memory
from jaxpop.core.elements import as_elements
from jaxpop.core.errors import listing, require_choice, require_positive, require_whole
from jaxpop.core.files import atomic
from jaxpop.data.names import distinguished
from jaxpop.distributions.interface import draw
from jaxpop.modelfile.priors import prior_of
from jaxpop.modelfile.read import filled, model_of_text
from jaxpop.random.streams import Stream

_USUAL_STEPS = 20


def _times(options: argparse.Namespace, model: jp.Model, start: float) -> np.ndarray:
    if options.times:
        return np.array(options.times)
    gap = options.every
    if gap is None:
        gap = model.process.dt if isinstance(model.process, jp.Map | jp.Simulator) else 1.0
    require_positive(**{"--every": gap})
    end = start + _USUAL_STEPS * gap if options.until is None else options.until
    if not start < end < np.inf:
        raise jp.JaxpopError(f"--until must be a time after the start, at {start:g}.")
    require_memory("These times", 50 * (end - start) / gap, "Raise --every, or lower --until.")
    # A tally has nothing to count at the start.
    return start + gap * np.arange(bool(model.reset), np.floor((end - start) / gap + 1e-9) + 1)


def _columns(states: Mapping[str, Any], counts: Mapping[str, Any], n_axes: int) -> dict[str, Any]:
    """Return a flat column for each number.

    A state that shares a count's name is the "true" one.
    """
    tables = {**counts, **{f"true {k}" if k in counts else k: v for k, v in states.items()}}
    numbers = as_elements(tables, {k: table.shape[n_axes:] for k, table in tables.items()})
    return {name: np.ravel(table) for name, table in numbers.items()}


def _of_model(options: argparse.Namespace) -> pd.DataFrame:
    choices, n = choices_of(options), options.paths
    model, priors = own_file(choices) or model_of_text(without_counts(choices), choices.name)
    for name, text in pairs(options.set, "--set").items():
        require_choice("parameter or state", name, [*priors, *model.initial])
        if name in priors:
            priors |= filled({name: prior_of(name, text)}, model.traits.shapes)
        else:
            model = model.replace(initial={**model.initial, name: prior_of(name, text)})
    for name in model.first_counts:
        raise jp.JaxpopError(f"{name} starts from a first count. Give it one: --set {name}=10.")
    # Without plots there are no treatments, so a parameter with effects keeps its baseline.
    priors = {k: v.baseline if isinstance(v, jp.Effects) else v for k, v in priors.items()}
    priors = {name: prior for name, prior in priors.items() if name in model.parameters}
    for name in (k for k, prior in priors.items() if prior is None or isinstance(prior, jp.Column)):
        raise jp.JaxpopError(f"{name} has no value without data. Give it one: --set {name}=1.")
    times = _times(options, model, 0.0 if model.t0 == "first" else float(model.t0))
    require_memory("These paths", 50 * n * len(times), "Lower --paths.")
    keys, drawn = jax.random.split(jax.random.key(options.seed)), {}
    for number, (name, prior) in enumerate(priors.items()):
        if hasattr(prior, "log_prob"):
            shape = model.traits.shapes.get(name, ())
            law = prior.expand((n, *shape[: len(shape) - prior.event_dim]))
            drawn[name] = np.asarray(draw(Stream.from_key(keys[0]).child(number), law))
    if drawn:
        note = (
            f"Each path draws {listing(drawn)} from the priors. To fix one, use --set NAME=VALUE."
        )
        print(note, file=sys.stderr)
    shaped = model.replace(shapes={**dict.fromkeys(priors, ()), **model.traits.shapes})
    paths = jp.simulate(keys[1], shaped, priors | drawn, times, n)
    places = {"path": np.repeat(np.arange(n) + 1, len(times)), "time": np.tile(times, n)}
    values = {k: np.repeat(v, len(times)) for k, v in _columns({}, drawn, 1).items()}
    return _table(places, _columns(paths.states, paths.observations, 2), values)


def _of_fit(options: argparse.Namespace) -> pd.DataFrame:
    fit = jp.load(options.model)
    if fit.model is None or options.set:
        raise jp.JaxpopError(
            "A saved fit is simulated as it was fitted, without --set, and only if it carries its "
            "model file. Simulate that file instead, or use jp.predict."
        )
    repeat_warnings(fit)
    data, times = fit.data, None
    if options.times or options.until is not None or options.every is not None:
        options.until = data.times.max() if options.until is None else options.until
        times = _times(options, fit.model, data.times.min())
    result = jp.predict(jax.random.key(options.seed), fit.model, fit, times, options.paths)
    path, unit, visit = np.indices((options.paths, *result.times.shape)).reshape(3, -1)
    units = data.units or ({"unit": np.arange(data.n_units)} if data.n_units > 1 else {})
    places = {"path": path + 1, **{name: column[unit] for name, column in units.items()}}
    columns = _columns(result.states, result.observations, 3)
    table = _table(places, {"time": result.times[unit, visit]}, columns)
    return table if times is not None else table[visit < data.lengths[unit]]


def _table(*groups: Mapping[str, Any]) -> pd.DataFrame:
    columns = [pd.Series(column, name=name) for group in groups for name, column in group.items()]
    # Single precision has seven digits, and any more would be noise.
    short = (c.map("{:.7g}".format).astype(float) if c.dtype == np.float32 else c for c in columns)
    return pd.concat(short, axis=1, keys=distinguished([str(each.name) for each in columns]))


def run(options: argparse.Namespace) -> None:
    require_whole(**{"--paths": options.paths}, least=1)
    if options.out:
        require_free(options.out, options.overwrite)
    is_fit = options.model.lower().endswith(".nc")
    content = csv_text(_of_fit(options) if is_fit else _of_model(options)).encode()
    if options.out:
        with atomic(options.out, options.overwrite) as partial:
            partial.write_bytes(content)
        print(f"Wrote {options.out}.")
    else:
        sys.stdout.buffer.write(content)
        sys.stdout.flush()
