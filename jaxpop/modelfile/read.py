"""`jp.read_model`: a model and its priors from a TOML file."""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from jaxpop.core.elements import Shape, shapes_implied, split_element
from jaxpop.core.errors import JaxpopError, suggestion
from jaxpop.model.expression import CONSTANTS, NAME, RESERVED, TIME, names, substitute
from jaxpop.model.model import UNSTATED_START, Model, Source
from jaxpop.model.no_process import NoProcess
from jaxpop.model.process import Process
from jaxpop.model.traits import checked_shapes
from jaxpop.modelfile.document import Document, PlacedError, read_text
from jaxpop.modelfile.formulas import Formula, is_random, parse
from jaxpop.modelfile.functions import initial_of, observe_of, stepping_process, without_first
from jaxpop.modelfile.laws import is_law
from jaxpop.modelfile.priors import priors_of
from jaxpop.modelfile.processes import SETTINGS, network_process, read_network, settings_of
from jaxpop.priors.effects import Effects

_OPENING_KEYS = ("title", "about", "reactions", "process", *SETTINGS, "t0", "reset")
_SECTIONS = ("step", "initial", "observe", "priors", "effects", "shapes", "meanings")


def read_model(path: str | os.PathLike) -> tuple[Model, dict[str, Any]]:
    """Read a model and its priors, from a model file in TOML.

    The file is parsed, and never run as Python. An error gives its line. A fit of the model
    carries the file with it, as `fit.model`, also once it has been saved.
    """
    return model_of_text(read_text(path), str(path))


def model_of_text(text: str, name: str) -> tuple[Model, dict[str, Any]]:
    """Read a model and its priors from the text of a file. `name` stands for the file in errors."""
    document = Document(text, name)
    _require_layout(document)
    priors = priors_of(document)
    starts, counts, steps = (_formulas(document, k, priors) for k in ("initial", "observe", "step"))
    process, rates = _process(document, starts, steps)
    observe = observe_of(counts)
    initial = initial_of(starts, counts)
    readers = [*rates, *steps.values(), *counts.values(), *starts.values()]
    _require_priors(document, priors, readers, starts, steps)
    shapes = _shapes(document, priors, readers)
    usual_start = "first" if isinstance(process, NoProcess) else UNSTATED_START
    arguments = {
        "process": process,
        "initial": initial,
        "observe": observe,
        "t0": document.get(("t0",), int | float | str, 'a number, or "first"', usual_start),
        "reset": _reset(document),
    }
    document.require_known(("meanings",), [*starts, *priors], "a state or a parameter")
    meanings = {
        name: document.get(("meanings", name), str, "words in quotes")
        for name in document.section("meanings")
    }
    try:
        source = Source(document.text, arguments)
        model = Model(**arguments, shapes=shapes, meanings=meanings, source=source)
        model.refresh()
    except JaxpopError as error:
        for placed in (e for e in (error, error.__cause__) if isinstance(e, PlacedError)):
            raise placed from None
        raise _placed(document, str(error)) from None
    return model, filled(priors, model.traits.shapes)


def filled(priors: Mapping[str, Any], shapes: Mapping[str, Shape]) -> dict[str, Any]:
    """Return the priors with their arrays filled.

    One number that fixes an array stands for each of its elements.
    """
    return {
        name: np.full(shapes[name], prior)
        if shapes.get(name) and isinstance(prior, int | float)
        else prior
        for name, prior in priors.items()
    }


def _require_layout(document: Document) -> None:
    document.require_known((), (*_OPENING_KEYS, *_SECTIONS), "part of a model file")
    for key in "title", "about":
        document.get((key,), str, "words in quotes")
    # In TOML, a line belongs to the section above it, however far above that is.
    for section in _SECTIONS:
        for key, value in document.section(section).items():
            is_setting = key in ("reactions", "process", "reset", "title", "about")
            if is_setting or (key, value) == ("t0", "first"):
                raise document.error((section, key), f"move {key} above the first [section].")
    if not document.section("initial"):
        raise document.error(
            ("initial",), "the model needs a start: [initial], then lines such as N = 10."
        )


def _formulas(document: Document, section: str, priors: Collection[str]) -> dict[str, Formula]:
    taken = {*priors, *document.section("initial"), *document.section("step")}
    constants = {name: value for name, value in CONSTANTS.items() if name not in taken}
    formulas = {}
    for name, value in document.section(section).items():
        with document.at(section, name):
            if section != "observe" and (name in RESERVED or not re.fullmatch(NAME, name)):
                raise JaxpopError(
                    f"{name[:60]!r} cannot be a name. Use letters, digits and _, and not {TIME}."
                )
            place = f"{document.name}, line {document.line((section, name))}"
            formulas[name] = Formula(substitute(parse(value), constants), place)
    return formulas


