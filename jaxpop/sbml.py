"""Models from SBML files, read by libSBML. What a Network cannot say is refused by name."""

import os
import re
from typing import Any

from jaxpop.base.errors import JaxpopError, optional
from jaxpop.model.expression import RESERVED, evaluate, names, parse
from jaxpop.model.model import Model
from jaxpop.model.network import Network
from jaxpop.processes.gillespie import Gillespie

_INFIX = {
    "PLUS": "+", "MINUS": "-", "TIMES": "*", "DIVIDE": "/", "POWER": "^", "FUNCTION_POWER": "^",
    "RELATIONAL_LT": "<", "RELATIONAL_LEQ": "<=", "RELATIONAL_GT": ">", "RELATIONAL_GEQ": ">=",
    "RELATIONAL_EQ": "==", "RELATIONAL_NEQ": "!=", "LOGICAL_AND": "and", "LOGICAL_OR": "or",
}  # fmt: skip
_CALLS = {
    "EXP": "exp", "LN": "log", "ABS": "abs", "SIN": "sin", "COS": "cos", "TANH": "tanh",
    "FLOOR": "floor", "CEILING": "ceil",
}  # fmt: skip


def _refuse(feature: str) -> JaxpopError:
    return JaxpopError(
        f"The SBML model has {feature}, which jaxpop cannot represent. Remove it, or write a "
        "jp.Simulator."
    )


def _safe(name: str) -> str:
    return f"{name}_" if name in RESERVED else name


