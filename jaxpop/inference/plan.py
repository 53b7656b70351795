"""A plan as data: its stages, its table of fallbacks, and the loop that follows them."""

import collections
import contextlib
import dataclasses
import hashlib
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from jaxpop.core.codes import Code
from jaxpop.core.deadline import StoppedError
from jaxpop.core.errors import JaxpopError
from jaxpop.inference.facts import Facts, LikelihoodFacts
from jaxpop.inference.runner import Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Known, Stage, Verdict
from jaxpop.likelihoods.interface import TooLargeError
from jaxpop.model.cost import SECONDS_OF_AN_EVENT, seconds_for
from jaxpop.results.followed_plan import FollowedPlan, FollowedStage

Condition = Callable[[Facts, Settings], bool]


class Fallback(NamedTuple):
    """The stages that take the place of those still to come, after a verdict."""

    verdict: Verdict
    #: None stands for the stages that were last taken up, again from their start.
    stages: Sequence[Stage] | None
    applies: Condition = lambda facts, settings: True
    #: Whether it may be taken more than once. Its stages must then end the repetition themselves.
    repeats: bool = False


class Route(NamedTuple):
    applies: Condition
    reason: str
    stages: Sequence[Stage]
    fallbacks: Sequence[Fallback] = ()


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The stages that a fit would try, and why. Print it.

    Attributes:
        stages: in order.
        fallbacks: for each verdict on which a stage may fail, the stages that would then follow.
        reason: why these stages suit the facts.
        facts: the dimension, the units, and the likelihoods with their work.
        settings: every number that steers the stages.
    """

    stages: Sequence[Stage]
    fallbacks: Sequence[Fallback] = ()
    reason: str = ""
    facts: Facts | None = None
    settings: Settings = Settings()
    #: For each likelihood that does not take the model, the reason.
    refusals: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def choose(cls, routes: Sequence[Route], facts: Facts, settings: Settings) -> "Plan":
        """Take the first route that suits the facts. This is a pure function."""

        def kept(stages: Sequence[Stage]) -> tuple[Stage, ...]:
            return tuple(stage for stage in stages if stage.applies(facts))

        route = next(each for each in routes if each.applies(facts, settings))
        fallbacks = tuple(
            each._replace(stages=each.stages and kept(each.stages))
            for each in route.fallbacks
            if each.applies(facts, settings)
        )
        return cls(kept(route.stages), fallbacks, route.reason, facts, settings)

    def suits(self, usual: "Plan") -> bool:
        """Say whether it was made for the likelihoods for which the `usual` plan was."""

        def sorts(facts: Facts) -> tuple:
            return bool(facts.approximation), sorted((k.simulates, k.n_states) for k in facts.exact)

        return not (self.facts and usual.facts) or sorts(self.facts) == sorts(usual.facts)

    @property
    def digest(self) -> str:
        """Return all in it that decides a result, by which a checkpoint knows it again."""
        fallbacks = [(each.verdict, each.stages, each.repeats) for each in self.fallbacks]
        return hashlib.sha256(repr((self.stages, fallbacks, self.settings)).encode()).hexdigest()

    @property
    def seeks_the_exact_answer(self) -> bool:
        """Say whether it was chosen from the facts, and not laid down by a named method."""
        return self.facts is not None

    @property
    def least_work(self) -> float:
        """Guess the work that must be done before there is any answer."""
        work = 0.0
        for stage in self.stages if self.facts else ():
            assert self.facts is not None
            brief = dataclasses.replace(self.facts, ess=self.settings.usable_ess)
            work += stage.work(brief, self.settings)
            if stage.gives_an_answer:
                break
        return work

    def require_time(self, runner: Runner) -> None:
        """Refuse at once if there plainly can be no answer within the time limit."""
        seconds = seconds_for(self.least_work)
        if seconds > self.settings.hopeless_plan * runner.time_limit and not runner.is_resumed:
            figures = {"limit": runner.time_limit, "seconds": float(f"{seconds:.1g}")}
            raise JaxpopError(str(Code.NO_TIME_FOR_THE_PLAN(**figures)))

    def follow(self, runner: Runner, known: Known) -> tuple[Known, FollowedPlan]:
        """Run the stages until none is left, and return what they learnt and the way they went."""
        adopted = self.stages
        pending = collections.deque(adopted)
        fallbacks = {each.verdict: each for each in self.fallbacks}
        followed = []
        while pending:
            stage = pending.popleft()
            try:
                with runner.checking() if stage.is_a_check else contextlib.nullcontext():
                    known, verdict = stage.run(runner, known)
            except StoppedError:
                verdict = Verdict.STOPPED
            except KeyboardInterrupt:
                runner.interrupted = True
                verdict = Verdict.STOPPED
            except TooLargeError:
                verdict = Verdict.TOO_LARGE
                if verdict not in fallbacks:
                    raise
            followed.append(
                FollowedStage(type(stage).__name__, stage.summary, verdict.name.lower())
            )
            if verdict.goes_on:
                continue
            fallback = fallbacks.get(verdict)
            if fallback is None or runner.interrupted:
                break
            if not fallback.repeats:
                del fallbacks[verdict]
            adopted = adopted if fallback.stages is None else fallback.stages
            pending = collections.deque(adopted)
        return known, FollowedPlan(followed)

    def __repr__(self) -> str:
        lines = self._fact_lines() + ["Stages"]
        for number, stage in enumerate(self.stages, 1):
            work = stage.work(self.facts, self.settings) if self.facts else 0
            lines.append(f"  {number}. {stage.summary}{f' ({_duration(work)})' if work else ''}.")
        if self.fallbacks:
            lines.append("Fallbacks")
        for each in self.fallbacks:
            summaries = [stage.summary for stage in each.stages or ()] or ["Start again"]
            lines.append(f"  If {each.verdict.value}: {'. '.join(summaries)}.")
        if self.facts:
            lines.append("The times are rough guesses for one core, and leave out compiling.")
        return "\n".join(textwrap.fill(line, 100, subsequent_indent=" " * 5) for line in lines)

    def _fact_lines(self) -> list[str]:
        if not (facts := self.facts):
            return []

        def line(role: str, likelihood: LikelihoodFacts) -> str:
            return f"  {role}: {likelihood.title} ({_duration(likelihood.work)} a point)."

        lines = [f"Plan for {facts.n_coordinates} unknown(s) and {facts.n_units} unit(s)"]
        lines += [f"  {self.reason}"]
        lines += ["Draws", *(f"  {each}" for each in facts.draws)] * bool(facts.draws)
        lines += ["Likelihoods"]
        lines += [line("Approximate", facts.approximation)] if facts.approximation else []
        lines += [line("Exact", each) for each in facts.exact]
        return lines + [f"  Not {name!r}: {reason}" for name, reason in self.refusals.items()]


def _duration(work: float) -> str:
    seconds = float(f"{work * SECONDS_OF_AN_EVENT:.1g}")
    return f"{seconds:,g} s" if seconds >= 0.1 else f"{1000 * seconds:g} ms"
