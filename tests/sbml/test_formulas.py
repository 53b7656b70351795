import jax
import libsbml
import numpy as np
import pytest
from oracles import assert_follows
from sbml_files import define, initial_assignment, math, read, rule
from scipy import stats

import jaxpop as jp
from jaxpop.model.expression import evaluate

DECAY = {"X": 100}, [("X", "", "k * X")], {"k": 0.5}


@pytest.mark.slow
def test_concentrations_functions_and_piecewise_rates(key, tmp_path):
    def edit(model):
        define(model, "twice", "lambda(x, sqrt(4) * x)")
        species = model.getSpecies("X")
        species.setHasOnlySubstanceUnits(False), species.setInitialConcentration(50)

    law = "piecewise(k * twice(X), time < 1)"
    model, params = read(tmp_path, {"X": 0}, [("X", "", law)], {"k": 0.5}, edit=edit)
    assert params == {"k": 0.5}
    left = jp.simulate(key, model, params, [3.0], 5000).observations["X"]
    assert_follows(left, stats.binom(100, np.exp(-0.5)))


A, B = 2.5, -7.0
FORMULAS = {
    "min(a, 3, b) + max(a, b)": B + A,
    "avogadro / 1e23": 6.02214179,
    "min(infinity, a) + max(-infinity, b)": A + B,
    "a - (b - 1) - -a / (b / 2) ^ 2": A - (B - 1) + A / (B / 2) ** 2,
    "(a ^ 2) ^ 3 + 2 ^ (a ^ 2) + (-2) ^ 2": A**6 + 2 ** (A**2) + 4,
    "piecewise(1, b > a, 2, lt(b, 0, a), 3) + piecewise(5, lt(b, a, 0))": 2,
    "xor(a > 0, b < 0, true) + 2 * implies(a < 0, false) + 4 * !(a > 0)": 3,
    "quotient(b, 2) + rem(b, 2) / 10": -3.1,
    "tan(a) + sinh(a) + sech(b) + cot(b)": np.tan(A) + np.sinh(A) + 1 / np.cosh(B) + 1 / np.tan(B),
    "log(2, a) + log10(a) + root(3, a) + pi": np.log2(A) + np.log10(A) + A ** (1 / 3) + np.pi,
    "less(b, a)": B - A,  # whose arguments are called a and b too
    "t * t_": 6,
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_formulas_keep_their_values(tmp_path, formula):
    def edit(model):
        define(model, "less", "lambda(a, b, a - b)")

    given = {"a": A, "b": B, "t": 2, "t_": 3}
    model, params = read(tmp_path, {"X": 0}, [("", "X", formula)], given, edit=edit)
    with jax.enable_x64(True):
        network = model.process.network
        value = evaluate(network.reactions[0].rate, network.scope(params, 0.0, 0.0))
    assert float(value) == pytest.approx(FORMULAS[formula])


@pytest.mark.slow
def test_initial_assignments_follow_the_parameters(key, tmp_path):
    def edit(model):
        initial_assignment(model, "inflow", "10 * k + X / 100")
        initial_assignment(model, "X", "density * room")
        initial_assignment(model, "room", "2 * width")

    given = {"k": 1, "inflow": 0, "density": 10, "width": 5}
    reactions = [("X", "", "k * X"), ("", "X", "inflow")]
    model, params = read(tmp_path, {"X": 0}, reactions, given, edit=edit, process=jp.ODE)
    assert params == {"k": 1, "density": 10, "width": 5}
    path = jp.simulate(key, model, params | {"k": 2, "width": 20}, [0, 30]).observations["X"]
    np.testing.assert_allclose(path[0], [400, (20 + 4) / 2], rtol=1e-4)


@pytest.mark.slow
def test_a_smooth_rate_runs_exactly(key, tmp_path):
    model, params = read(tmp_path, {"X": 0}, [("", "X", "1 + sin(time)")])
    made = jp.simulate(key, model, params, [3.0], 2000).observations["X"]
    assert_follows(made, stats.poisson(4 - np.cos(3)))


def add_rate_rule(model):
    made = model.createRateRule()
    made.setVariable("k"), made.setMath(math("1"))


def with_law(formula):
    return lambda model: model.getReaction(0).getKineticLaw().setMath(math(formula))


def double_forty_times(model):
    define(model, "square", "lambda(x, x * x)")
    with_law("square(" * 40 + "X" + ")" * 40)(model)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (add_rate_rule, "a rate rule"),
        (with_law("delay(X, 1)"), "the function 'delay'"),
        (with_law("X * unknown"), "'unknown'"),
        (with_law("X * notanumber"), "'notanumber'"),
        (lambda model: model.getParameter("k").unsetValue(), "'k', with no value"),
        (lambda model: rule(model, "k", "2 * k"), "in a circle"),
        (lambda model: rule(model, "X", "2"), "both a rule and a reaction"),
        (lambda model: model.getReaction(0).setFast(True), "fast reaction 'r0'"),
        (lambda model: model.getSpecies("X").setInitialAmount(0.2), "whole number.*process=jp.ODE"),
        (double_forty_times, "too long"),
    ],
)
def test_what_cannot_be_represented_is_refused_by_name(tmp_path, edit, message):
    with pytest.raises(jp.JaxpopError, match=message):
        read(tmp_path, *DECAY, level=(3, 1), edit=edit)


def test_level_1_is_read(tmp_path):
    read(tmp_path, *DECAY, level=(2, 4), edit=lambda model: model.getCompartment(0).setSize(1))
    document = libsbml.readSBMLFromFile(str(tmp_path / "model.xml"))
    assert document.setLevelAndVersion(1, 2, False)
    libsbml.writeSBMLToFile(document, str(tmp_path / "old.xml"))
    assert jp.read_sbml(tmp_path / "old.xml")[0].process.network.text == "r0: 1 X -> 0 @ k * X"


def test_a_missing_file_or_a_wrong_process_is_named(tmp_path):
    with pytest.raises(jp.JaxpopError, match="absent.xml"):
        jp.read_sbml(tmp_path / "absent.xml")
    with pytest.raises(jp.JaxpopError, match="such as jp.ODE"):
        read(tmp_path, *DECAY, process="ode")
