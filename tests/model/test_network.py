import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop.model.calculus import derivative
from jaxpop.model.expression import evaluate, parse


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("N -> 0 @ mu", r"line 2.*ignores N.*'@ mu \* N'"),
        ("2 P -> Q @ k", r"k \* P \* \(P - 1\)"),
        ("N + C -> C @ a + b * N", r"\(a \+ b \* N\) \* C"),
        ("N -> 0", "rate is missing"),
        ("N => 0 @ N", "needs one '->'"),
        ("A <-> B @ A", "one way"),
        ("1.5 N -> 0 @ N", "as a species"),
        ("N -> 0 @ 2 N", r"Write \* to multiply"),
        ("N -> 0 @ (N", "closing bracket"),
        ("N -> 0 @ expp(N)", "Did you mean 'exp'"),
        ("t -> 0 @ t", "reserved"),
        ("first: N -> 0 @ N", "is taken"),
        ("when N > 3", "write an intervention"),
        ("N -> 0 @ N * (t == 2)", "instead of =="),
        ("N -> 0 @ N * __import__('os')", "not a function"),
        ("N -> 0 @ N.real", "where an operator"),
        ("N -> 0 @ " + "(" * 5000 + "N" + ")" * 5000, "operations deep"),
        ("N -> 0 @ " + "+".join(["N"] * 5000), "operations deep"),
    ],
    ids=lambda text: text[:25],
)
def test_bad_reactions_are_refused_with_the_fix(line, message):
    with pytest.raises(jp.JaxpopError, match=message):
        jp.Network(f"first: 0 -> N @ 1\n{line}")


def test_a_network_knows_its_names():
    network = jp.Network("""
        # a comment
        birth: N -> 2N + C @ lambda * N * (t0 <= t < 2 * tau)
        spray: when N > limit then N = min(N, 5), sprays = sprays + 1
    """)
    assert network.species == ("N", "C", "sprays")
    assert network.parameters == ("lambda", "t0", "tau", "limit")
    np.testing.assert_array_equal(network.changes, [[1], [1], [0]])


def extend(children):
    pairs = st.tuples(children, st.sampled_from(["+", "-", "*", " * -", "/ (1 + y) *"]), children)
    wrapped = st.tuples(
        st.sampled_from(["({})", "-{}", "sin({})", "({})**2", "tanh({})"]), children
    )
    return pairs.map(" ".join) | wrapped.map(lambda both: both[0].format(both[1]))


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.recursive(st.sampled_from(["x", "y", "2", "0.5", "1e-1"]), extend, max_leaves=8))
@pytest.mark.slow
def test_expressions_and_derivatives_agree_with_python(text):
    def python(x):
        return eval(text, {"sin": math.sin, "tanh": math.tanh, "x": x, "y": 1.3})

    values, slope = {"x": 0.7, "y": 1.3}, (python(0.7 + 1e-6) - python(0.7 - 1e-6)) / 2e-6
    assert evaluate(parse(text), values) == pytest.approx(python(0.7), rel=1e-4, abs=1e-4)
    assert evaluate(derivative(parse(text), "x"), values) == pytest.approx(
        slope, rel=1e-3, abs=1e-3
    )


PIECES = [
    "N",
    "C",
    "t",
    "2",
    "0",
    "->",
    "@",
    "+",
    "*",
    "(",
    ")",
    "=",
    ">",
    ",",
    ":",
    "when ",
    " then ",
    "\n",
    " ",
    "^",
    "exp",
    "²",
    ".",
]


@settings(derandomize=True, deadline=None, max_examples=600, database=None)
@given(
    st.sampled_from(["", "N -> 0 @ N", "0 -> N @ 1\nwhen "]),
    st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=20),
)
@pytest.mark.slow
def test_any_text_is_a_network_or_a_clear_refusal(opening, text):
    try:
        network = jp.Network(opening + text)
    except jp.JaxpopError as error:
        assert len(str(error)) > 30
    else:
        assert jp.Network(network.text).species == network.species
