import dataclasses

import numpy as np
import pytest
from cases import ARRIVALS, DATA, PRIORS

from jaxpop.core import deadline
from jaxpop.core.deadline import StoppedError
from jaxpop.inference.checkpoints import flatten, unflatten
from jaxpop.inference.job import Job
from jaxpop.inference.runner import LoopState, Runner


@dataclasses.dataclass(frozen=True)
class Tally(LoopState):
    total_drawn: float = 0.0
    table: object = None


@pytest.fixture
def job(key, clock):
    """Its runners' clocks are moved only by their steps, a second for each."""
    return Job("test", key, ARRIVALS, PRIORS, DATA, {})


@pytest.fixture
def count(clock):
    def count(runner, total=99, start=0.0, **fields):
        def step(stream, state):
            clock.seconds += 1
            drawn = state.total_drawn + stream.numpy().random()
            return state.replace(done=state.done + 1, total_drawn=drawn)

        return runner.repeat("counting", lambda _: Tally(start, total=total, **fields), step)

    return count


def test_a_loop_stops_short_of_the_limit_and_leaves_time_for_checks(job, count, clock):
    with Runner.open(job, time_limit=50) as runner:
        assert count(runner).done == 47
        with runner.checking():
            assert count(runner).done == 3
        clock.seconds += 1
        with pytest.raises(StoppedError):
            count(runner)
    assert "50 s passed while counting, which alone would need roughly 50 s more" in str(
        runner.why_it_stopped
    )


def test_a_step_that_meets_the_deadline_is_dropped(job, clock):
    def step(stream, state):
        clock.seconds += 4
        deadline.require_time()
        return state.replace(done=state.done + 1)

    with Runner.open(job, time_limit=10) as runner:
        assert runner.repeat("", lambda _: Tally(total=99), step).done == 2


def test_a_slow_step_is_not_begun_where_it_would_take_the_time_of_the_checks(job, clock):
    def step(stream, state):
        clock.seconds += 3 if state.done else 11  # the first compiles
        return state.replace(done=state.done + 1)

    with Runner.open(job, time_limit=20) as runner:
        assert runner.repeat("", lambda _: Tally(total=99), step).done == 3
        with runner.checking():
            assert deadline.seconds_left() == 3


def test_a_loop_that_cannot_become_useful_in_time_is_given_up(job, count):
    with Runner.open(job, time_limit=10) as runner:
        assert count(runner, useful_from=50).done == 1
        assert count(runner, useful_from=5).done == 7


def test_a_loop_that_carries_on_drops_the_later_ones_that_rested_on_it(job, count, tmp_path):
    def run(time_limit, checkpoint):
        with Runner.open(job, checkpoint=checkpoint, time_limit=time_limit) as runner:
            first = count(runner, total=20)
            with deadline.until(np.inf):
                return count(runner, total=3, start=first.total_drawn).total_drawn, runner.elapsed

    unbroken, _ = run(np.inf, None)
    assert run(5, tmp_path / "run.npz")[0] != unbroken
    assert run(np.inf, tmp_path / "run.npz") == (unbroken, 16 + 3)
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
