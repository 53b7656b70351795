"""Making sure that the integration of a model's equations did not shape its posterior."""

import dataclasses

from jaxpop.core.codes import Code
from jaxpop.inference.audits.solver import steps_needed, stop_at_nan
from jaxpop.inference.knowledge import Knowledge
from jaxpop.inference.runner import Runner
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.mode import FixedSteps
from jaxpop.likelihoods.integration_steps import MOST_STEPS


@dataclasses.dataclass(frozen=True)
class AuditSolver(Stage[Knowledge]):
    #: Whether too few steps may be mended by sampling again, and need not only be warned of.
    may_refine: bool = True

    @property
    def summary(self) -> str:
        return "Check that the solver did not shape the draws"

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        sample = known.sample
        likelihood = sample.posterior.likelihood
        with sample.posterior.precision():
            needed = steps_needed(sample.posterior, sample.draws)
            is_cut_short = not needed and stop_at_nan(sample.posterior, sample.draws)
        if is_cut_short:
            return known.amended(sample.adding({}, [Code.STOPS_AT_NAN()])), Verdict.DONE
        if not needed:
            return known, Verdict.DONE
        caution = Code.COARSE_STEPS(steps=int(likelihood.steps), needed=needed)
        known = known.amended(sample.adding({}, [caution]))
        most = min(MOST_STEPS, runner.settings.most_steps_in_all // likelihood.series.times.size)
        if self.may_refine and sample.is_finished and needed <= most:
            return known.noting(FixedSteps(needed)), Verdict.TOO_COARSE
        return known, Verdict.DONE
