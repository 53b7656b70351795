import dataclasses

import numpy as np
import pytest
from cases import ARRIVALS, DATA, PRIORS

from jaxpop.inference.checkpoints import flatten, unflatten
from jaxpop.inference.job import Job
from jaxpop.inference.runner import LoopState, Runner, StoppedError


@dataclasses.dataclass(frozen=True)
class Tally(LoopState):
    total_drawn: float = 0.0
    table: object = None


@pytest.fixture
def job(key, monkeypatch):
    """Its runners' clocks are moved only by their steps, a second for each."""
    monkeypatch.setattr(Runner, "elapsed", 0)
    return Job("test", key, ARRIVALS, PRIORS, DATA, {})


def count(runner, patient_until=0, total=99, start=0.0, **fields):
    def step(stream, state):
        runner.elapsed += 1
        drawn = state.total_drawn + stream.numpy().random()
        return state.replace(done=state.done + 1, total_drawn=drawn)

    return runner.repeat("", lambda _: Tally(start, total=total, **fields), step, patient_until)


def test_a_loop_stops_at_the_limit_unless_it_is_needed(job):
    with Runner.open(job) as runner:
        runner.time_limit = 10
        assert count(runner).done == 11
        with pytest.raises(StoppedError):
            count(runner)
        assert count(runner, patient_until=4).done == 4
        with runner.in_overtime():
            assert count(runner).done == 99


def test_a_loop_that_cannot_become_useful_in_time_is_given_up(job):
    with Runner.open(job) as runner:
        runner.time_limit = 10
        assert count(runner, useful_from=50).done == 1
        assert count(runner, useful_from=5).done == 10


def test_a_loop_that_carries_on_drops_the_later_ones_that_rested_on_it(job, tmp_path):
    def run(time_limit, checkpoint):
        with Runner.open(job, checkpoint=checkpoint) as runner:
            runner.time_limit = time_limit
            first = count(runner, total=20)
            with runner.in_overtime():
                return count(runner, total=3, start=first.total_drawn).total_drawn, runner.elapsed

    unbroken, _ = run(np.inf, None)
    assert run(5, tmp_path / "run.npz")[0] != unbroken
    assert run(np.inf, tmp_path / "run.npz") == (unbroken, 14 + 3)
    assert run(np.inf, tmp_path / "run.npz") == (unbroken, 0)


def test_a_state_comes_back_with_its_types_and_a_file_can_name_no_other():
    table = {"a/b": (np.float32(0.1), 0.1, None, np.eye(2, dtype=bool)), "empty": {}}
    arrays = flatten(Tally(-np.inf, table))
    state = unflatten(arrays)
    assert type(state) is Tally and state.total_drawn == -np.inf
    np.testing.assert_equal(state.table, table)
    assert [type(each) for each in state.table["a/b"][:2]] == [np.float32, float]
    with pytest.raises(KeyError):
        unflatten({"layout": np.array('{"record": "subprocess.Popen", "fields": {"dict": {}}}')})
