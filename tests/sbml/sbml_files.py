"""Small SBML files, written by libSBML."""

import libsbml

import jaxpop as jp

math = libsbml.parseL3Formula


def read(
    folder,
    species,
    reactions=(),
    params=None,
    events=(),
    level=(3, 2),
    reversible=False,
    edit=lambda model: None,
    **options,
):
    """Write a model and read it. A reaction is (taken, made, law), with species between spaces.

    An event is (trigger, assignments), followed by any of its attributes that are to be false.
    """
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    room = model.createCompartment()
    room.setId("room"), room.setSize(2), room.setConstant(True)
    for name, amount in ({} if reactions else {"idle": 0}).items() | species.items():
        one = model.createSpecies()
        one.setId(name), one.setCompartment("room"), one.setInitialAmount(amount)
        one.setHasOnlySubstanceUnits(True), one.setBoundaryCondition(False), one.setConstant(False)
    for name, value in (params or {}).items():
        one = model.createParameter()
        one.setId(name), one.setValue(value), one.setConstant(False)
    for number, (taken, made, law) in enumerate(reactions or [("", "idle", "0")]):
        reaction = model.createReaction()
        reaction.setId(f"r{number}"), reaction.setReversible(reversible), reaction.setFast(False)
        for side, create in (taken, reaction.createReactant), (made, reaction.createProduct):
            for name in side.split():
                one = create()
                one.setSpecies(name), one.setStoichiometry(1), one.setConstant(True)
        reaction.createKineticLaw().setMath(math(law))
    for condition, assignments, *switched_off in events:
        event = model.createEvent()
        event.setUseValuesFromTriggerTime("useValuesFromTriggerTime" not in switched_off)
        if condition:
            trigger = event.createTrigger()
            trigger.setMath(math(condition))
            trigger.setPersistent("persistent" not in switched_off)
            trigger.setInitialValue("initialValue" not in switched_off)
        for name, formula in assignments.items():
            action = event.createEventAssignment()
            action.setVariable(name), action.setMath(math(formula))
    edit(model)
    libsbml.writeSBMLToFile(document, str(folder / "model.xml"))
    return jp.read_sbml(folder / "model.xml", **options)


def rule(model, name, formula):
    made = model.createAssignmentRule()
    made.setVariable(name), made.setMath(math(formula))


def initial_assignment(model, name, formula):
    made = model.createInitialAssignment()
    made.setSymbol(name), made.setMath(math(formula))


def define(model, name, formula):
    made = model.createFunctionDefinition()
    made.setId(name), made.setMath(math(formula))
