"""Choosing the cheapest exact likelihood, and its number of particles.

Work is counted in simulated events, about 10 ns each on one core, and never in seconds. So a
seeded fit takes the same route on any machine.
"""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from typing import NamedTuple

import numpy as np

from jaxpop.base.devices import float_type, in_background
from jaxpop.base.errors import JaxpopError, withheld_warnings
from jaxpop.filters.bridges import can_bridge
from jaxpop.filters.lookahead import LookaheadFilter
from jaxpop.filters.stages import has_stages
from jaxpop.filters.state_box import TooLargeError
from jaxpop.likelihoods.master import Master
from jaxpop.likelihoods.particles import Particles
from jaxpop.methods.audits.closure_signs import Signs
from jaxpop.methods.automatic.noise import (
    AIMED_VARIANCE,
    FEWEST_PARTICLES,
    MOST_PARTICLES,
    Noise,
    measure_noise,
    particles_for,
    power_of_two,
)
from jaxpop.methods.automatic.targets import SMALL_BATCH, Target, possible
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.driver import Job
from jaxpop.methods.journal import Journal
from jaxpop.processes.gillespie import Gillespie
from jaxpop.processes.moment_closure import MomentClosure
from jaxpop.random.streams import Stream

FIRST_PARTICLES = 128
#: Of one point, so that a batch takes a quarter of a minute at most, and time limits can be kept.
_MOST_WORK = 1e8
#: Of one point, below which a whole fit takes less time than compiling another filter would.
_TRIFLING_WORK = 2e5
_WORK_OF_A_COUNT, _WORK_OF_A_LEAP, _WORK_OF_A_SOLVE = 6, 5, 500
_WORK_OF_A_STEP = {"bootstrap": 10, "guided": 100, "laplace": 30}  # of a map
_WORK_OF_A_BRIDGE, _WORK_OF_A_TILTED_EVENT = 1000, 1.5  # the first is for each count
_WORK_OF_A_FLOW = 0.1  # in the master equation, along one reaction from one state
_BRIDGES_FOR_A_COUNT = 2.5  # particles, as a first guess
_FEWEST_FOR_A_UNIT = 64  # particles, below which each one costs more
_SUREST = 4  # the factor in work that an answer with no noise is worth


class Candidate(NamedTuple):
    target: Target
    work_of_a_path: float  # over every unit, or that of the whole likelihood if it has no paths
    noise: Noise | None = None

    @property
    def n_particles(self) -> int:
        return getattr(self.target.likelihood, "n_particles", 1)

    @property
    def variance(self) -> float:
        return self.noise.variance if self.noise else AIMED_VARIANCE * self.target.is_noisy

    @property
    def most_particles(self) -> int:
        return power_of_two(_MOST_WORK / self.work_of_a_path, MOST_PARTICLES)

    @property
    def work(self) -> float:
        """Of one point, with the particles that would bring its variance to the aim."""
        if not self.target.is_noisy:
            return self.work_of_a_path
        wanted = max(self.n_particles * self.variance / AIMED_VARIANCE, FEWEST_PARTICLES)
        return wanted * self.work_of_a_path

    @property
    def cost(self) -> float:
        return self.work / (1 if self.target.is_noisy else _SUREST)

    @property
    def name(self) -> str:
        """The same for two that differ only in their settings."""
        likelihood = self.target.likelihood
        return likelihood.particle_filter.proposal if likelihood.simulates else likelihood.name

    def with_particles(self, n: int) -> "Candidate":
        if not self.target.is_noisy or n == self.n_particles:
            return self
        noise = self.noise and self.noise._replace(
            by_unit=self.noise.by_unit * self.n_particles / n
        )
        return Candidate(self.target.as_recorded({"n_particles": n}), self.work_of_a_path, noise)


def _events(job: Job, signs: Signs | None) -> float:
    """On one path through every unit. Without the closure's word, a few for each one counted."""
    if signs is not None and np.isfinite(events := np.median(signs.events_per_path)):
        return float(events)
    return 3 * sum(float(np.nansum(np.abs(table))) for table in job.data.values.values())


