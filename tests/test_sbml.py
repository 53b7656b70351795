import libsbml
import numpy as np
import pytest
from oracles import assert_follows
from scipy import stats

import jaxpop as jp


def write(path, rate="k * X * room", change=lambda model: None):
    """Decay of a concentration in a compartment of size 2."""
    document = libsbml.SBMLDocument(3, 1)
    model = document.createModel()
    room = model.createCompartment()
    species = model.createSpecies()
    parameter = model.createParameter()
    room.setId("room"), room.setSize(2), room.setConstant(True)
    species.setId("X"), species.setCompartment("room"), species.setInitialConcentration(50)
    (
        species.setHasOnlySubstanceUnits(False),
        species.setBoundaryCondition(False),
        species.setConstant(False),
    )
    parameter.setId("k"), parameter.setValue(0.5), parameter.setConstant(False)
    reaction = model.createReaction()
    reaction.setId("decay"), reaction.setReversible(False), reaction.setFast(False)
    taken = reaction.createReactant()
    taken.setSpecies("X"), taken.setStoichiometry(1), taken.setConstant(True)
    reaction.createKineticLaw().setMath(libsbml.parseL3Formula(rate))
    change(model)
    libsbml.writeSBMLToFile(document, str(path))
    return path


def test_concentrations_functions_and_piecewise_rates(key, tmp_path):
    def define(model):
        function = model.createFunctionDefinition()
        function.setId("twice"), function.setMath(libsbml.parseL3Formula("lambda(x, sqrt(4) * x)"))

    model, params = jp.read_sbml(
        write(tmp_path / "m.xml", "piecewise(k * twice(X), time < 1, 0)", define)
    )
    assert params == {"k": 0.5}
    assert_follows(
        jp.simulate(key, model, params, [3.0], 5000).observations["X"],
        stats.binom(100, np.exp(-0.5)),
    )


def add_rate_rule(model):
    rule = model.createRateRule()
    rule.setVariable("k"), rule.setMath(libsbml.parseL3Formula("1"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"change": add_rate_rule}, "a rate rule"),
        ({"rate": "delay(X, 1)"}, "the function 'delay'"),
        ({"rate": "X * unknown"}, "'unknown'"),
        (
            {"change": lambda model: model.getReaction(0).setFast(True)},
            "fast or reversible reaction 'decay'",
        ),
        (
            {"change": lambda model: model.getReaction(0).getReactant(0).setStoichiometry(0.5)},
            "fractional",
        ),
    ],
)
def test_what_cannot_be_represented_is_refused_by_name(tmp_path, options, message):
    with pytest.raises(jp.JaxpopError, match=message):
        jp.read_sbml(write(tmp_path / "m.xml", **options))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(jp.JaxpopError, match="absent.xml"):
        jp.read_sbml(tmp_path / "absent.xml")
