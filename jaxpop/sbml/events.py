"""SBML's events as a Network's interventions, which differ from them in three ways.

An intervention computes its values when it fires, always fires once it is set off, and fires at the
start if a threshold is already crossed. An event chooses each of these.
"""

from typing import Any, NamedTuple

from jaxpop.model.calculus import multiply
from jaxpop.model.expression import BEFORE, TIME, Expression, call, names, unparse
from jaxpop.sbml.document import refusal
from jaxpop.sbml.symbols import Symbols, with_math


class EventLines(NamedTuple):
    lines: list[str]
    records: dict[str, float]  # the further states that they need, and their starts


def live_events(model: Any) -> list[Any]:
    """Return the events, those that have a trigger, and something to do."""
    return [
        event
        for event in model.getListOfEvents()
        if event.isSetTrigger()
        and event.getTrigger().isSetMath()
        and with_math(event.getListOfEventAssignments())
    ]


def _action(symbols: Symbols, event: Any, action: Any, trigger: Expression) -> str:
    target, value = action.getVariable(), symbols.formula(action.getMath())
    if species := symbols.model.getSpecies(target):
        value = multiply(value, symbols.volume(species))
    elif not symbols.model.getParameter(target):
        raise refusal(f"an event that assigns to {target!r}, which is no species or parameter")
    if event.getUseValuesFromTriggerTime() and not symbols.is_constant(value):
        value = call(BEFORE, value)
    if not event.getTrigger().getPersistent():
        value = call("where", trigger, value, symbols.name(target))
    return f"{symbols.name(target)} = {unparse(value)}"


def event_lines(symbols: Symbols, number: int, event: Any) -> EventLines:
    label, trigger = event.getId() or f"event {number}", event.getTrigger()
    if event.isSetDelay() or event.isSetPriority():
        raise refusal(f"a delay or priority on the event {label!r}")
    condition = symbols.formula(trigger.getMath())
    actions = ", ".join(
        _action(symbols, event, each, condition)
        for each in with_math(event.getListOfEventAssignments())
    )
    at_start = symbols.formula(trigger.getMath(), at_start=True)
    may_hold = bool(names(at_start) or symbols.number(at_start))
    # With initialValue true, a trigger that holds at the start must first turn false.
    may_be_silent = may_hold and trigger.getInitialValue()
    moving = {name for name in names(condition) if not symbols.is_constant(name)}
    lines, records = [], {}
    if may_hold and moving == {TIME}:  # for these, a Network looks at the moment before the start
        earlier = at_start if may_be_silent else 0.0
        condition = call("where", call("<", TIME, 0.0), earlier, condition)
    elif may_be_silent and not moving:
        condition = 0.0
    elif may_be_silent:
        ready = f"{label.replace(' ', '_')}_ready"
        while symbols.model.getElementBySId(ready):
            ready += "_"
        records[ready] = 0.0
        lines.append(
            f"{label} readied: when {unparse(call('==', condition, 0.0))} then {ready} = 1"
        )
        condition = call("and", condition, call(">", ready, 0.5))
    return EventLines([*lines, f"{label}: when {unparse(condition)} then {actions}"], records)
