"""Tuning and running NUTS chains, in coordinates in which the posterior is nearly round."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxpop.core.codes import Code
from jaxpop.inference.algorithms.gradient_kernel import CHUNK, advance_chains, values_and_gradients
from jaxpop.inference.algorithms.no_u_turn import MOST_STEPS
from jaxpop.inference.algorithms.traces import Chains, mixing_of, whole_chunks
from jaxpop.inference.facts import Facts
from jaxpop.inference.knowledge import Knowledge, Sample
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.mode import Mode
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream
from jaxpop.results.diagnostics import divergence_cautions

_RESTART_STEP_SHARE = 0.6  # which takes an acceptance rate of 0.8 to about 0.93
_SHORT_WARMUP = 2 * CHUNK  # for chains that are tuned already
_FEWEST_DRAWS = 150  # of a chain, from which to judge its effective size
_DEEP_SHARE = 0.1  # of the transitions, that may reach the largest tree without a warning
_WORK_OF_A_DRAW = 30  # in plain points: about ten gradients, each of which costs three


def usual_warmup(space: Space) -> int:
    """Return the usual length of the warm-up.

    It is longer where the scale of some effects is learnt, which the mode does not show.
    """
    return 600 if any(each.groups or each.shrinkage for each in space.regressions) else 200


@dataclasses.dataclass(frozen=True)
class _State(Chains):
    u: np.ndarray
    gradient: np.ndarray
    lp: np.ndarray
    factor: np.ndarray  # that makes the posterior round
    step_size: float
    restarts: int = 0


class _Tuned(NamedTuple):
    """The first run from a mode. Later ones keep its tuning, which a trust radius could spoil."""

    mode: Mode
    state: _State


def _rewhiten(factor: np.ndarray, u: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return the linear map that best matches the draws and their gradients to a standard Normal.

    Its square is the geometric mean of the draws' covariance and the inverse of the gradients'
    (Seyboldt, Carlson and Carpenter's Fisher-divergence adaptation). For a Normal posterior the two
    have the same sampling error, which cancels, so few draws suffice.
    """

    def covariance(rows: np.ndarray) -> np.ndarray:
        ridge = min(0.1, len(factor) / len(rows))
        return np.atleast_2d(np.cov(rows.T)) + ridge * np.eye(len(factor))

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, axes = np.linalg.eigh(matrix)
        return (axes * np.maximum(values, 1e-12) ** exponent) @ axes.T

    draws = covariance(np.linalg.solve(factor, u.T).T)
    root = power(covariance(gradients @ factor), 0.5)
    return factor @ np.linalg.solve(root, power(root @ draws @ root, 0.25))


