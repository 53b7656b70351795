"""Making sure that no setting of a likelihood's solver shaped its posterior."""

import dataclasses
from typing import Any

import numpy as np

from jaxpop.core.codes import Code
from jaxpop.inference.algorithms.gradient_kernel import log_densities
from jaxpop.inference.algorithms.weights import nan_to_neg_inf
from jaxpop.inference.audits.solver import stop_at_nan
from jaxpop.inference.knowledge import FixedSolver, Knowledge
from jaxpop.inference.runner import Runner
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.likelihoods.interface import Likelihood


@dataclasses.dataclass(frozen=True)
class AuditSolver(Stage[Knowledge]):
    #: Whether the draws were made on the kernel that holds the gradient, which then probes them.
    after_gradients: bool = True
    #: Whether a solver that shaped the draws is mended by sampling again, or only warned of.
    may_refine: bool = True

    is_a_check = True

    @property
    def summary(self) -> str:
        return "Check that the solver did not shape the draws"

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        sample, stream = known.sample, runner.stream()
        posterior, likelihood = sample.posterior, sample.posterior.likelihood
        if sample.ess < runner.settings.least_ess and not sample.is_finished:
            return known, Verdict.STOPPED

        # Only the first columns have their tails probed, so the foremost coordinates go there.
        order = posterior.space.foremost_first
        draws, back = sample.draws[:, order], np.argsort(order)

        def density(u: np.ndarray) -> np.ndarray:
            return log_densities(posterior, u[:, back])

        def probe(other: Likelihood, u: np.ndarray) -> tuple[np.ndarray, Any]:
            u = u[:, back]
            if self.after_gradients and not other.truncates:
                return nan_to_neg_inf(log_densities(posterior.using(other), u)), None
            return posterior.probe(stream, other, u)

        audited = sample.replace(awaits_an_audit=False)
        with posterior.precision():
            if not likelihood.shaped(probe, draws):
                is_cut_short = self.after_gradients and stop_at_nan(density, draws)
                cautions = [Code.STOPS_AT_NAN()] if is_cut_short else []
                return known.amended(audited.adding({}, cautions)), Verdict.DONE
            if not self.may_refine:
                caution = Code.UNSETTLED_SOLVER()
                if runner.job.options.get("steps"):
                    caution = Code.COARSE_STEPS(steps=int(likelihood.steps))
                return known.amended(audited.adding({}, [caution])), Verdict.DONE
            finer = likelihood.adapted_to(probe, draws, only_finer=True)

        known = known.amended(audited.adding({}, [Code.UNSETTLED_SOLVER()]))
        number = fixed.n_refinements if (fixed := known.note(FixedSolver)) else 0
        may_repeat = sample.is_finished and number < runner.settings.most_refinements
        if not (may_repeat and finer.is_finer_than(likelihood)):
            return known, Verdict.DONE
        if not self.after_gradients:
            known = known.preferring(known.candidates[0]._replace(posterior=posterior.using(finer)))
        # Steps can hide a whole region from the search, which a box of states only tilts.
        searches_again = self.after_gradients or likelihood.takes_steps
        verdict = Verdict.TOO_COARSE if searches_again else Verdict.BOX_TOO_SMALL
        return known.noting(FixedSolver(finer.record(), number + 1)), verdict
