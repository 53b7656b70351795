"""The model in words: what happens, its start, its counting, and what each name means."""

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.checks.learning import Term
from jaxpop.distributions.introspection import is_random, name_of, split_affine
from jaxpop.model.expression import unparse
from jaxpop.model.model import FirstCount, Model
from jaxpop.model.network import parse_lines
from jaxpop.model.no_process import NoProcess
from jaxpop.model.reactions import Reaction, parse_line
from jaxpop.priors.describe import describe
from jaxpop.priors.recorded import as_text, kind_of
from jaxpop.report import page
from jaxpop.report.finding import estimates_of, number
from jaxpop.report.meanings import Meaning, is_named, joined, meanings_of, scheme, written
from jaxpop.results.draws import design_of
from jaxpop.results.fit import Fit
from jaxpop.results.maximum import Maximum

_PROCESSES = {
    "Gillespie": "by single events, each of which comes at random, at the rate below",
    "TauLeap": "by events that come at random at the rates below, taken together in short steps",
    "Langevin": "smoothly at the rates below, with the noise that single events would give",
    "ODE": "smoothly and without chance, at the rates below",
    "MomentClosure": "by Normal jumps, with the mean and spread that the events below would give",
}
_LONGEST_CELL = 300


def _shortened(value: Any) -> str:
    text = value if isinstance(value, str) else as_text(describe(value), 6)
    return text if len(text) <= _LONGEST_CELL else f"{text[:_LONGEST_CELL]}..."


def _change(reaction: Reaction) -> str:
    changes = {k: reaction.change(k) for k in {**reaction.reactants, **reaction.products}}
    words = (f"{k} {'rises' if n > 0 else 'falls'} by {abs(n)}" for k, n in changes.items() if n)
    return joined(words)


def _dynamics(model: Model, fit: Fit) -> list[str]:
    unit = fit.data.naming.one_time_unit
    network = getattr(model.process, "network", None)
    if isinstance(model.process, NoProcess):
        return [page.paragraph("The population is closed: it is the same at every count.")]
    if network is None:
        steps = [(k, _shortened(v)) for k, v in written(model).get("step", {}).items()]
        length = f" of {dt:g} × 1 {unit}" if (dt := getattr(model.process, "dt", 1)) != 1 else ""
        sentence = f"The population changes in steps{length or f' of one {unit}'}."
        caption = "One step. On the right, each state has its value from before the step."
        return [
            page.paragraph(sentence + " A Python function gives each step." * (not steps)),
            page.word_table(caption, ("Name", "Becomes"), steps),
        ]
    how = _PROCESSES.get(type(model.process).__name__, "at the rates below")
    rows = [
        (each.name * is_named(each), _change(each), scheme(each), _shortened(unparse(each.rate)))
        for each in parse_lines(network.text)
        if isinstance(each, Reaction)
    ]
    lines = filter(None, (line.partition("#")[0].strip() for line in network.text.splitlines()))
    interventions = [line for line in lines if not isinstance(parse_line(line, "_"), Reaction)]
    headings = "Event", "What happens", "Reaction", f"Rate, per {unit}"
    return [
        page.paragraph(f"The population changes {how}."),
        page.word_table("The events.", headings, rows),
        *(page.paragraph(f"Intervention: {_shortened(line)}") for line in interventions),
    ]


def _start(entry: Any) -> str:
    if isinstance(entry, FirstCount):
        return "near each unit's first count" if entry.function else "each unit's first count"
    is_plain = isinstance(entry, Real | str | np.ndarray | list) or hasattr(entry, "log_prob")
    return _shortened(entry) if is_plain else "by a Python function"


def _states(model: Model, fit: Fit, meanings: Mapping[str, Meaning]) -> str:
    starts = {name: _start(entry) for name, entry in model.initial.items()}
    for name, text in written(model).get("initial", {}).items():
        entry = model.initial[name]
        starts[name] = (
            starts[name] if isinstance(entry, FirstCount) and not entry.function else text
        )
    rows = [
        (
            name,
            "; ".join(filter(None, (meanings[name].words, "a tally" * (name in model.reset)))),
            _shortened(start),
        )
        for name, start in starts.items()
    ]
    from_data = model.first_counts or model.t0 == "first"
    when = "each unit's first count" if from_data else fit.data.naming.when(float(model.t0))
    return page.word_table(f"The states, from {when}.", ("State", "Meaning", "Start"), rows)


