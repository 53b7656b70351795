"""Tuning and running NUTS chains, in coordinates in which the posterior is nearly round.

Each mode has chains of its own, which keep to its cell. The draws are joined by their weights.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from jaxpop.core.codes import Code
from jaxpop.core.deadline import StoppedError
from jaxpop.inference.algorithms.cell_chains import Cell, advance_in_cell
from jaxpop.inference.algorithms.gradient_kernel import CHUNK, values_and_gradients
from jaxpop.inference.algorithms.no_u_turn import MOST_STEPS
from jaxpop.inference.algorithms.traces import Chains, mixing_of, whole_chunks
from jaxpop.inference.facts import Facts
from jaxpop.inference.knowledge import Knowledge, Sample
from jaxpop.inference.landscape import Landscape
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.evidence import combined, evidence_of
from jaxpop.inference.stages.mode import scattered
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream
from jaxpop.results.diagnostics import LARGEST_R_HAT, LARGEST_RUN_R_HAT, divergence_cautions

_RESTART_STEP_SHARE = 0.6  # which takes an acceptance rate of 0.8 to about 0.93
_SHORT_WARMUP = 2 * CHUNK  # for chains that are tuned already
_FEWEST_DRAWS = 150  # of a chain, from which to judge its effective size
_DEEP_SHARE = 0.1  # of the transitions, that may reach the largest tree without a warning
_LEAST_EFFORT = 0.3  # the share of the effective size that is sought in even a small mode
_LONGEST_STEP = 4.0  # in sds, which only chains that have nothing to move would reach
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
    """The first run in each mode. Later ones keep its tuning, which a trust radius could spoil."""

    landscape: Landscape
    first: list[_State]
    latest: list[_State]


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


def _learnt_shape(state: _State, u: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return the factor that these draws show, among the coordinates that NUTS moves."""
    moves, factor = state.factor.any(axis=1), state.factor.copy()
    if moves.any():
        block = np.ix_(moves, moves)
        factor[block] = _rewhiten(factor[block], u[:, moves], gradients[:, moves])
    return factor


def _holding(factor: np.ndarray, is_held: np.ndarray) -> np.ndarray:
    """Return a factor for the other coordinates alone, with zeros for those that are held."""
    if not is_held.any():
        return factor
    block, result = np.ix_(~is_held, ~is_held), np.zeros_like(factor)
    result[block] = np.linalg.cholesky((factor @ factor.T)[block])
    return result


