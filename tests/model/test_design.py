import numpy as np
import pytest
from cases import UNITS

import jaxpop as jp
from jaxpop.model.design import Design


def test_terms_levels_and_slopes():
    design = Design.build("water * Block + Dose", UNITS, {"Water": "LOW"})
    assert design.terms == (
        "Intercept",
        "Water[high]",
        "Block[2]",
        "Block[10]",
        "Dose",
        "Water[high]:Block[2]",
        "Water[high]:Block[10]",
    )
    np.testing.assert_allclose(
        design.matrix(UNITS, 8)[5], [1, 0, 1, 6.25 - UNITS["Dose"].mean(), 0, 1]
    )
    assert Design.build("num(Block)", UNITS, {}).terms == ("Intercept", "Block")
    assert (
        len(Design.build("Water:Block", UNITS, {}).terms)
        == len(Design.build("Block/Water", UNITS, {}).terms)
        == 6
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Water + C(Dose)", r"cannot identify 'Dose\[12.25\]'"),
        ("Watr", "Did you mean 'Water'"),
        ("Water - 1", "intercept"),
        ("Water + * Block", "Cannot read"),
        ("__import__('os').system('exit 3')", "Cannot read"),
        ("{1 / 0}", "Cannot read"),
        ("np.log(Dose)", "column of its own"),
        ("`1 / 0`", "no unit column"),
        ("(((Water + Block + Dose)**9)**9)**99", "Cannot read"),
    ],
)
def test_bad_formulas_are_refused_and_never_run(formula, message):
    with pytest.raises(jp.JaxpopError, match=message):
        Design.build(formula, UNITS, {})
