"""Tuning and running NUTS chains, in coordinates in which the posterior is nearly round.

Each mode has chains of its own, which keep to its cell. The draws are joined by their weights.
"""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from jaxpop.core.codes import Code
from jaxpop.core.deadline import StoppedError
from jaxpop.inference.algorithms.cell_chains import ROW, Cell, advance_in_cell
from jaxpop.inference.algorithms.gradient_kernel import CHUNK, values_and_gradients
from jaxpop.inference.algorithms.no_u_turn import MOST_STEPS
from jaxpop.inference.algorithms.traces import Chains, mixing_of, whole_chunks
from jaxpop.inference.candidates import Candidate
from jaxpop.inference.facts import Facts
from jaxpop.inference.knowledge import Knowledge, Sample, ShareKept
from jaxpop.inference.landscape import Landscape
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.correction import unmeasured_share
from jaxpop.inference.stages.evidence import LEAST_SHARE, combined, evidence_of
from jaxpop.inference.stages.mode import scattered
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream
from jaxpop.results.diagnostics import LARGEST_R_HAT, LARGEST_RUN_R_HAT, divergence_cautions

_RESTART_STEP_SHARE = 0.6  # which takes an acceptance rate of 0.8 to about 0.93
_SHORT_WARMUP = 2 * CHUNK  # for chains that are tuned already
_FEWEST_DRAWS = 150  # of a chain, from which to judge its effective size
_DEEP_SHARE = 0.1  # of the transitions, that may reach the largest tree without a warning
_SPARE_EFFORT = 1.5  # times a mode's share of the effective size, since its weight errs too
_LONGEST_STEP = 4.0  # in sds, which only chains that have nothing to move would reach
#: Prices: of a gradient in plain points, and of a leapfrog step and a chain's call in plain work.
_GRADIENT = 3
_LEAPFROG = 5000
_CALL = 20_000
_USUAL_GRADIENTS = 10  # of one draw
_WORTH_GOING_ON = 1.3  # times the effective size so far
#: Chains that have reached less of the wanted effective size mix slowly, and have far to go. Most
#: often they have found a long tail that the warm-up did not see, so they learn the shape again.
_SHARE_WORTH_RESHAPING = 1 / 3
_TIME_FOR_GOOD_MEASURE = 0.5  # the share of the time limit, after which no extra draws are taken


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
    first: dict[int, _State]
    latest: dict[int, _State]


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


