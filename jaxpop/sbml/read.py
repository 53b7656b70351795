"""An SBML file as a Model."""

import os
from collections.abc import Callable
from typing import Any

from jaxpop.core.errors import JaxpopError, listing, optional
from jaxpop.model.expression import TIME, Expression, evaluate, names
from jaxpop.model.model import Model
from jaxpop.model.network import Network
from jaxpop.model.process import Process
from jaxpop.processes.gillespie import Gillespie
from jaxpop.processes.ode import ODE
from jaxpop.sbml.document import open_document, refusal
from jaxpop.sbml.events import event_lines, live_events
from jaxpop.sbml.reactions import net_changes, reaction_lines, references, stoichiometry
from jaxpop.sbml.symbols import Symbols, with_math

MakeProcess = Callable[[Network], Process]


def _is_an_ode(process: MakeProcess) -> bool:
    made = process(Network("0 -> N @ 1")) if callable(process) else None
    if not isinstance(made, Process):
        raise JaxpopError(
            "process must make a process from a network, such as jp.ODE or "
            f"lambda network: jp.TauLeap(network, dt=0.01), not {process!r}."
        )
    return isinstance(made, ODE)


def _find_states(symbols: Symbols) -> None:
    source = symbols.model
    for event in live_events(source):
        symbols.states |= {a.getVariable() for a in with_math(event.getListOfEventAssignments())}
    for reaction in source.getListOfReactions():
        symbols.states |= net_changes(symbols, reaction).keys()
    if twice := symbols.states & symbols.rules.keys():
        raise refusal(f"both a rule and a reaction or event for {listing(sorted(twice))}")


def _start(formula: Expression) -> Any:
    if isinstance(formula, float | str):
        return formula
    return lambda x, p: evaluate(formula, p)


def _translate(symbols: Symbols, process: MakeProcess) -> Model:
    source, is_an_ode = symbols.model, _is_an_ode(process)
    _find_states(symbols)
    species = [each.getId() for each in source.getListOfSpecies()]
    starts = {k: symbols.amount(k, at_start=True) for k in species if k in symbols.states}
    starts |= {k: symbols.value(k, at_start=True) for k in sorted(symbols.states - set(species))}
    starts = {symbols.name(name): formula for name, formula in starts.items()}
    lines = [
        line
        for reaction in source.getListOfReactions()
        for line in reaction_lines(symbols, reaction, net_rate_will_do=is_an_ode)
    ]
    for number, event in enumerate(live_events(source)):
        own = event_lines(symbols, number, event)
        lines += own.lines
        starts |= own.records
    shown = {name: symbols.amount(name) for name in species}
    for name in (name for name, formula in shown.items() if TIME in names(formula)):
        raise refusal(f"a rule that makes the species {name!r} a function of time")

    def observe(x: Any, p: Any) -> dict[str, Any]:
        return {
            name: evaluate(formula, {k: x[k] if k in starts else p[k] for k in names(formula)})
            for name, formula in shown.items()
        }

    network = Network("\n".join(lines))
    try:
        chosen = process(network)
        chosen.check_initial({name: symbols.number(formula) for name, formula in starts.items()})
        return Model(chosen, {name: _start(formula) for name, formula in starts.items()}, observe)
    except JaxpopError as error:
        raise JaxpopError(
            f"{error} To choose the process of an SBML model, pass process=jp.ODE, or "
            "process=lambda network: jp.TauLeap(network, dt=0.01)."
        ) from None


def _require_fixed_stoichiometry(symbols: Symbols, model: Model) -> None:
    """Refuse a stoichiometry that can change.

    It is written into the Network as a number, so it could not follow a parameter.
    """
    for reaction in symbols.model.getListOfReactions():
        for _, reference in references(symbols, reaction):
            if read := set(names(stoichiometry(symbols, reference))) & set(model.parameters):
                raise refusal(
                    f"a stoichiometry in {reaction.getId()!r} that follows {listing(read)}",
                    "Write it as a number.",
                )


def read_sbml(
    path: str | os.PathLike, *, process: MakeProcess = Gillespie
) -> tuple[Model, dict[str, float]]:
    """Read a model and its parameter values.

    Every SBML species is observed exactly, as an amount, so `paths.observations` also holds the
    constant ones and those set by rules, which are not states.

    Args:
        process: makes the process from the network, such as `jp.ODE`, or
            `lambda network: jp.TauLeap(network, dt=0.01)`.
    """
    libsbml = optional("libsbml", "sbml", "Reading SBML")
    document = open_document(libsbml, path)
    symbols = Symbols(libsbml, document.getModel())
    try:
        model = _translate(symbols, process)
    except RecursionError:
        raise refusal(
            "rules that refer to each other in a circle, or a formula nested too deeply"
        ) from None
    _require_fixed_stoichiometry(symbols, model)
    return model, {name: symbols.values[name] for name in model.parameters}
