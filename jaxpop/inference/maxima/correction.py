"""From the maximum of an approximation to that of the exact likelihood, by an unbiased filter."""

import contextlib
import dataclasses

import numpy as np

from jaxpop.core import deadline
from jaxpop.core.deadline import StoppedError
from jaxpop.inference.algorithms.approximation_error import gap_variance
from jaxpop.inference.candidates import Candidate
from jaxpop.inference.maxima.climbing import moved
from jaxpop.inference.maxima.optimum import Climbing, Optimum, determined_axes, log_likelihood_of
from jaxpop.inference.runner import Runner
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.choice import choose_exact
from jaxpop.inference.stages.correction import learn_correction
from jaxpop.random.streams import Stream

#: In standard errors, of the points at which a gap is measured. Closer ones tell less of its slope,
#: but a polynomial follows it better among them.
_SPREADS = 1.0, 0.6, 0.35
#: Of the gap that a regression leaves, over the squared spread. If it is cubic, it tilts the top
#: enough to lose three quarters of this in log units.
_LARGEST_MISFIT = 0.15
#: A mirrored pair tells of one even term, and a quadratic in 16 parameters has 137 of those.
_POINTS = 4096
_PROBES = 64
#: In log units below the quadratic. A point that falls further has left the hill.
_USUAL_SURPRISE = 2.0
_DEEPEST = 100.0  # which also stands for an impossible point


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
        chosen = choose_exact(runner, filters, draws, by_unit=by_unit)[0]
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


def _spreads_for(stream: Stream, found: Optimum) -> tuple[float, ...]:
    """Return the `_SPREADS` at which points stay on the hill, as they would not on a bent ridge."""
    offsets = (found.draws(stream) - found.u)[:_PROBES]
    log_likelihood = log_likelihood_of(found.climbed, stream)
    top = log_likelihood(found.u[None])[0]
    falls = np.sum(offsets @ found.precision * offsets, axis=1) / 2
    for number, spread in enumerate(_SPREADS[:-1]):
        surprises = top - log_likelihood(found.u + spread * offsets) - spread**2 * falls
        if np.quantile(np.minimum(surprises, _DEEPEST), 0.8) < _USUAL_SURPRISE:
            return _SPREADS[number:]
    return _SPREADS[-1:]


@dataclasses.dataclass(frozen=True)
class CorrectMaximum(Stage[Climbing]):
    @property
    def summary(self) -> str:
        return "Correct the approximation by a regression of each unit's gap, and climb again"

    def run(self, runner: Runner, known: Climbing) -> tuple[Climbing, Verdict]:
        first, settings = known.optimum, runner.settings
        assert first is not None and first.exact is not None
        exact = first.exact.over_units(first.climbed.unit_values(first.u[None]))[0]
        work = exact.likelihood.n_particles * Candidate.priced(exact).work_of_a_path
        looser = settings.aimed_shift_error * np.sqrt(work / settings.work_of_a_dear_filter)
        aim = float(np.clip(looser, settings.aimed_shift_error, settings.harmless_shift))
        found, spreads = first, _spreads_for(runner.stream(), first)
        route = f"{first.route}, corrected by {exact.likelihood.title}"
        with contextlib.suppress(StoppedError), deadline.within(settings.time_for_a_correction):
            for _ in range(settings.most_corrections):
                before, spread = found, spreads[0]
                draws = found.u + spread * (found.draws(runner.stream(), _POINTS) - found.u)
                # It finds errors in the sds of these draws, and a slope in those is the smaller.
                learnt = learn_correction(runner, found.climbed, exact, draws, aim * spread)
                error = learnt.error / spread
                fits = learnt.least_misfit < _LARGEST_MISFIT * spread**2 and error < 3 * aim
                if not (fits or learnt.will_move):
                    if learnt.was_cut_short or not (spreads := spreads[1:]):
                        break
                    continue
                if not (again := moved(runner.stream(), found, learnt.posterior)):
                    break
                found = again._replace(exact=first.exact, is_confirmed=False)
                axes = determined_axes(found.climbed, found.precision)[0]
                shift = np.abs(np.linalg.lstsq(axes, found.u - before.u)[0]).max(initial=0)
                if learnt.will_move or shift > (settings.largest_shift + 1) * spread:
                    continue
                # A flatter top is moved further by the same error in its slope.
                error *= np.sqrt(np.sum(axes.T @ before.precision * axes.T, axis=1).max(initial=1))
                if error < 3 * aim:
                    route += f" to within {error:.2f} of a standard error"
                    found = found._replace(route=route, is_confirmed=True)
                    return known.replace(optimum=found), Verdict.DONE
                known = known.replace(optimum=found._replace(route=f"{route} in part"))
        return known, Verdict.TOO_ROUGH if deadline.seconds_left() > 0 else Verdict.STOPPED