def _adapted(state: _State, acceptance: float, target: float) -> _State:
    """Adapt the metric and the step.

    The shape is learnt up to eight times, and the last quarter of warm-up settles the step.
    """
    # In many dimensions the acceptance rate is 2 Phi(-c step^2), which says what step to try.
    ratio = np.sqrt(ndtri(target / 2) / ndtri(np.clip(acceptance, 0.01, 0.999) / 2))
    is_settling = state.done > 0.75 * state.n_warmup
    change = np.clip(ratio, 0.3, 1.5) ** (0.5 if is_settling else 1)
    state = state.replace(step_size=float(min(state.step_size * change, _LONGEST_STEP)))
    if is_settling or (state.done // CHUNK) % max(2, state.n_warmup // (8 * CHUNK)):
        return state
    return state.replace(factor=_learnt_shape(state, state.recent("u"), state.recent("gradient")))


def _mixing(posterior: Posterior, u: np.ndarray) -> tuple[float, float]:
    return mixing_of(posterior.columns(np.concatenate(u)).values(), len(u))


def _weighed(runner: Runner, sample: Sample, cell: Cell) -> Sample:
    """Add the evidence of a cell. Its chains are judged now, since joining will shuffle them."""
    if not sample.is_finished:
        raise StoppedError
    evidence = runner.once("weighing a mode", lambda own: evidence_of(own, sample, cell.holds))
    r_hat = _mixing(sample.posterior, sample.u)[1]
    figures = {"name": "one mode", "largest": LARGEST_R_HAT, "remedy": Code.RUN_LONGER()}
    cautions = [Code.CHAINS_DISAGREE(r_hat=r_hat, **figures)] if r_hat > LARGEST_RUN_R_HAT else []
    return sample.replace(evidence=evidence).adding({}, cautions)


@dataclasses.dataclass(frozen=True)
class Nuts(Stage[Knowledge]):
    """The stage of NUTS. It runs as many chains as `FindModes` left points, until the effective
    size is reached.
    """

    n_draws: int | None = None  # of each chain, at most
    n_warmup: int | None = None
    target_accept: float = 0.85
    #: Whether it only shows where to measure the gap, and so is short.
    is_pilot: bool = False
    #: Whether it goes on to `n_draws`, though a later stage has an effective size to aim at.
    takes_every_draw: bool = False

    gives_an_answer = True

    @property
    def summary(self) -> str:
        return "Run NUTS briefly" if self.is_pilot else "Run NUTS"

    def work(self, facts: Facts, settings: Settings) -> float:
        n_draws = 1000 + (settings.pilot_ess if self.is_pilot else facts.ess)
        exact = [each.work for each in facts.exact if each.suits_gradients(settings)]
        return _WORK_OF_A_DRAW * n_draws * (exact[0] if exact else facts.work(exactly=False))

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        posterior, landscape, tuned = known.posterior, known.note(Landscape), known.note(_Tuned)
        assert landscape is not None
        tuned = tuned if tuned and tuned.landscape is landscape else None
        ess = min(known.ess, runner.settings.pilot_ess) if self.is_pilot else known.ess
        ess = 0 if self.takes_every_draw else ess
        shares = softmax([each.log_mass for each in landscape.modes])
        states: list[_State] = []
        samples: list[Sample] = []
        for number, share in enumerate(shares):
            cell, own_ess = Cell(landscape, number), ess * np.clip(4 * share, _LEAST_EFFORT, 1)
            begin = functools.partial(self._begin, known, cell, tuned, own_ess)
            step = functools.partial(
                self._step, posterior, cell, runner.settings, own_ess, not tuned
            )
            try:
                with posterior.precision():
                    states.append(runner.repeat("following gradients", begin, step))
                samples.append(self._as_sample(posterior, states[-1]))
                if len(shares) > 1:
                    samples[-1] = _weighed(runner, samples[-1], cell)
            except StoppedError:
                if not samples:
                    raise
                # Without every mode and its weight, the draws in hand are no answer.
                samples = [samples[0].replace(ess=0, is_finished=False)]
                break
        sample = combined(runner.stream().numpy(), samples) if len(samples) > 1 else samples[0]
        known = known.with_sample(sample, runner.settings)
        known = known.noting(_Tuned(landscape, tuned.first if tuned else states, states))
        return known, Verdict.of_a_loop(sample.is_finished)

    def _begin(
        self, known: Knowledge, cell: Cell, tuned: _Tuned | None, ess: float, stream: Stream
    ) -> _State:
        space, (landscape, number) = known.posterior.space, cell
        if tuned:
            u, earlier = tuned.latest[number].u, tuned.first[number]
            n_warmup = _SHORT_WARMUP
            tuning: Any = earlier.factor, earlier.step_size, earlier.restarts
        else:
            u = known.points
            if number:
                u = scattered(stream, known.posterior, landscape, number, len(u))
            n_warmup = usual_warmup(space) if self.n_warmup is None else self.n_warmup
            tuning = (
                _holding(landscape.modes[number].factor, landscape.is_jagged),
                space.size**-0.25,
            )
        hoped = max(int(ess) // len(u), _FEWEST_DRAWS) if ess else np.inf
        total = n_warmup + whole_chunks(int(min(hoped, self.n_draws or np.inf)), CHUNK)
        lp, gradient = values_and_gradients(known.posterior, u)
        return _State(u, gradient, lp, *tuning, n_warmup=n_warmup, total=total)

    def _step(
        self,
        posterior: Posterior,
        cell: Cell,
        settings: Settings,
        ess: float,
        adapts: bool,
        stream: Stream,
        state: _State,
    ) -> _State:
        """Run one chunk. After a divergence, sampling starts again with a smaller step."""
        points = state.u, state.gradient, state.lp
        chunk = advance_in_cell(posterior, stream, cell, points, state.factor, state.step_size)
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
        gradients, factor = trace.pop("gradient"), None
        if state.factor.any(axis=1).all():
            # The first chains alone shape the proposal for the evidence.
            first = (table[: -(-len(u) // 2)].reshape(-1, u.shape[-1]) for table in (u, gradients))
            factor = _learnt_shape(state, *first)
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
            ess=0 if state.is_warming_up else _mixing(posterior, u)[0],
            route="ran NUTS" if likelihood.is_corrected else f"ran NUTS on {likelihood.title}",
            is_finished=state.is_finished,
            factor=factor,
            sample_stats=trace,
            diagnostics=figures,
            cautions=cautions,
        )
