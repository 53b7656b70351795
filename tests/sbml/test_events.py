"""The expected values follow the meaning that SBML Level 3 gives to each attribute of an event."""

import pytest
from sbml_files import read

import jaxpop as jp

AT_1 = "time >= 1"
CASES = {
    "one sets off an earlier one": ([("A > 5", {"B": "9"}), (AT_1, {"A": "10"})], (10, 9)),
    "two at once swap": ([(AT_1, {"A": "B"}), (AT_1, {"B": "A"})], (2, 1)),
    "values from when it fires": (
        [(AT_1, {"A": "5"}), (AT_1, {"B": "A"}, "useValuesFromTriggerTime")],
        (5, 5),
    ),
    "persistent": ([(AT_1, {"A": "9"}), ("A > 5", {"A": "0"}), ("A > 5", {"B": "7"})], (0, 7)),
    "not persistent": (
        [(AT_1, {"A": "9"}), ("A > 5", {"A": "0"}), ("A > 5", {"B": "7"}, "persistent")],
        (0, 2),
    ),
    "holds at the start": (
        [(trigger, {"A": "7"}) for trigger in ("B > dose", "dose > 0", "time >= 0", "time < dose")],
        (1, 2),
    ),
    "fires at the start": (
        [
            (trigger, {"A": "A + 1"}, "initialValue", "useValuesFromTriggerTime")
            for trigger in ("B > dose", "dose > 0", "time >= 0", "time < dose")
        ],
        (5, 2),
    ),
    "holds at the start, and again later": (
        [("B > dose", {"A": "A + 1"}), (AT_1, {"B": "0"}), ("time >= 2", {"B": "3"})],
        (2, 3),
    ),
    "sets a parameter": ([(AT_1, {"dose": "2.5"}), ("time >= 2", {"A": "4 * dose"})], (10, 2)),
    "no trigger, or nothing to do": ([(None, {"A": "7"}), (AT_1, {})], (1, 2)),
}


@pytest.mark.parametrize("process", [jp.Gillespie, jp.ODE])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.sweep(4)
@pytest.mark.slow
def test_events(key, tmp_path, case, process):
    events, expected = CASES[case]
    model, params = read(tmp_path, {"A": 1, "B": 2}, (), {"dose": 1}, events, process=process)
    seen = jp.simulate(key, model, params, [3.0]).observations
    assert (seen["A"].item(), seen["B"].item()) == expected


def test_whether_a_trigger_holds_at_the_start_follows_the_parameters(key, tmp_path):
    events = [("A > limit", {"B": "1"})]
    model, _ = read(tmp_path, {"A": 5, "B": 0}, [("", "A", "10")], {"limit": 9}, events)
    for limit, fired in (9, 1), (3, 0):
        assert (
            jp.simulate(key, model, {"limit": limit}, [5.0], 9).observations["B"] == fired
        ).all()
