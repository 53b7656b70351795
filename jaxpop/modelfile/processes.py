"""The reactions of a model file, and the process that runs them."""

from typing import Any

from jaxpop.core.errors import JaxpopError, suggestion
from jaxpop.data.names import fold
from jaxpop.model.expression import Expression, call
from jaxpop.model.network import LineError, Network, parse_lines
from jaxpop.model.process import Process
from jaxpop.model.reactions import Reaction
from jaxpop.modelfile.document import Document
from jaxpop.modelfile.formulas import Formula, require_few_parts, require_short
from jaxpop.processes.gillespie import Gillespie
from jaxpop.processes.langevin import Langevin
from jaxpop.processes.moment_closure import MomentClosure
from jaxpop.processes.ode import ODE
from jaxpop.processes.tau_leap import TauLeap

MAX_REACTION_LINES = 500
#: Each process, and the settings that a file may give it.
_PROCESSES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "Gillespie": (Gillespie, ("max_events",)),
    "TauLeap": (TauLeap, ("dt", "tolerance")),
    "Langevin": (Langevin, ("dt",)),
    "ODE": (ODE, ()),
    "MomentClosure": (MomentClosure, ()),
}
SETTINGS = ("dt", "tolerance", "max_events")
_KEYS = ("reactions",)


def read_network(document: Document) -> tuple[Network, list[Formula]]:
    """Return the network, and all that each of its lines reads, for messages that need a line."""
    text = document.get(_KEYS, str, 'text between """ and """, with a reaction on each line')
    lines = text.lstrip("\n").splitlines()
    if len(lines) > MAX_REACTION_LINES:
        raise document.error(
            _KEYS, f"reactions has over {MAX_REACTION_LINES} lines. Write this model in Python."
        )
    formulas = []
    # One at a time, so that an enormous line is refused before any work is done on the whole.
    for number, line in enumerate(lines, start=1):
        place = document.line_within(_KEYS, number)
        try:
            require_short(line)
            for item in parse_lines(line):
                read: Expression = (
                    item.rate if isinstance(item, Reaction) else call("+", *item.expressions)
                )
                require_few_parts(read)
                formulas.append(Formula(read, f"{document.name}, line {place}"))
        except JaxpopError as error:
            raise document.error_at(place, getattr(error, "problem", str(error))) from None
    with document.at(*_KEYS):
        try:
            return Network(text), formulas
        except LineError as error:
            place = document.line_within(_KEYS, error.number)
            raise document.error_at(place, error.problem) from None


def settings_of(document: Document, allowed: tuple[str, ...], process: str) -> dict[str, Any]:
    given = {k: document.get((k,), int | float, "a number") for k in SETTINGS}
    for name, value in given.items():
        if value is not None and name not in allowed:
            hint = ' or set process = "TauLeap"' * (
                name != "max_events" and not process.startswith("A ")
            )
            raise document.error((name,), f"{process} takes no {name}. Remove it{hint}.")
        if value is not None and not 0 < value < 2**31:
            raise document.error((name,), f"{name} must be above 0, and under 2 billion.")
    return {name: value for name, value in given.items() if value is not None}


def network_process(document: Document, network: Network) -> Process:
    written = document.get(("process",), str, 'a name such as "ODE"', "Gillespie")
    bare = "".join(filter(str.isalpha, fold(written)))
    name = next((each for each in _PROCESSES if each.casefold() == bare), None)
    if name is None:
        problem = f"there is no process {written[:60]!r}. {suggestion(written[:60], _PROCESSES)}"
        raise document.error(("process",), problem)
    make, allowed = _PROCESSES[name]
    settings = settings_of(document, allowed, name)
    with document.at(next(iter(settings), "process")):
        return make(network, **settings)
