"""Teaching a look-ahead filter what to look for, from the trails of its own particles.

Regression gives each leg a linear model with Normal noise, and each count a quadratic cost. A
backward Kalman recursion joins them into an outlook. The filter then goes nearer to where the
counts lead, and learns again, as in Heng, Bishop, Deligiannidis and Doucet (2020). The parameters
are among the regressors, so one outlook serves the whole posterior.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.devices import compiled, float_type, map_items
from jaxpop.base.pytrees import take
from jaxpop.data.slots import plain_series
from jaxpop.filters.cloud import Cloud
from jaxpop.filters.lookahead import LookaheadFilter, Outlook, Trail
from jaxpop.filters.passes import opening_stream, pass_streams
from jaxpop.methods.automatic.exact import Candidate, choose_exact
from jaxpop.methods.automatic.targets import Target
from jaxpop.methods.automatic.tempering import flattened
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.journal import Journal
from jaxpop.methods.posterior import Posterior
from jaxpop.model.model import Model
from jaxpop.model.observation import series_moments
from jaxpop.model.process import Params, State
from jaxpop.processes.maps import DiscreteProcess
from jaxpop.random.streams import Stream

_PARTICLES = 256
_POINTS, _TRAILS_OF_A_POINT = 48, 32
_LESSONS = 4
_MOST_LEGS = 6
_MOST_STATES, _MOST_TRAIL_VALUES = 16, 5e7
_RIDGE = 1e-6
_IMPOSSIBLE_SHARE = 0.05  # of the particles, above which a count's own score teaches too little
_BLUR_OF_A_COUNT = 0.25  # a variance, for a count that has none
# Work is counted as in `exact`: that of a leg for one particle, and of a filter for one point.
_WORK_OF_A_LEG, _WORTH_COMPILING = 4, 5e5


def _n_legs(target: Target) -> int:
    series, dt = target.likelihood.series, target.likelihood.model.process.dt
    usual_steps = np.median(np.diff(series.times[0], prepend=series.start[0])) / dt
    return int(np.clip(np.round(usual_steps), 1, _MOST_LEGS))


def _n_states(target: Target) -> int:
    return sum(map(math.prod, target.likelihood.model.traits.state_shapes.values()))


def _blank_outlook(target: Target) -> Outlook:
    with target.precision():
        u = np.zeros(target.space.size, float_type())
        params = jax.eval_shape(lambda u: target.posterior.point_at(u).params, u)
    n_features = _n_states(target) + len(params)
    shape = target.likelihood.series.times.size, _n_legs(target)
    zeros = np.zeros((*shape, n_features))
    return Outlook(zeros, zeros + 1, np.zeros((*shape, n_features + 1, n_features + 1)))


def can_look_ahead(target: Target) -> bool:
    likelihood = target.likelihood
    if not (target.is_noisy and isinstance(likelihood.model.process, DiscreteProcess)):
        return False
    return bool(
        likelihood.particle_filter.proposal == "bootstrap"
        and likelihood.n_units == 1
        and _n_states(target) <= _MOST_STATES
        and 2 * _POINTS * _TRAILS_OF_A_POINT * _blank_outlook(target).centre.size
        < _MOST_TRAIL_VALUES
    )


def _looking(target: Target, outlook: Outlook) -> Target:
    with target.precision():
        outlook = Outlook(*(np.asarray(table, float_type()) for table in outlook))
        own = LookaheadFilter(target.likelihood.model, _PARTICLES, outlook=outlook)
    return target.using(dataclasses.replace(target.likelihood, particle_filter=own))


def _soft_score(model: Model, x: State, p: Params, t: jax.Array, counts: State) -> jax.Array:
    """A Normal stand-in for a count's score, which tells a near miss from a far one."""
    laws, total = model.laws(x, p, t), jnp.zeros(())
    for name in plain_series(counts):
        count, (mean, variance) = counts[name], series_moments(laws, name, counts)
        total -= jnp.nan_to_num((count - mean) ** 2 / (2 * (variance + _BLUR_OF_A_COUNT)))
    return total


