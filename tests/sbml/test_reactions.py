import libsbml
import numpy as np
import pytest
from oracles import assert_follows
from sbml_files import define, initial_assignment, math, read, rule
from scipy import stats

import jaxpop as jp


@pytest.mark.parametrize("level", [(2, 4), (3, 2)])
@pytest.mark.parametrize("law", ["3 * k * A - k * B", "room * (k * (3 * A - B)) / 2", "net(A, B)"])
def test_a_reversible_reaction_keeps_the_noise_of_both_directions(key, tmp_path, level, law):
    model, params = read(
        tmp_path, {"A": 100, "B": 0}, [("A", "B", law)], {"k": 1}, level=level, reversible=True,
        edit=lambda model: define(model, "net", "lambda(x, y, 3 * x - y)"),
    )  # fmt: skip
    left = jp.simulate(key, model, params, [5.0], 2000).observations["A"]
    assert_follows(left, stats.binom(100, 0.25))


@pytest.mark.parametrize("law", ["k * A * (A - 1) / 2", "(k - 0.5) * A / (1 + B)"])
def test_a_rate_that_runs_one_way_is_read_despite_the_flag(tmp_path, law):
    reactions = [("A A", "B", law)]
    model, _ = read(tmp_path, {"A": 9, "B": 0}, reactions, {"k": 1}, level=(2, 4), reversible=True)
    assert len(model.process.network.reactions) == 1


@pytest.mark.parametrize("reaction", [("A", "A A", "A * (1 - A / 50)"), ("", "A", "tanh(50 - A)")])
def test_a_net_rate_that_cannot_be_parted_needs_an_ode(key, tmp_path, reaction):
    file = {"species": {"A": 50}, "reactions": [reaction], "level": (2, 4), "reversible": True}
    with pytest.raises(jp.JaxpopError, match="only a net rate.*'r0'.*process=jp.ODE"):
        read(tmp_path, **file)
    model, params = read(tmp_path, **file, process=jp.ODE)
    np.testing.assert_allclose(jp.simulate(key, model, params, [1.0]).states["A"], 50)


def litter(assign, formula):
    def edit(model):
        product = model.getReaction(0).getProduct(0)
        product.setId("litter"), product.setConstant(False)
        assign(model, "litter", formula)

    return {"edit": edit}


def by_level_2_math(node):
    def edit(model):
        model.getReaction(0).getProduct(0).createStoichiometryMath().setMath(node)

    return {"edit": edit, "level": (2, 4)}


def fraction(top, bottom):
    node = libsbml.ASTNode(libsbml.AST_RATIONAL)
    node.setValue(top, bottom)
    return node


BIRTHS = {"A": 0}, [("", "A", "k")], {"k": 4, "size": 2}


@pytest.mark.parametrize(
    "file",
    [
        litter(rule, "4"),
        litter(initial_assignment, "2 * size"),
        by_level_2_math(fraction(8, 2)),
        by_level_2_math(math("2 + 2")),
    ],
)
def test_a_stoichiometry_may_be_a_formula(tmp_path, file):
    assert read(tmp_path, *BIRTHS, **file)[0].process.network.text == "r0: 0 -> 4 A @ k"


@pytest.mark.parametrize(
    ("file", "message"),
    [
        (by_level_2_math(fraction(3, 2)), "fractional"),
        (litter(rule, "1 + A"), "variable"),
        (litter(rule, "1 + time"), "variable"),
        (litter(rule, "k"), "follows 'k'"),
        ({"edit": lambda model: model.getReaction(0).getProduct(0).unsetStoichiometry()}, "unset"),
    ],
)
def test_a_stoichiometry_must_be_one_whole_number(tmp_path, file, message):
    with pytest.raises(jp.JaxpopError, match=message):
        read(tmp_path, *BIRTHS, **file)