@dataclasses.dataclass
class _Run:
    """The chains of every cell, which can be run on to a larger effective size."""

    stage: "Nuts"
    runner: Runner
    known: Knowledge
    landscape: Landscape
    tuned: _Tuned | None
    states: dict[int, _State] = dataclasses.field(default_factory=dict)
    samples: dict[int, Sample] = dataclasses.field(default_factory=dict)

    @property
    def work(self) -> float:
        """Price the draws so far."""
        gradient = _GRADIENT * Candidate.priced(self.known.posterior).work + _LEAPFROG
        steps = np.concatenate([k.sample_stats["n_steps"].ravel() for k in self.samples.values()])
        n_jagged = self.landscape.is_jagged.sum()
        n_calls = n_jagged + (n_jagged > 0 or len(self.samples) > 1)
        return float(np.sum(gradient * (steps + n_jagged * ROW) + n_calls * _CALL))

    def _sample_in(self, number: int, ess: float) -> None:
        stage, posterior, cell = self.stage, self.known.posterior, Cell(self.landscape, number)
        so_far = self.states.get(number)
        begin = functools.partial(stage.begin, self.known, cell, self.tuned, so_far, ess)
        step = functools.partial(
            stage.step, posterior, cell, self.runner.settings, ess, not self.tuned
        )
        with posterior.precision():
            state = self.states[number] = self.runner.repeat("following gradients", begin, step)
        sample = stage.as_sample(posterior, state)
        if len(self.landscape.modes) > 1:
            self.samples.setdefault(number, sample)
            sample = self._weighed(sample, cell)
        # Chains that met a divergence start again, and may be stopped with less than they had.
        if sample.is_finished or not so_far or sample.ess > self.samples[number].ess:
            self.samples[number] = sample

    def _weighed(self, sample: Sample, cell: Cell) -> Sample:
        """Add the evidence of a cell. Its chains are judged now, since joining shuffles them."""
        if not sample.is_finished:
            raise StoppedError
        evidence = self.runner.once(
            "weighing a mode", lambda own: evidence_of(own, sample, cell.holds)
        )
        r_hat = _mixing(sample.posterior, sample.u)[1]
        figures = {"name": "one mode", "largest": LARGEST_R_HAT, "remedy": Code.RUN_LONGER()}
        cautions = (
            [Code.CHAINS_DISAGREE(r_hat=r_hat, **figures)] if r_hat > LARGEST_RUN_R_HAT else []
        )
        return sample.replace(evidence=evidence).adding({}, cautions)

    def to(self, ess: float) -> Sample:
        """Run until this effective size or, if it is 0, until the stage has its number of draws.

        Each of several cells is first weighed by a short run, and then gets its share of the draws.
        """
        n_cells, samples, is_finished = len(self.landscape.modes), self.samples, False
        if n_cells == 1:
            self._sample_in(0, ess)
            return samples[0]
        with contextlib.suppress(StoppedError):
            for number in range(len(samples), n_cells):
                self._sample_in(number, self.runner.settings.pilot_ess)
            weights = softmax([(each.evidence or [-np.inf])[0] for each in samples.values()])
            for number, weight in enumerate(weights):
                wanted = ess * min(_SPARE_EFFORT * weight, 1)
                if wanted > samples[number].ess or (not ess and weight > LEAST_SHARE):
                    self._sample_in(number, wanted)
            is_finished = True
        if not samples:
            raise StoppedError
        if not is_finished and sum(bool(each.evidence) for each in samples.values()) < n_cells:
            # Without every mode and its weight, the draws in hand are no answer.
            return samples[0].replace(ess=0, is_finished=False)
        whole = combined(self.runner.stream().numpy(), list(samples.values()), self.stage.n_draws)
        return whole.replace(is_finished=is_finished)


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
    #: Whether its draws are to be weighted, which costs some of their worth.
    will_be_weighted: bool = False

    gives_an_answer = True

    @property
    def summary(self) -> str:
        return "Run NUTS briefly" if self.is_pilot else "Run NUTS"

    def work(self, facts: Facts, settings: Settings) -> float:
        n_draws = 1000 + (settings.pilot_ess if self.is_pilot else facts.ess)
        exact = [each.work for each in facts.exact if each.suits_gradients(settings)]
        return (
            _GRADIENT
            * _USUAL_GRADIENTS
            * n_draws
            * (exact[0] if exact else facts.work(exactly=False))
        )

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        landscape, tuned = known.note(Landscape), known.note(_Tuned)
        assert landscape is not None
        tuned = tuned if tuned and tuned.landscape is landscape else None
        ess = min(known.ess, runner.settings.pilot_ess) if self.is_pilot else known.ess
        if self.will_be_weighted:
            ess /= (known.note(ShareKept) or ShareKept(runner.settings.usual_share_kept)).share
        run = _Run(self, runner, known, landscape, tuned)
        sample = run.to(0 if self.takes_every_draw else ess)
        if sample.is_finished and not (self.is_pilot or self.n_draws):
            aim = known.ess_worth_having(run.work / sample.ess, runner.settings)
            if aim > _WORTH_GOING_ON * sample.ess:
                with contextlib.suppress(StoppedError), runner.until_share(_TIME_FOR_GOOD_MEASURE):
                    sample = run.to(aim).replace(is_finished=True)
        known = known.with_sample(sample, runner.settings)
        known = known.noting(_Tuned(landscape, tuned.first if tuned else run.states, run.states))
        return known, Verdict.of_a_loop(sample.is_finished)

    def _first_length(self, ess: float, n_chains: int) -> int:
        hoped = max(int(ess) // n_chains, _FEWEST_DRAWS) if ess else np.inf
        return whole_chunks(int(min(hoped, self.n_draws or np.inf)), CHUNK)

    def begin(
        self,
        known: Knowledge,
        cell: Cell,
        tuned: _Tuned | None,
        so_far: _State | None,
        ess: float,
        stream: Stream,
    ) -> _State:
        space, (landscape, number) = known.posterior.space, cell
        if so_far:
            # Successive draws of NUTS can be opposed, and are then worth up to two each.
            total = so_far.n_warmup + self._first_length(ess / 2, len(so_far.u))
            return so_far.replace(total=max(total, so_far.done + CHUNK))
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
        total = n_warmup + self._first_length(ess, len(u))
        lp, gradient = values_and_gradients(known.posterior, u)
        return _State(u, gradient, lp, *tuning, n_warmup=n_warmup, total=total)

    def step(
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
        # No more draws are spent on a correction that has to be measured again.
        if len(cell.landscape.modes) == 1 and not self.is_pilot:
            unmeasured = unmeasured_share(posterior, np.concatenate(trace["u"]))
            if unmeasured > settings.largest_unmeasured_share:
                return state
        reached, r_hat = _mixing(posterior, trace["u"])
        if reached < _SHARE_WORTH_RESHAPING * ess and not self.is_pilot:
            # Reviews grow apart geometrically, so the adaptation dies away and the draws can stay.
            tables = (np.concatenate(trace[name]) for name in ("u", "gradient"))
            state = state.replace(factor=_learnt_shape(state, *tables))
        state = state.extended(reached, 1.0 if self.is_pilot else r_hat, ess, CHUNK)
        most = state.n_warmup + whole_chunks(self.n_draws, CHUNK) if self.n_draws else state.total
        return state.replace(total=min(state.total, most))

    def as_sample(self, posterior: Posterior, state: _State) -> Sample:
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