def _families(model: Model) -> dict[str, str]:
    """Return the name of each count's distribution, which is all that a Python function shows."""
    names = {}

    def note_names() -> None:
        x = {name: jnp.ones(shape) for name, shape in model.traits.state_shapes.items()}
        for name, law in model.laws(x, model.trial_values(jnp.ones(())), jnp.zeros(())).items():
            names[name] = name_of(split_affine(law)[0]) if is_random(law) else "itself"

    jax.eval_shape(note_names)
    return names


def _counting(model: Model, fit: Fit) -> str:
    laws = written(model).get("observe") or _families(model)
    exact = {name for name, family in model.traits.families.items() if family == "exact"}
    rows = [
        (fit.data.naming.column(name), _shortened(law) + ", without error" * (name in exact))
        for name, law in laws.items()
    ]
    return page.word_table("The counting.", ("Variable", "Is counted as"), rows)


def _prior(record: Any, is_drawn: bool, searched: bool) -> str:
    kind, fields = kind_of(record)
    if kind == "Effects":
        baseline = as_text(fields["baseline"]) if fields["baseline"] else "flat in its logarithm"
        verb = "multiplied by" if fields["link"] == "log" else "plus"
        random = f", and at random by {joined(fields['random'])}" if fields["random"] else ""
        return f"{baseline}, {verb} the effects of {fields['formula']}{random}"
    if kind == "Column":
        return f"known, from the column {fields['name']}"
    if kind == "Covariate":
        return "known, from a table"
    if not is_drawn:
        return f"fixed at {_shortened(record)}"
    return f"{'searched from ' * searched}{_shortened(as_text(record))}"


def _reference(fit: Fit, name: str) -> str:
    design = design_of(fit, name)
    factors = (f"{column} {levels[0]}" for column, levels in design.levels.items())
    return joined([*factors, *(f"{column} {number(at)}" for column, at in design.centres.items())])


def _parameters(fit: Fit, meanings: Mapping[str, Meaning], little: Collection[Term]) -> str:
    table, rows = estimates_of(fit), []
    for name, record in describe(fit.priors).items():
        own, (kind, fields), estimate = table[table["parameter"] == name], kind_of(record), ""
        if len(own) == 1 or (len(own) and kind == "Effects"):
            figures = own[["estimate", "low", "high"]].iloc[0].to_numpy(float)
            is_log = kind == "Effects" and fields["link"] == "log"
            middle, low, high = map(number, np.exp(figures) if is_log else figures)
            estimate = middle + f" ({low} to {high})" * bool(np.isfinite(figures[1]))
            estimate += f" at {_reference(fit, name)}" if len(own) > 1 else ""
            estimate += "; mostly the prior" * ((name, own["term"].iloc[0]) in little)
        elif len(own):
            estimate = "by element, in the summary"
        prior = _prior(record, bool(len(own)), isinstance(fit, Maximum))
        rows.append((name, *meanings.get(name, ("", "")), estimate, prior))
    caption = "The parameters. The prior is what was assumed before the counts were seen."
    headings = "Parameter", "Meaning", "Unit", "Estimate (95% interval)", "Prior"
    return page.word_table(caption, headings, rows)


def model_section(model: Model | None, fit: Fit, little: Collection[Term]) -> list[str]:
    if model is None:
        network = fit.settings.get("network")
        return [*[page.verbatim(str(network))] * bool(network), _parameters(fit, {}, little)]
    meanings, about = meanings_of(model, fit.data.naming), written(model).get("about")
    file = page.paragraph("Where its priors differ from the table's, the fit used the table's.")
    file += page.verbatim(model.file_text or "")
    return [
        *[page.paragraph(about or "")] * bool(about),
        *_dynamics(model, fit),
        _states(model, fit, meanings),
        _counting(model, fit),
        _parameters(fit, meanings, little),
        page.folded("The model file", file) if model.file_text else "",
    ]
