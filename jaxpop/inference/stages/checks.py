"""The checks that a named method makes of its draws, if its likelihood needs no simulation."""

import dataclasses

from jaxpop.inference.audits.approximation import check_approximation
from jaxpop.inference.audits.draws import (
    excess_noise,
    with_scores_of_draws,
    with_truncation_checked,
)
from jaxpop.inference.knowledge import Knowledge
from jaxpop.inference.runner import Runner
from jaxpop.inference.stage import Stage, Verdict


@dataclasses.dataclass(frozen=True)
class CheckDraws(Stage[Knowledge]):
    is_a_check = True

    @property
    def summary(self) -> str:
        return "Score every draw, and check the model and any approximation"

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        posterior = known.sample.posterior
        likelihood = posterior.likelihood
        sample, signs = with_scores_of_draws(known.sample.adding(likelihood.record()))
        sample = sample.adding(*excess_noise(posterior, sample.draws, only_if_close=False))
        if likelihood.truncates:
            sample = with_truncation_checked(runner.stream(), sample)
        elif posterior.is_approximate:
            with posterior.precision():
                outcome, cautions = check_approximation(
                    runner.stream(), runner.job, sample, signs, runner.settings
                )
            sample = sample.adding({likelihood.check_name: outcome}, cautions)
        return known.amended(sample), Verdict.DONE
