"""From the maximum of an approximation to that of the exact likelihood, by an unbiased filter."""

import contextlib
import dataclasses

import numpy as np

from jaxpop.core import deadline
from jaxpop.core.deadline import StoppedError
from jaxpop.inference.algorithms.approximation_error import gap_variance
from jaxpop.inference.candidates import Candidate
from jaxpop.inference.maxima.climbing import moved
from jaxpop.inference.maxima.optimum import Climbing, determined_axes
from jaxpop.inference.runner import Runner
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.choice import choose_exact
from jaxpop.inference.stages.correction import learn_correction


@dataclasses.dataclass(frozen=True)
class CheckMaximum(Stage[Climbing]):
    @property
    def summary(self) -> str:
        return "Check by a filter that the gap is level about that maximum"

    def run(self, runner: Runner, known: Climbing) -> tuple[Climbing, Verdict]:
        found, settings = known.optimum, runner.settings
        assert found is not None
        filters = tuple(each for each in known.candidates if each.posterior.likelihood.simulates)
        if not filters:
            return known, Verdict.OUT_OF_REACH
        draws = found.draws(runner.stream())
        by_unit = runner.job.data.n_units >= settings.fewest_units_to_correct
        most_work = settings.most_work_at_a_maximum
        chosen = choose_exact(runner, filters, draws, by_unit=by_unit, most_work=most_work)[0]
        found = found._replace(exact=chosen.posterior)
        known = known.replace(optimum=found, candidates=filters)
        points = draws[: chosen.paired_lp.shape[1]]
        with np.errstate(invalid="ignore"):
            gaps = chosen.paired_lp - found.climbed.score(runner.stream(), points).lp
        variance, error = gap_variance(gaps)
        is_measurable = (
            np.isfinite(gaps).all() and chosen.variance <= settings.most_noise_for_a_check
        )
        if not (is_measurable and variance < settings.harmless_shift**2 + 2**0.5 * error):
            return known, Verdict.HAS_MOVED
        route = f"{found.route}, checked by {chosen.posterior.likelihood.title}"
        return known.replace(optimum=found._replace(route=route, is_confirmed=True)), Verdict.DONE


@dataclasses.dataclass(frozen=True)
class CorrectMaximum(Stage[Climbing]):
    @property
    def summary(self) -> str:
        return "Correct the approximation by a regression of each unit's gap, and climb again"

    def run(self, runner: Runner, known: Climbing) -> tuple[Climbing, Verdict]:
        first, settings = known.optimum, runner.settings
        assert first is not None and first.exact is not None
        exact = first.exact.over_units(first.climbed.unit_values(first.u[None]))[0]
        found = first
        work = exact.likelihood.n_particles * Candidate.priced(exact).work_of_a_path
        looser = settings.aimed_shift_error * np.sqrt(work / settings.work_of_a_dear_filter)
        aim = float(np.clip(looser, settings.aimed_shift_error, settings.harmless_shift))
        with contextlib.suppress(StoppedError), deadline.within(settings.time_for_a_correction):
            for _ in range(settings.most_corrections):
                centre, draws = found.u, found.draws(runner.stream())
                learnt = learn_correction(runner, found.climbed, exact, draws, aim)
                is_unusable = learnt.is_too_rough or learnt.error > 3 * aim
                if is_unusable and not learnt.will_move:
                    break
                if not (again := moved(runner.stream(), found, learnt.posterior)):
                    break
                found = again
                axes = determined_axes(found.climbed, found.precision)[0]
                shift = np.abs(np.linalg.lstsq(axes, found.u - centre)[0]).max(initial=0)
                if not learnt.will_move and shift < settings.largest_shift + 1:
                    route = (
                        f"{first.route}, corrected by {exact.likelihood.title} to within "
                        f"{learnt.error:.2f} of a standard error"
                    )
                    found = found._replace(exact=first.exact, route=route, is_confirmed=True)
                    return known.replace(optimum=found), Verdict.DONE
        return known, Verdict.TOO_ROUGH if deadline.seconds_left() > 0 else Verdict.STOPPED