def _process(
    document: Document, starts: Mapping[str, Formula], steps: Mapping[str, Formula]
) -> tuple[Process, list[Formula]]:
    """Return the process, and what each of its reactions reads."""
    has_reactions, has_a_step = (key in document.values for key in ("reactions", "step"))
    is_uncertain = any(is_random(each.expression) or each.names for each in starts.values())
    if is_uncertain and not (has_reactions or has_a_step or "process" in document.values):
        settings_of(document, (), "A model with no [step]")
        return NoProcess(), []
    if has_reactions == has_a_step:
        raise document.error(
            ("step",),
            'a model needs either reactions = """...""", for continuous time, or a [step] '
            "section, for steps such as years, and not both.",
        )
    if has_reactions:
        network, rates = read_network(document)
        for name in (name for name in network.species if name not in starts):
            problem = f"[initial] has no start for {name}. Add one, even if it is {name} = 0."
            raise document.error(("initial",), problem)
        for name in (name for name in starts if name not in network.species):
            problem = (
                f"no reaction changes {name}. If it is a parameter it goes under [priors], and if "
                "it is a count, under [observe]."
            )
            raise document.error(("initial", name), problem)
        return network_process(document, network), rates
    if "process" in document.values:
        raise document.error(("process",), "process is for reactions. A [step] needs none.")
    dt = settings_of(document, ("dt",), "A step").get("dt", 1.0)
    return stepping_process(steps, starts, dt), []


def _require_priors(
    document: Document,
    priors: Mapping[str, Any],
    readers: Iterable[Formula],
    states: Collection[str],
    steps: Mapping[str, Formula],
) -> None:
    """Refuse names that do not match the priors.

    A slip in a name shows as a parameter with no prior, or as a prior with no parameter.
    """
    used, own_names = set(), {*states, *steps, TIME}
    for formula in readers:
        read = Formula(without_first(formula.expression), formula.place).names
        used |= set(read)
        for name in (name for name in read if name.isidentifier()):
            if name in steps and name not in states and formula not in steps.values():
                raise formula.error(
                    f"{name} lasts only for one step. To keep it, make it a state: give it a "
                    "line under [initial], and one under [step]."
                )
            if name not in own_names and name not in priors and name not in CONSTANTS:
                if name in document.section("observe") and document.section("priors") == {}:
                    problem = f"{name} is under [observe]. Put a line [priors] above the priors."
                    raise document.error(("observe", name), problem)
                close = suggestion(name, [*own_names, *priors])
                raise formula.error(
                    f"{name} is not a state, and has no prior. Under [priors], add a line such as "
                    f'{name} = "LogNormal(0, 1)", or a number to fix it. '
                    f"{close if close.startswith('Did') else ''}".strip()
                )
    for name in priors:
        keys = "priors" if name in document.section("priors") else "effects", name
        if name == TIME:
            problem = (
                f"in a formula {TIME} is the time, so it cannot be a parameter. Give this one "
                "another name, such as tau, here and wherever a formula means it."
            )
            raise document.error(keys, problem)
        if name in own_names:
            problem = (
                f'{name} is not a parameter. For an unknown start, write {name} = "{name}0" under '
                f"[initial], and give {name}0 the prior."
            )
            raise document.error(keys, problem)
        if name not in used:
            hint = "move it above the first [section]" if name in _OPENING_KEYS else "remove it"
            raise document.error(keys, f"nothing reads {name[:60]}. Correct its name, or {hint}.")


def _shapes(
    document: Document, priors: Mapping[str, Any], readers: Iterable[Formula]
) -> dict[str, Shape]:
    """Return the shapes of the array parameters: as stated, or else as their priors or their
    elements show.
    """
    read = (name for formula in readers for name in names(formula.expression))
    shapes = shapes_implied(name for name in read if split_element(name)[0] in priors)
    for name, prior in priors.items():
        if shape := prior.shape() if is_law(prior) else getattr(prior, "shape", ()):
            shapes[name] = shape
    document.require_known(("shapes",), priors, "a parameter")
    with document.at("shapes" if "shapes" in document.values else "priors"):
        shapes = checked_shapes(shapes | document.section("shapes"))
    for name in (name for name in shapes if isinstance(priors[name], Effects)):
        raise document.error(("effects", name), f"{name} is an array, which takes no effects.")
    return shapes


def _reset(document: Document) -> Any:
    reset = document.get(("reset",), list | dict, 'such as ["cases"], or { cases = 7 }', [])
    if not all(isinstance(state, str) for state in reset):
        raise document.error(("reset",), 'reset must name states, as in ["cases"].')
    return reset if isinstance(reset, dict) else tuple(reset)


def _placed(document: Document, message: str) -> PlacedError:
    """Return an error of `jp.Model`, at the line of the argument or the state that it names."""
    if state := re.match(r"initial\['(\w+)'\]", message):
        return document.error(("initial", state[1]), message)
    if state := re.match(r"step changes the shape of '(\w+)'", message):
        return document.error(("step", state[1]), message)
    named = (key for key in ("reset", "t0", "initial", "observe") if key in message)
    keys = *named, "process", "reactions", "step"
    return document.error((next(key for key in keys if key in document.values),), message)
