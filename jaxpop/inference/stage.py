"""What a stage is, and the verdicts that it can end with.

To add a stage, write a frozen dataclass under `Stage` in a file of its own, and name it in a route
or a fallback of `routes.py`.
"""

import abc
import enum
from typing import ClassVar, Generic, TypeVar

from jaxpop.inference.facts import Facts
from jaxpop.inference.runner import Runner
from jaxpop.inference.settings import Settings

Known = TypeVar("Known")


class Verdict(enum.Enum):
    """How a stage ended. After the first two the plan goes on, and after the rest it falls back."""

    DONE = "the stage did its work"
    UNFINISHED = "the stage was stopped, but has something to show"
    SETTLED = "nothing is left to do"
    STOPPED = "time runs out"
    APPROXIMATION_FAILED = "no point is possible by the approximation"
    OUT_OF_REACH = "no exact likelihood is in reach"
    TOO_LARGE = "the exact likelihood outgrows its limit on states"
    TOO_COARSE = "the draws show that the solver must be finer"
    BOX_TOO_SMALL = "the weighted draws reach past the box of states"
    FAR = "the approximation proves far off"
    FAR_AND_COSTLY = "it proves far off, and a second search would cost too much"
    COSTLY = "weights for all the units together would cost too much"
    UNRELIABLE = "a few draws hold too much of the weight"
    TOO_FEW = "the weights leave too few effective draws"
    UNEVEN = "the weights of the chains' draws are too uneven"
    WILL_MOVE = "the correction will move the answer far from where it was measured"
    HAS_MOVED = "the exact answer lies away from where the gap was measured"
    TOO_ROUGH = "the gap is too large or too rough to learn"

    @property
    def goes_on(self) -> bool:
        return self in (Verdict.DONE, Verdict.UNFINISHED)

    @classmethod
    def of_a_loop(cls, is_finished: bool) -> "Verdict":
        return cls.DONE if is_finished else cls.UNFINISHED


class Stage(abc.ABC, Generic[Known]):
    """One step of a plan. Its fields are plain data, and it holds no state of its own."""

    #: Whether it only checks a result, and so may use the last of the time.
    is_a_check: ClassVar[bool] = False
    #: Whether the plan has something to show once it is done.
    gives_an_answer: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def summary(self) -> str:
        """Say what it does, as an order with no full stop."""

    @abc.abstractmethod
    def run(self, runner: Runner, known: Known) -> tuple[Known, Verdict]:
        """Return what is known after this stage, and its verdict."""

    def applies(self, facts: Facts) -> bool:
        """Say whether a plan that names this stage should keep it."""
        return True

    def work(self, facts: Facts, settings: Settings) -> float:
        """Guess its work by the cost model, for a plan to show. Zero stands for next to none."""
        return 0.0