def _work_of_a_path(job: Job, likelihood: Particles, signs: Signs | None) -> float:
    process, series = job.model.process, likelihood.series
    proposal, n_counts = str(likelihood.particle_filter.proposal), series.times.size
    moves, dt = _events(job, signs), getattr(process, "dt", None)
    n_steps = np.sum(series.times[:, -1] - series.start) / dt if dt else n_counts
    if not hasattr(process, "network"):
        n_draws = len(job.model.initial) if proposal == "bootstrap" else 1
        return float(_WORK_OF_A_STEP[proposal] * n_draws * n_steps + _WORK_OF_A_COUNT * n_counts)
    if dt:
        moves = _WORK_OF_A_LEAP * n_steps * (20 if proposal == "guided" else 1)
    elif isinstance(process, MomentClosure) or job.model.traits.deterministic:
        moves = _WORK_OF_A_SOLVE * n_counts
    elif proposal == "guided":
        moves = _WORK_OF_A_TILTED_EVENT * moves + _WORK_OF_A_BRIDGE * n_counts
    return float(moves + _WORK_OF_A_COUNT * n_counts)


def _filter(job: Job, proposal: str, n: float, signs: Signs | None) -> Candidate:
    target = Target.build(
        job,
        lambda: Particles.build(job.model, job.data, None, proposal, power_of_two(n)),
        in_float64=proposal == "laplace" or float_type() == np.float64,
    )
    return Candidate(target, _work_of_a_path(job, target.likelihood, signs))


def master_equation(job: Job, signs: Signs | None = None) -> Candidate | None:
    """If the model has one that is exact, and of a size that could be solved."""
    process = job.model.process
    if isinstance(process, Gillespie):
        with contextlib.suppress(JaxpopError), withheld_warnings():
            Master.require(job.model)
            target = Target.build(job, lambda: Master.build(job.model, job.data))
            # Every state is advanced at the pace of the busiest, and for longer than its mean.
            rounds = 6 * _events(job, signs) + 30 * job.data.times.size
            flows = target.likelihood.box.n_states * (len(process.network.reactions) + 1)
            work, likelihood = _WORK_OF_A_FLOW * rounds * flows, target.likelihood
            by_unit = {each.name: np.ones(1) for each in target.space.regressions}
            if likelihood.shares_moves(target.space.fixed | by_unit):
                n_states = likelihood.box.n_states
                work = work * n_states / likelihood.n_units + n_states * job.data.n_counts
            return Candidate(target, work)
    return None


def candidates(job: Job, signs: Signs | None = None) -> list[Candidate]:
    """Every exact likelihood of the model, likeliest to be the cheapest first.

    `signs` are those of a closure, which can tell the events and the particles that are needed.
    """
    model, data = job.model, job.data
    is_exact = any(model.family(name) == "exact" for name in data.values)
    with withheld_warnings():  # the first likelihood that was built has given them
        if has_stages(model, data.values):
            guided = _filter(job, "auto", FIRST_PARTICLES, None)
            return [_filter(job, "laplace", 16, None), guided]
        plain = FIRST_PARTICLES * (64 if is_exact and can_bridge(model) else 1)
        if signs is not None:
            needed = np.nan_to_num(np.median(signs.particles_needed), nan=np.inf) - data.n_counts
            plain = max(needed / AIMED_VARIANCE, 16)
        if not can_bridge(model):
            is_continuous = hasattr(model.process, "network") and not model.traits.deterministic
            # No particle ever lands on an exact count if its states are continuous.
            return [] if is_exact and is_continuous else [_filter(job, "auto", plain, signs)]
        n_bridges = max(min(plain / 4, _BRIDGES_FOR_A_COUNT * data.n_counts), 16)
        bootstrap = _filter(job, "bootstrap", plain, signs)
        bridge = _filter(job, "guided", min(n_bridges, FIRST_PARTICLES), signs)
    costs = [plain * bootstrap.work_of_a_path, n_bridges * bridge.work_of_a_path]
    found = [bootstrap, bridge]
    if master := master_equation(job, signs):
        found, costs = [*found, master], [*costs, master.cost]
    return [found[index] for index in np.argsort(costs)]


@contextlib.contextmanager
def compiling_its_filter(job: Job, approximation: Target) -> Iterator[None]:
    """Use a spare core for the filter that will correct Laplace's method, while that searches.

    A closure's filter must wait, since only the search can tell which one it needs.
    """
    needed = has_stages(job.model, job.data.values) and approximation.kind.accuracy == "approximate"
    compiling = [in_background(candidates(job)[0].target.compile)] if needed else []
    try:
        yield
    finally:
        wait(compiling)


