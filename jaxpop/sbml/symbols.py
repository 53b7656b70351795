"""What each of a model's identifiers stands for, as an Expression of states, parameters and time.

Rules, initial assignments and function definitions are written out wherever they are used, so
they follow whatever values the user gives the parameters.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax

from jaxpop.model.calculus import multiply
from jaxpop.model.expression import RESERVED, TIME, Expression, call, evaluate, names, walk
from jaxpop.sbml.document import refusal
from jaxpop.sbml.mathml import BUILDERS

_MOST_NODES = 20_000  # definitions that each use the last twice would otherwise never be done
_GIVE_A_VALUE = "Give it a value in the file."


def with_math(parts: Any) -> list[Any]:
    """Return the parts that have a formula.

    From Level 3 Version 2, a part may lack its formula, and then has no effect.
    """
    return [each for each in parts if each.isSetMath()]


def _known(value: float, identifier: str) -> float:
    if math.isnan(value):
        raise refusal(f"a formula that uses {identifier!r}, with no value", _GIVE_A_VALUE)
    return float(value)


def _declared_value(parameter: Any) -> float:
    return _known(parameter.getValue() if parameter.isSetValue() else math.nan, parameter.getId())


class Symbols:
    """Each method that takes `at_start` then gives a value at time 0, of parameters alone."""

    def __init__(self, libsbml: Any, model: Any) -> None:
        self.model = model
        self._kinds = {getattr(libsbml, k): k[4:] for k in dir(libsbml) if k.startswith("AST_")}
        self.rules = {r.getVariable(): r.getMath() for r in with_math(model.getListOfRules())}
        self._openings = {
            a.getSymbol(): a.getMath() for a in with_math(model.getListOfInitialAssignments())
        }
        self._references = {
            each.getId(): each
            for reaction in model.getListOfReactions()
            for each in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if each.isSetId()
        }
        #: The identifiers that reactions or events change. The reader adds them before any formula.
        self.states: set[str] = set()
        #: The file's value of each parameter met so far.
        self.values: dict[str, float] = {}

    def name(self, identifier: str) -> str:
        """Return a name for the Network, which is no reserved word and no other identifier."""
        name = identifier
        while name in RESERVED or (name != identifier and self.model.getElementBySId(name)):
            name += "_"
        return name

    def number(self, expression: Expression) -> float:
        """Evaluate a formula at the file's parameters,
        and without the noise that 0.1 * 30 leaves.
        """
        with jax.enable_x64(True):
            return float(f"{float(evaluate(expression, self.values)):.12g}")

    def is_constant(self, expression: Expression) -> bool:
        return not set(names(expression)) & {TIME, *map(self.name, self.states)}

    def formula(
        self, node: Any, at_start: bool = False, local: Mapping[str, Expression] = {}
    ) -> Expression:
        """Translate a formula.

        `local` gives the meaning of a law's own parameters, or of a function's arguments.
        """
        expression = self._written_out(node, at_start, local)
        if next(itertools.islice(walk(expression), _MOST_NODES, None), None) is not None:
            raise refusal("a formula that grows too long once its definitions are written out")
        return expression

    def _written_out(
        self, node: Any, at_start: bool, local: Mapping[str, Expression]
    ) -> Expression:
        kind, name = self._kinds.get(node.getType(), ""), node.getName()
        if node.isNumber() or kind.startswith("CONSTANT_") or kind == "NAME_AVOGADRO":
            return _known(node.getValue(), "notanumber")
        if kind == "NAME_TIME":
            return 0.0 if at_start else TIME
        if kind == "NAME":
            return local[name] if name in local else self.value(name, at_start)
        definition = self.model.getFunctionDefinition(name) if kind == "FUNCTION" else None
        if kind not in BUILDERS and not (definition and definition.getBody()):
            raise refusal(f"the function {name or kind.lower()!r}")
        children = map(node.getChild, range(node.getNumChildren()))
        parts = [self.formula(child, at_start, local) for child in children]
        arguments = range(definition.getNumArguments() if definition else 0)
        if not (len(arguments) == len(parts) if definition else node.hasCorrectNumberArguments()):
            raise refusal(f"{name or kind.lower()!r} with {len(parts)} arguments", "Correct it.")
        if not definition:
            return BUILDERS[kind](*parts)
        bound = {definition.getArgument(k).getName(): parts[k] for k in arguments}
        return self.formula(definition.getBody(), at_start, bound)

    def value(self, identifier: str, at_start: bool = False) -> Expression:
        """Return what an identifier means in a formula.

        For a species, that may be a concentration.
        """
        model = self.model
        if identifier in self.rules:
            return self.formula(self.rules[identifier], at_start)
        if species := model.getSpecies(identifier):
            amount, volume = self.amount(identifier, at_start), self.volume(species)
            return amount if volume == 1.0 else call("/", amount, volume)
        if reaction := model.getReaction(identifier):
            return self.rate(reaction, at_start)
        if identifier in self.states and not at_start:
            return self.name(identifier)
        opening = self._opening(identifier)
        if names(opening) or not model.getParameter(identifier):
            return opening
        value = opening if isinstance(opening, float) else self.number(opening)
        self.values[self.name(identifier)] = value
        return self.name(identifier)

    def _opening(self, identifier: str) -> Expression:
        """Return the value at time 0 of a parameter, a compartment or a stoichiometry."""
        if identifier in self._openings:
            return self.formula(self._openings[identifier], at_start=True)
        if compartment := self.model.getCompartment(identifier):
            # One with no size can hold only amounts, so it is never more than a factor of 1.
            return float(compartment.getSize()) if compartment.isSetSize() else 1.0
        if reference := self._references.get(identifier):
            return _known(reference.getStoichiometry(), identifier)
        parameter = self.model.getParameter(identifier)
        return _declared_value(parameter) if parameter else _known(math.nan, identifier)

    def _size(self, species: Any) -> Expression:
        size = self.value(species.getCompartment())
        if not self.is_constant(size):
            raise refusal("a compartment of changing size")
        return size

    def volume(self, species: Any) -> Expression:
        """Return what turns the species' value in a formula into an amount."""
        compartment = self.model.getCompartment(species.getCompartment())
        is_point = compartment and compartment.getSpatialDimensionsAsDouble() == 0
        return 1.0 if species.getHasOnlySubstanceUnits() or is_point else self._size(species)

    def amount(self, identifier: str, at_start: bool = False) -> Expression:
        species = self.model.getSpecies(identifier)
        if identifier in self.rules:
            return multiply(self.value(identifier, at_start), self.volume(species))
        if identifier in self.states and not at_start:
            return self.name(identifier)
        if identifier in self._openings:
            amount = multiply(self._opening(identifier), self.volume(species))
        elif species.isSetInitialAmount():
            return float(species.getInitialAmount())
        elif species.isSetInitialConcentration():
            amount = multiply(float(species.getInitialConcentration()), self._size(species))
        else:
            raise refusal(f"no initial amount for {identifier!r}", _GIVE_A_VALUE)
        return amount if names(amount) else self.number(amount)

    def rate(self, reaction: Any, at_start: bool = False) -> Expression:
        law = reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            raise refusal(f"no kinetic law for {reaction.getId()!r}")
        local = {each.getId(): _declared_value(each) for each in law.getListOfParameters()}
        return self.formula(law.getMath(), at_start, local)
