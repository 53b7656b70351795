"""Teaching a bootstrap filter to look ahead, where it would otherwise need many particles."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.devices import compiled, float_type, map_wanted
from jaxpop.core.pacing import in_parts
from jaxpop.core.pytrees import take
from jaxpop.data.slots import plain_series
from jaxpop.inference.algorithms.twist_learning import refit_twist
from jaxpop.inference.algorithms.weights import nan_to_neg_inf
from jaxpop.inference.candidates import Candidate
from jaxpop.inference.checkpoints import storable
from jaxpop.inference.facts import Facts
from jaxpop.inference.knowledge import Knowledge
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import LoopState, Runner
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.choice import choose_exact
from jaxpop.likelihoods.particle.cloud import Cloud
from jaxpop.likelihoods.particle.passes import opening_stream, pass_streams
from jaxpop.likelihoods.particle.proposals.twisted import (
    ParticleHistory,
    TwistedFilter,
    TwistingFunction,
    n_substeps,
)
from jaxpop.model.model import Model
from jaxpop.model.observation import series_moments
from jaxpop.model.process import Params, State
from jaxpop.random.streams import Stream

storable(TwistingFunction)

_PARTICLES = 256  # which leave enough variety after six resamplings between two counts
#: The regressions have a history from each of so many particles, at each of so many points.
_POINTS = 48
_HISTORIES_OF_A_POINT = 32
_LESSONS = 5  # of which the last only tries what the others learnt
_MOST_STATES = 16  # beyond which a quadratic has more terms than those histories can fix
_MOST_VALUES = 5e7  # of the histories, which then take 200 MB
_IMPOSSIBLE_SHARE = 0.05  # of the particles, above which a count's own score teaches too little
_BLUR_OF_A_COUNT = 0.25  # a variance, for a count that has none


@dataclasses.dataclass(frozen=True)
class _State(LoopState):
    latest: TwistingFunction
    best: TwistingFunction
    level: float = -np.inf  # the median log-likelihood under the best


def blank_twist(posterior: Posterior) -> TwistingFunction:
    """Return a function that favours no particle."""
    likelihood = posterior.likelihood
    n_parameters = len(posterior.space.free_numbers) + len(posterior.space.fixed)
    n_features = likelihood.n_twisting_features + n_parameters
    shape = likelihood.series.times.size, n_substeps(likelihood.model, likelihood.series)
    zeros = np.zeros((*shape, n_features))
    return TwistingFunction(zeros, zeros + 1, np.zeros((*shape, n_features + 1, n_features + 1)))


def twisted(posterior: Posterior, twist: TwistingFunction) -> Posterior:
    with posterior.precision():
        twist = TwistingFunction(*(np.asarray(table, float_type()) for table in twist))
        own = TwistedFilter(posterior.likelihood.model, _PARTICLES, twist=twist)
    return posterior.using(dataclasses.replace(posterior.likelihood, particle_filter=own))


def _soft_score(model: Model, x: State, p: Params, t: jax.Array, counts: State) -> jax.Array:
    """Score a count by a Normal stand-in, which tells a near miss from a far one."""
    laws = model.laws(x, p, t)
    total = jnp.zeros(())
    for name in plain_series(counts):
        mean, variance = series_moments(laws, name, counts)
        total -= jnp.nan_to_num((counts[name] - mean) ** 2 / (2 * (variance + _BLUR_OF_A_COUNT)))
    return total


@compiled
def _histories(posterior: Posterior, stream: Stream, u: jax.Array, wanted: jax.Array) -> tuple:
    """Return each point's log-likelihood, and the histories of a few of its particles."""
    own, series = posterior.likelihood.particle_filter, posterior.likelihood.series
    unit = take(series, 0)
    few = slice(None, None, _PARTICLES // _HISTORIES_OF_A_POINT)

    def one(item: tuple) -> tuple:
        streams = take(pass_streams(item[0], series), 0)
        p = {k: jnp.reshape(value, ()) for k, value in posterior.point_at(item[1]).params.items()}

        def step(cloud: Cloud, index: jax.Array) -> tuple:
            cloud, report, _, past = own.traced_step(take(streams, index), cloud, p, unit, index)
            t, counts = take((unit.times, unit.counts), index)
            soft = jax.vmap(lambda x: _soft_score(own.model, x, p | unit.known, t, counts))(cloud.x)
            is_hard = jnp.mean(past.scores == -jnp.inf) > _IMPOSSIBLE_SHARE
            scores = jnp.where(is_hard, soft, past.scores)
            kept = past.opening[few], past.before[:, few], past.after[:, few], scores[few]
            return cloud, (report.log_likelihood, ParticleHistory(*kept))

        start = own.start(opening_stream(streams), p, unit)
        by_time, history = jax.lax.scan(step, start, jnp.arange(len(unit.times)))[1]
        return jnp.sum(by_time), history

    return map_wanted(one, (stream.split((len(u),)), u), wanted)


def _lesson(stream: Stream, state: _State, plain: Posterior, points: np.ndarray) -> _State:
    """Try the latest function, keep it if it is the best so far, and learn the next from it."""
    with plain.precision():
        arguments = twisted(plain, state.latest), stream, points.astype(float_type())
        kernel, wanted = functools.partial(_histories, *arguments), np.ones(len(points), bool)
        scores, history = in_parts(kernel, wanted, ("histories", plain.sort_of_work))
    # Every function gives the same mean likelihood, so the highest logs have the least noise.
    level = float(np.median(nan_to_neg_inf(scores)))
    if level >= state.level:
        state = state.replace(level=level, best=state.latest)
    usable = np.isfinite(history.after).reshape(len(scores), -1).all(axis=1)
    if np.isfinite(level):  # a filter that died went on astray, and serves only if most did
        usable &= np.isfinite(scores)
    if usable.any():
        history = ParticleHistory(*(table[usable] for table in history))
        state = state.replace(latest=refit_twist(history, plain.likelihood.n_twisting_features))
    return state.replace(done=state.done + 1)


@dataclasses.dataclass(frozen=True)
class Twist(Stage[Knowledge]):
    @property
    def summary(self) -> str:
        return "Teach the filter to look ahead, if it would need many particles"

    def applies(self, facts: Facts) -> bool:
        return any(each.can_be_twisted for each in facts.exact)

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        plain = known.candidates[0]
        if not 0 < plain.posterior.likelihood.n_twisting_features <= _MOST_STATES:
            return known, Verdict.DONE
        blank = blank_twist(plain.posterior)
        if 2 * _POINTS * _HISTORIES_OF_A_POINT * blank.centre.size >= _MOST_VALUES:
            return known, Verdict.DONE
        work = choose_exact(runner, [plain], known.points, most_work=0)[0].work
        if work < max(runner.settings.work_worth_twisting, _PARTICLES * plain.work_of_a_path):
            return known, Verdict.DONE
        points = np.resize(known.points, (_POINTS, known.points.shape[1]))
        state = runner.repeat(
            "learning to look ahead",
            lambda _: _State(blank, blank, total=_LESSONS),
            lambda stream, state: _lesson(stream, state, plain.posterior, points),
        )
        taught = Candidate.priced(twisted(plain.posterior, state.best)).with_particles(_PARTICLES)
        return known.preferring(taught), Verdict.of_a_loop(state.is_finished)