def _adapted(state: _State, acceptance: float, target: float) -> _State:
    """Adapt the metric and the step.

    The shape is learnt up to eight times, and the last quarter of warm-up settles the step.
    """
    # In many dimensions the acceptance rate is 2 Phi(-c step^2), which says what step to try.
    ratio = np.sqrt(ndtri(target / 2) / ndtri(np.clip(acceptance, 0.01, 0.999) / 2))
    is_settling = state.done > 0.75 * state.n_warmup
    change = np.clip(ratio, 0.3, 1.5) ** (0.5 if is_settling else 1)
    state = state.replace(step_size=float(state.step_size * change))
    if is_settling or (state.done // CHUNK) % max(2, state.n_warmup // (8 * CHUNK)):
        return state
    return state.replace(
        factor=_rewhiten(state.factor, state.recent("u"), state.recent("gradient"))
    )


def _mixing(posterior: Posterior, u: np.ndarray) -> tuple[float, float]:
    return mixing_of(posterior.columns(np.concatenate(u)).values(), len(u))


@dataclasses.dataclass(frozen=True)
class Nuts(Stage[Knowledge]):
    """The stage of NUTS. It runs a chain from each point that `FindMode` left, until the effective
    size is reached.
    """

    n_draws: int | None = None  # of each chain, at most
    n_warmup: int | None = None
    target_accept: float = 0.85
    #: Whether it only shows where to measure the gap, and so is short.
    is_pilot: bool = False
    in_overtime: bool = False

    @property
    def summary(self) -> str:
        return "Run NUTS briefly" if self.is_pilot else "Run NUTS"

    def work(self, facts: Facts, settings: Settings) -> float:
        n_draws = 1000 + (settings.pilot_ess if self.is_pilot else facts.ess)
        exact = [each.work for each in facts.exact if each.suits_gradients(settings)]
        return _WORK_OF_A_DRAW * n_draws * (exact[0] if exact else facts.work(exactly=False))

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        posterior, mode, tuned = known.posterior, known.note(Mode), known.note(_Tuned)
        assert mode is not None
        earlier = tuned.state if tuned and tuned.mode is mode else None
        ess = min(known.ess, runner.settings.pilot_ess) if self.is_pilot else known.ess
        begin = functools.partial(self._begin, known, mode, earlier, ess)
        step = functools.partial(self._step, posterior, runner.settings, ess, earlier is None)
        patiently = runner.patiently(earlier is None)
        with posterior.precision(), patiently, runner.in_overtime(self.in_overtime):
            state = runner.repeat("following gradients", begin, step)
        known = known.with_sample(self._as_sample(posterior, state), runner.settings.usable_ess)
        known = known.noting(_Tuned(mode, earlier or state))
        return known, Verdict.of_a_loop(state.is_finished)

    def _begin(
        self, known: Knowledge, mode: Mode, earlier: _State | None, ess: float, _: Stream
    ) -> _State:
        space = known.posterior.space
        if earlier:
            u = known.sample.u[:, -1]
            n_warmup = _SHORT_WARMUP
            tuning: Any = earlier.factor, earlier.step_size, earlier.restarts
        else:
            u = known.points
            n_warmup = usual_warmup(space) if self.n_warmup is None else self.n_warmup
            tuning = mode.factor, space.size**-0.25
        hoped = max(int(ess) // len(u), _FEWEST_DRAWS) if ess else np.inf
        total = n_warmup + whole_chunks(int(min(hoped, self.n_draws or np.inf)), CHUNK)
        lp, gradient = values_and_gradients(known.posterior, u)
        return _State(u, gradient, lp, *tuning, n_warmup=n_warmup, total=total)

    def _step(
        self,
        posterior: Posterior,
        settings: Settings,
        ess: float,
        adapts: bool,
        stream: Stream,
        state: _State,
    ) -> _State:
        """Run one chunk. After a divergence, sampling starts again with a smaller step."""
        points = state.u, state.gradient, state.lp
        chunk = advance_chains(posterior, stream, points, state.factor, state.step_size)
        ends = {name: chunk[name][:, -1] for name in ("u", "gradient", "lp")}
        state = state.recording(chunk).replace(**ends)
        if state.is_warming_up:
            acceptance = chunk["acceptance_rate"].mean()
            return _adapted(state, acceptance, self.target_accept) if adapts else state
        if chunk["diverging"].any() and state.restarts < settings.most_restarts:
            step_size = _RESTART_STEP_SHARE * state.step_size
            return state.replace(
                done=state.n_warmup, restarts=state.restarts + 1, step_size=step_size
            )
        if not (ess and state.is_finished):
            return state
        trace = state.kept()
        if trace["diverging"].mean() > settings.hopeless_divergences:
            return state
        reached, r_hat = _mixing(posterior, trace["u"])
        state = state.extended(reached, 1.0 if self.is_pilot else r_hat, ess, CHUNK)
        most = state.n_warmup + whole_chunks(self.n_draws, CHUNK) if self.n_draws else state.total
        return state.replace(total=min(state.total, most))

    def _as_sample(self, posterior: Posterior, state: _State) -> Sample:
        trace = state.kept(self.n_draws)
        u = trace.pop("u")
        del trace["gradient"]
        remedy = Code.SMOOTHER_POSTERIOR()
        if self.n_draws:  # only the caller of a named method has that option
            remedy = Code.HIGHER_TARGET_ACCEPT(otherwise=remedy)
        cautions = divergence_cautions(trace, remedy)
        if np.mean(trace["n_steps"] >= MOST_STEPS) > _DEEP_SHARE:
            cautions.append(Code.DEEP_TREES())
        figures = {
            "divergences": int(trace["diverging"].sum()),
            "step_size": state.step_size,
            "restarts": state.restarts,
        }
        likelihood = posterior.likelihood
        return Sample(
            posterior,
            u,
            ess=np.nan if self.n_draws else _mixing(posterior, u)[0],
            route="ran NUTS" if likelihood.is_corrected else f"ran NUTS on {likelihood.title}",
            is_finished=state.is_finished,
            sample_stats=trace,
            diagnostics=figures,
            cautions=cautions,
        )
