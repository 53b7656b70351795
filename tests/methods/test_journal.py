import numpy as np
import pytest
from cases import ARRIVALS, DATA, PRIORS

from jaxpop.methods.driver import Job
from jaxpop.methods.journal import Journal, StoppedError


@pytest.fixture
def journal(key, monkeypatch):
    """One whose clock is moved only by its steps, a second for each."""
    monkeypatch.setattr(Journal, "elapsed", 0)
    with Journal.open(Job("test", key, ARRIVALS, PRIORS, DATA, {}), False, None) as opened:
        opened.time_limit = 10
        yield opened


def count(journal, name, patient_until=0, **more):
    def step(_, state):
        journal.elapsed += 1
        return state | {"done": state["done"] + 1}

    return journal.repeat(name, "", lambda _: {"done": 0, "total": 99, **more}, step, patient_until)


def test_a_stage_stops_at_the_limit_and_carries_on_under_a_later_one(journal):
    assert count(journal, "first")["done"] == 11
    with pytest.raises(StoppedError):
        count(journal, "second")
    assert count(journal, "needed", patient_until=4)["done"] == 4
    with journal.limited_to(np.inf):
        assert count(journal, "first")["done"] == 99
    assert journal.elapsed == 103


def test_a_stage_that_cannot_become_useful_in_time_is_given_up(journal):
    assert count(journal, "hopeless", **{"useless until": 50})["done"] == 1
    assert count(journal, "useful soon", **{"useless until": 5})["done"] == 10
