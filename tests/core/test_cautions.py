"""A warning is a code with its figures, and becomes words only when it is shown."""

import re
import string

import numpy as np
import pytest
from cases import DATA

import jaxpop as jp
from jaxpop.core.cautions import command_line_wording, warn, withheld_warnings
from jaxpop.core.codes import Code
from jaxpop.results.warnings import Warnings

LATE = Code.TIME_PASSED(ess=np.float32(212.4), wanted=1000)


def test_python_and_the_command_line_each_name_their_own_remedy():
    assert "212 effective draws" in str(LATE) and "Raise time_limit." in str(LATE)
    with command_line_wording():
        assert "Raise --time-limit." in str(LATE)


def test_every_code_has_words_for_both_readers_and_no_flag_for_python():
    for code in Code:
        names = {name for _, name, _, _ in string.Formatter().parse(code.text) if name}
        caution = code(**dict.fromkeys(names, 1))
        assert not re.search(r"--\w|<.*\|.*>", str(caution)), code
        with command_line_wording():
            assert not re.search(r"<.*\|.*>", str(caution)), code


def test_withheld_warnings_are_gathered_as_codes():
    with withheld_warnings() as gathered:
        warn(LATE)
    assert gathered == [LATE]
    with pytest.warns(jp.JaxpopWarning, match="212 effective") as raised:
        warn(LATE)
    assert raised[0].filename == __file__


def test_a_saved_fit_is_worded_for_whoever_opens_it(tmp_path):
    draws = {"alpha": np.random.default_rng(0).normal(size=(4, 500))}
    few = Code.FEW_EFFECTIVE_DRAWS(ess=9, name="alpha", least=400, remedy=Code.MORE_ESS())
    fit = jp.Fit("given", DATA, {"alpha": None}, {}, [0], draws, warnings=Warnings([few, LATE]))
    fit.save(tmp_path / "fit.nc")
    assert jp.load(tmp_path / "fit.nc").warnings.cautions == (few, LATE)
    with command_line_wording():
        assert jp.load(tmp_path / "fit.nc").warnings["sampler"][0].endswith("Raise --ess.")


def test_words_stand_where_a_file_has_no_code_or_an_unknown_one():
    words = {"sampler": ["The run was interrupted after 3 of 10 counts."], "model": ["Odd."]}
    without_codes = Warnings.from_record(words, None)
    assert without_codes == words and without_codes.has(Code.INTERRUPTED)
    records = [{"code": "FROM_THE_FUTURE", "figures": {}}, {"code": "TIME_PASSED", "figures": {}}]
    assert Warnings.from_record(words, records) == words