class _Translator:
    def __init__(self, libsbml: Any, model: Any) -> None:
        self.model = model
        self.kinds = {
            getattr(libsbml, name): name[4:] for name in dir(libsbml) if name.startswith("AST_")
        }
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules()}
        self.values = {each.getId(): each.getValue() for each in model.getListOfParameters()}
        # A compartment with no size can hold only amounts, so its size is never more than a factor
        # of 1.
        self.values |= {
            c.getId(): c.getSize() if c.isSetSize() else 1.0 for c in model.getListOfCompartments()
        }
        reactions, events = model.getListOfReactions(), model.getListOfEvents()
        self.changing = {
            ref
            for reaction in reactions
            for ref, change in self.changes(reaction).items()
            if change
        }
        self.changing |= {
            a.getVariable() for event in events for a in event.getListOfEventAssignments()
        }

    def changes(self, reaction: Any) -> dict[str, int]:
        changes: dict[str, int] = {}
        for sign, references in (
            (-1, reaction.getListOfReactants()),
            (1, reaction.getListOfProducts()),
        ):
            for reference in references:
                name, number = reference.getSpecies(), reference.getStoichiometry()
                if reference.isSetStoichiometryMath() or number % 1 != 0:
                    raise _refuse(
                        f"a fractional, unset or variable stoichiometry in {reaction.getId()!r}"
                    )
                if not self.model.getSpecies(name).getBoundaryCondition():
                    changes[name] = changes.get(name, 0) + sign * int(number)
        return changes

    def amount(self, species: Any) -> float:
        if species.isSetInitialAmount():
            return species.getInitialAmount()
        if not species.isSetInitialConcentration():
            raise _refuse(f"no initial amount for {species.getId()!r}")
        return float(
            f"{species.getInitialConcentration() * self.values[species.getCompartment()]:.12g}"
        )

    def volume(self, species: Any) -> float:
        """What turns the species' symbol, which may be a concentration, into an amount."""
        return 1.0 if species.getHasOnlySubstanceUnits() else self.values[species.getCompartment()]

    def symbol(self, name: str, local: dict[str, float]) -> str:
        if name in local:
            return f"({local[name]!r})"
        if name in self.rules:
            return self.text(self.rules[name], {})
        if species := self.model.getSpecies(name):
            amount = _safe(name) if name in self.changing else repr(self.amount(species))
            return amount if self.volume(species) == 1 else f"({amount} / {self.volume(species)!r})"
        if name not in self.values or self.values[name] != self.values[name]:
            raise _refuse(f"a formula that uses {name!r}, which is no species and has no value")
        return _safe(name) if self.model.getParameter(name) else f"({self.values[name]!r})"

    def text(self, node: Any, local: dict[str, float]) -> str:
        kind = self.kinds.get(node.getType(), "")
        parts = [self.text(node.getChild(k), local) for k in range(node.getNumChildren())]
        if node.isNumber() or kind.startswith("CONSTANT_"):
            return f"({node.getValue()!r})"
        if kind in ("NAME", "NAME_TIME"):
            return "t" if kind == "NAME_TIME" else self.symbol(node.getName(), local)
        if kind in ("MINUS", "LOGICAL_NOT") and len(parts) == 1:
            return f"({_INFIX.get(kind, 'not ')}{parts[0]})"
        if kind in _INFIX and parts:
            return "(" + f" {_INFIX[kind]} ".join(parts) + ")"
        if kind.removeprefix("FUNCTION_") in _CALLS:
            return f"{_CALLS[kind.removeprefix('FUNCTION_')]}({parts[0]})"
        if kind in ("FUNCTION_ROOT", "FUNCTION_LOG") and len(parts) == 2:
            return (
                f"({parts[1]} ^ (1 / {parts[0]}))"
                if "ROOT" in kind
                else f"(log({parts[1]}) / log({parts[0]}))"
            )
        if kind == "FUNCTION_PIECEWISE" and len(parts) % 2:
            opened = "".join(
                f"where({test}, {value}, "
                for value, test in zip(parts[::2], parts[1::2], strict=False)
            )
            return opened + parts[-1] + ")" * (len(parts) // 2)
        raise _refuse(f"the function {node.getName() or kind.lower()!r}")

    def reaction(self, reaction: Any) -> str:
        name, law, changes = reaction.getId(), reaction.getKineticLaw(), self.changes(reaction)
        if law is None or not law.isSetMath():
            raise _refuse(f"no kinetic law for {name!r}")
        if reaction.getFast() or (reaction.getReversible() and self.model.getLevel() > 2):
            raise _refuse(
                f"the fast or reversible reaction {name!r} (give each direction its own reaction)"
            )
        if not any(changes.values()):
            return ""
        rate = self.text(
            law.getMath(), {each.getId(): each.getValue() for each in law.getListOfParameters()}
        )
        sides = (
            " + ".join(f"{sign * n} {_safe(k)}" for k, n in changes.items() if sign * n > 0)
            for sign in (-1, 1)
        )
        return f"{name}: {' -> '.join(side or '0' for side in sides)} @ {rate}"

    def event(self, number: int, event: Any, start: dict[str, float]) -> str:
        name, trigger = event.getId() or f"event {number}", event.getTrigger()
        if event.isSetDelay() or event.isSetPriority():
            raise _refuse(f"a delay or priority on the event {name!r}")
        condition, actions = self.text(trigger.getMath(), {}), []
        if trigger.getInitialValue() and evaluate(parse(condition), start):
            raise _refuse(
                f"the event {name!r}, whose trigger already holds at the start without firing"
            )
        for action in event.getListOfEventAssignments():
            species = self.model.getSpecies(action.getVariable())
            if species is None:
                raise _refuse(
                    f"an event that assigns to {action.getVariable()!r}, which is not a species"
                )
            actions.append(
                f"{_safe(species.getId())} = {self.text(action.getMath(), {})} * "
                f"{self.volume(species)!r}"
            )
        return f"{name}: when {condition} then {', '.join(actions)}"


def _open(libsbml: Any, path: str | os.PathLike) -> Any:
    document = libsbml.readSBMLFromFile(os.fspath(path))
    errors = [document.getError(k) for k in range(document.getNumErrors())]
    for error in [each for each in errors if each.getSeverity() >= libsbml.LIBSBML_SEV_ERROR][:1]:
        raise JaxpopError(
            f"{path}, line {error.getLine()}: not readable SBML. {error.getShortMessage()}."
        )
    model = document.getModel()
    if model is None:
        raise JaxpopError(f"{path} holds no SBML model.")
    for plugin in (document.getPlugin(k) for k in range(document.getNumPlugins())):
        if plugin.getPackageName() in ("comp", "multi", "qual", "arrays", "distrib", "spatial"):
            raise _refuse(f"the package {plugin.getPackageName()!r}")
    for option in "expandFunctionDefinitions", "expandInitialAssignments":
        if model.getNumFunctionDefinitions() + model.getNumInitialAssignments():
            properties = libsbml.ConversionProperties()
            properties.addOption(option, True)
            document.convert(properties)
    model = document.getModel()
    rules = model.getListOfRules()
    features = {
        "an initial assignment that cannot be evaluated": model.getNumInitialAssignments(),
        "a constraint": model.getNumConstraints(),
        "a rate rule": any(rule.isRate() for rule in rules),
        "an algebraic rule": any(rule.isAlgebraic() for rule in rules),
        "a compartment of changing size": any(
            model.getCompartment(rule.getVariable()) for rule in rules
        ),
        "a conversion factor": any(
            each.isSetConversionFactor() for each in [model, *model.getListOfSpecies()]
        ),
    }
    for feature in filter(features.get, features):
        raise _refuse(feature)
    return document


def read_sbml(path: str | os.PathLike) -> tuple[Model, dict[str, float]]:
    """A Gillespie model and its parameter values.

    Every SBML species is observed exactly, as an amount, so `paths.observations` also holds the
    constant ones and those set by rules, which are not states.
    """
    libsbml = optional("libsbml", "sbml", "Reading SBML")
    document = _open(libsbml, path)
    source = document.getModel()
    translator = _Translator(libsbml, source)
    species = list(source.getListOfSpecies())
    initial = {
        _safe(s.getId()): translator.amount(s) for s in species if s.getId() in translator.changing
    }
    values = {_safe(name): value for name, value in translator.values.items()}
    try:
        lines = [translator.reaction(each) for each in source.getListOfReactions()]
        start = values | initial | {"t": 0.0}
        lines += [
            translator.event(k, each, start) for k, each in enumerate(source.getListOfEvents())
        ]
        shown = {
            s.getId(): parse(f"{translator.symbol(s.getId(), {})} * {translator.volume(s)!r}")
            for s in species
        }
    except RecursionError:
        raise _refuse(
            "rules that refer to each other in a circle, or a formula nested too deeply"
        ) from None
    for name in (name for name, formula in shown.items() if "t" in names(formula)):
        raise _refuse(f"a rule that makes the species {name!r} a function of time")

    def observe(x: Any, p: Any) -> dict[str, Any]:
        return {
            name: x[_safe(name)]
            if _safe(name) in initial
            else evaluate(formula, {k: x[k] if k in initial else p[k] for k in names(formula)})
            for name, formula in shown.items()
        }

    model = Model(Gillespie(Network(re.sub(r"\n+", "\n", "\n".join(lines)))), initial, observe)
    return model, {name: values[name] for name in model.parameters}