@compiled
def _trails(posterior: Posterior, stream: Stream, u: jax.Array) -> tuple[jax.Array, Trail]:
    """Each point's log-likelihood, and the trails of a few of its particles."""
    own, series = posterior.likelihood.particle_filter, posterior.likelihood.series
    unit, few = take(series, 0), slice(None, None, _PARTICLES // _TRAILS_OF_A_POINT)

    def one(item: tuple) -> tuple:
        streams, params = take(pass_streams(item[0], series), 0), posterior.point_at(item[1]).params
        p = {name: jnp.reshape(value, ()) for name, value in params.items()}

        def step(cloud: Cloud, index: jax.Array) -> tuple:
            cloud, report, _, trail = own.traced_step(take(streams, index), cloud, p, unit, index)
            t, counts = take((unit.times, unit.counts), index)
            soft = jax.vmap(lambda x: _soft_score(own.model, x, p | unit.known, t, counts))(cloud.x)
            is_hard = jnp.mean(trail.scores == -jnp.inf) > _IMPOSSIBLE_SHARE
            scores = jnp.where(is_hard, soft, trail.scores)
            kept = trail.opening[few], trail.before[:, few], trail.after[:, few], scores[few]
            return cloud, (report.log_likelihood, Trail(*kept))

        start = own.start(opening_stream(streams), p, unit)
        by_time, trail = jax.lax.scan(step, start, jnp.arange(len(unit.times)))[1]
        return jnp.sum(by_time), trail

    return map_items(one, (stream.split((len(u),)), u))


def _frame(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and scale of features (points, particles, features)."""
    centre, scale = features.mean(axis=(0, 1)), features.std(axis=(0, 1))
    return centre, np.where(scale > 1e-6 * np.abs(centre), scale, np.maximum(np.abs(centre), 1))


def _standardised(features: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.append((features - centre) / scale, np.ones((*features.shape[:-1], 1)), axis=-1)


def _least_squares(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    ridge = _RIDGE * len(inputs) * np.eye(inputs.shape[1])
    return np.linalg.solve(inputs.T @ inputs + ridge, inputs.T @ outputs)


def _quadratic_through(features: np.ndarray, costs: np.ndarray, n_states: int) -> Outlook:
    """Fitted where the cost is low. Each point has a level of its own, which no particle feels."""
    frame, is_finite = _frame(features), np.isfinite(costs)
    z, costs = _standardised(features, *frame), np.where(is_finite, costs, np.inf)
    curvature = np.zeros((z.shape[-1],) * 2)
    if not is_finite.any():
        return Outlook(*frame, curvature)
    excess = costs - np.nan_to_num(costs.min(axis=1, keepdims=True))
    weights = np.exp(-flattened(-excess.ravel(), is_finite.sum() / 2) * excess)[..., None]
    rows, columns = np.triu_indices(n_states, 0, z.shape[-1])
    table = np.dstack([z[..., rows] * z[..., columns], np.where(is_finite, excess, 0)])
    totals = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    table -= np.sum(weights * table, axis=1, keepdims=True) / totals
    table = (np.sqrt(weights) * table).reshape(-1, table.shape[-1])
    curvature[rows, columns] = _least_squares(table[:, :-1], table[:, -1])
    curvature += curvature.T
    # A cost that fell away to either side would send every particle after an outlier.
    bends, axes = np.linalg.eigh(curvature[:n_states, :n_states])
    curvature[:n_states, :n_states] = axes * np.maximum(bends, 0) @ axes.T
    return Outlook(*frame, curvature)


def _a_leg_earlier(later: Outlook, before: np.ndarray, after: np.ndarray) -> Outlook:
    frame, size = _frame(before), len(later.curvature)
    starts = _standardised(before, *frame).reshape(-1, size)
    ends = _standardised(after, later.centre, later.scale).reshape(-1, size)
    move = _least_squares(starts, ends)
    noise = np.cov(ends - starts @ move, rowvar=False)
    blurred = np.linalg.solve(np.eye(size) + later.curvature @ noise, later.curvature)
    return Outlook(*frame, move @ blurred @ move.T)


def _outlook_from(trail: Trail, n_states: int) -> Outlook:
    """From trails with the leading axes (points, times)."""
    n_times, n_legs = trail.before.shape[1:3]
    stages: list[Outlook] = []  # last first
    for index in reversed(range(n_times)):
        before, after = (each[:, index].astype(float) for each in (trail.before, trail.after))
        costs = -trail.scores[:, index].astype(float)
        if stages:
            z = _standardised(trail.opening[:, index + 1], *stages[-1][:2])
            costs += np.sum(z @ stages[-1].curvature * z, axis=-1) / 2
        later = _quadratic_through(after[:, -1], costs, n_states)
        for leg in reversed(range(n_legs)):
            later = _a_leg_earlier(later, before[:, leg], after[:, leg])
            stages.append(later)
    return jax.tree.map(
        lambda *rows: np.reshape(rows, (n_times, n_legs, *rows[0].shape)), *reversed(stages)
    )


def _lesson(stream: Stream, state: RunState, target: Target, points: np.ndarray) -> RunState:
    """Try the latest outlook, keep it if it is the best so far, and learn the next from it."""
    with target.precision():
        posterior = _looking(target, Outlook(**state["latest"])).posterior
        scores, trail = jax.device_get(_trails(posterior, stream, points.astype(float_type())))
    # Every outlook gives the same mean likelihood, so the highest logs have the least noise.
    level = np.median(np.where(np.isfinite(scores), scores, -np.inf))
    if level >= state["level"]:
        state |= {"level": level, "best": state["latest"]}
    usable = np.isfinite(trail.after).reshape(len(scores), -1).all(axis=1)
    if np.isfinite(level):  # a filter that died went on astray, and serves only if most did
        usable &= np.isfinite(scores)
    if usable.any():
        trail = Trail(*(table[usable] for table in trail))
        state["latest"] = _outlook_from(trail, _n_states(target))._asdict()
    return state | {"done": state["done"] + 1}


def looking_ahead_if_it_pays(journal: Journal, plain: Candidate, draws: np.ndarray) -> Candidate:
    """For parameters like these, in place of a bootstrap filter that would need many particles."""
    work = choose_exact(journal, "noise without an outlook", [plain], draws, most_work=0).work
    if work < max(_WORTH_COMPILING, _PARTICLES * plain.work_of_a_path):
        return plain
    target, blank = plain.target, _blank_outlook(plain.target)._asdict()
    points = np.resize(draws, (_POINTS, draws.shape[1]))
    opening = {"latest": blank, "best": blank, "level": -np.inf, "done": 0, "total": _LESSONS + 1}
    state = journal.repeat(
        "outlook",
        "learning to look ahead",
        lambda _: opening,
        lambda stream, state: _lesson(stream, state, target, points),
    )
    work = plain.work_of_a_path + _WORK_OF_A_LEG * math.prod(blank["centre"].shape[:2])
    return Candidate(_looking(target, Outlook(**state["best"])), work)