def is_in_reach(candidate: Candidate) -> bool:
    fewest = FEWEST_PARTICLES if candidate.target.is_noisy else 1
    return fewest * candidate.work_of_a_path < _MOST_WORK


def _measured(stream: Stream, candidate: Candidate, draws: np.ndarray) -> Candidate:
    target = candidate.target.fitted_to(stream, draws)
    if target.is_noisy:
        return Candidate(target, candidate.work_of_a_path, measure_noise(stream, target, draws))
    growth = 1.0
    if isinstance(target.likelihood, Master):
        growth = target.likelihood.box.n_states / candidate.target.likelihood.box.n_states
    lp = possible(target(stream, draws[:SMALL_BATCH])["lp"])
    noise = Noise(np.zeros(target.likelihood.n_units), np.array([lp, lp]))
    return Candidate(target, growth * candidate.work_of_a_path, noise)


def choose_exact(
    journal: Journal,
    name: str,
    options: list[Candidate],
    draws: np.ndarray,
    by_unit: bool = False,
    is_pointless: Callable[[Noise], bool] = lambda _: False,
    most_work: float = _MOST_WORK,
) -> Candidate:
    """The option that is cheapest near these draws, with its noise measured at the first of them.

    Its particles suit the whole log-likelihood or, if `by_unit`, that of each unit alone. The
    search ends at a measurement that `is_pointless`, as when the draws are in the wrong place. Its
    particles are not raised beyond `most_work` for a point.
    """

    def variance_of(candidate: Candidate) -> float:
        assert candidate.noise is not None
        return np.quantile(candidate.noise.by_unit, 0.8) * 2 if by_unit else candidate.variance

    def choose(stream: Stream) -> RunState:
        tried: dict[int, Candidate] = {}
        for index, option in enumerate(options):
            least = min((each.cost for each in tried.values()), default=np.inf)
            n = min(option.n_particles, option.most_particles)
            if by_unit:
                n = min(
                    max(n // option.target.likelihood.n_units, _FEWEST_FOR_A_UNIT),
                    option.most_particles,
                )
            if any(each.noise and is_pointless(each.noise) for each in tried.values()):
                break
            if least < _TRIFLING_WORK or least < option.cost / 2:
                continue
            with contextlib.suppress(TooLargeError):
                tried[index] = _measured(stream.child(index), option.with_particles(n), draws)
        index = min(tried, key=lambda index: tried[index].cost)
        best = tried[index]
        while best.target.is_noisy and best.noise and not is_pointless(best.noise):
            variance, n = variance_of(best), best.n_particles
            most = max(power_of_two(most_work / best.work_of_a_path), n)
            wanted = particles_for(n, variance, AIMED_VARIANCE, most)
            best = best.with_particles(
                max(wanted, min(n, _FEWEST_FOR_A_UNIT)) if by_unit else wanted
            )
            if wanted <= 4 * n:  # a small change follows the 1 / n law
                break
            best = _measured(stream.child(wanted), best, draws)
        assert best.noise is not None
        noise, work = best.noise._asdict(), best.work_of_a_path
        return {"index": index, "settings": best.target.record(), "noise": noise, "work": work}

    state = journal.once(name, "trying exact likelihoods", choose)
    target = options[int(state["index"])].target.as_recorded(state["settings"])
    return Candidate(target, float(state["work"]), Noise(**state["noise"]))


def words_for(target: Target) -> str:
    likelihood = target.uncorrected.likelihood
    if likelihood.simulates and not target.is_noisy:
        return "the model's one path"
    if likelihood.simulates:
        proposal = likelihood.particle_filter.proposal
        if proposal == "guided" and can_bridge(likelihood.model):
            proposal = "bridge"
        if isinstance(likelihood.particle_filter, LookaheadFilter):
            proposal = "look-ahead"
        name = proposal.replace("laplace", "Laplace")
        return f"a {name} filter of {likelihood.n_particles} particles"
    if likelihood.name == "laplace":
        return "the Kalman filter" if target.kind.accuracy == "exact" else "Laplace's approximation"
    names = {"noiseless": "the model's one path", "master": "the master equation"}
    return names.get(likelihood.name, "a moment closure")
