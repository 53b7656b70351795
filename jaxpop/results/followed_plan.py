"""The record that a fit keeps of its stages."""

from typing import NamedTuple


class FollowedStage(NamedTuple):
    name: str  # of the stage's class
    summary: str
    verdict: str  # the name of the `Verdict` that it ended with, in lower case


class FollowedPlan(tuple[FollowedStage, ...]):
    """The stages that a fit took, in order, each with the verdict that it ended on."""

    def __repr__(self) -> str:
        lines = [
            f"{number}. {stage.summary}: {stage.verdict.replace('_', ' ')}."
            for number, stage in enumerate(self, 1)
        ]
        return "\n".join(lines) or "This fit has no record of its stages."
