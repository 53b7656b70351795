"""The Gaussian filter for a model in steps, whose draws need only a mean and a variance.

Write each draw as its mean plus a noise with its variance, and make the step linear about the
state's mean (Besbeas, Freeman, Morgan and Catchpole 2002):

    new mean       = step(mean, no noise)
    new covariance = F covariance F' + G V G'

F and G are the step's slopes in the state and in the noises, and V holds the draws' variances. That
is exact in its moments where each draw's mean and variance are linear in the state, as they are for
survivors and recruits. Each count then updates the moments as it does a network's.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxpop.core.elements import pack, unpack
from jaxpop.core.interpreting import hoisted_scan
from jaxpop.core.quadratics import product
from jaxpop.data.slots import slot_of
from jaxpop.distributions.introspection import plain
from jaxpop.distributions.moments import smooth_moments
from jaxpop.distributions.tabulated import tabulated_log_prob
from jaxpop.likelihoods.gaussian.update import TINY, Observation, Prediction, condition, log_score
from jaxpop.likelihoods.timeline import Rows, counts_of, step_times
from jaxpop.model.model import Model
from jaxpop.model.observation import score_counts, series_floor, series_moments
from jaxpop.model.process import Params, State, zeroed_where
from jaxpop.model.series import Series, has_counts
from jaxpop.steps.form import Form, form_of, start_inputs, step_inputs
from jaxpop.steps.program import Draw, Program
from jaxpop.steps.relaxing import relaxed

_MOST_UNROLLED = 2  # series of one variable, beyond which a loop compiles sooner


class Linearised(NamedTuple):
    """A program about one state."""

    mean: jax.Array
    slopes: jax.Array  # F
    noise: jax.Array  # G V G'


class Filtered(NamedTuple):
    """What the filter found at each row of a timeline."""

    mean: jax.Array  # after its counts
    step: Linearised  # that leaves it
    of_bounds: jax.Array  # the log probability of any counts that are only bounded
    predictions: dict[tuple[str, ...], Prediction]  # of the others, by group of series


def with_noise(law: Any, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return a draw's mean plus independent noises, and the variance of each of those."""
    base = plain(law)
    if isinstance(base, dist.MultivariateNormal):
        return base.loc + jnp.sum(base.scale_tril * noise[..., None, :], -1), jnp.ones(noise.shape)
    mean, variance = smooth_moments(law)
    if isinstance(base, dist.Dirichlet):  # whose noises are shared out, so that it still sums to 1
        spread = mean / (base.concentration.sum(axis=-1, keepdims=True) + 1)
        return mean + noise - mean * noise.sum(axis=-1, keepdims=True), spread
    if base.event_shape:
        raise NotImplementedError
    return mean + noise, jnp.maximum(variance, 0)


@dataclasses.dataclass(frozen=True)
class StepFilter:
    """One unit, at one set of parameters. The state is one flat vector."""

    model: Model
    p: Params  # with the unit's known values
    unit: Series

    @property
    def form(self) -> Form:
        return form_of(self.model)

    @functools.cached_property
    def lowest(self) -> np.ndarray:
        """Return the least mean of each element. A number of individuals cannot be negative."""
        form = self.form
        return np.array(
            [
                TINY if each in form.counting_elements else -np.inf
                for each in form.elements(form.shapes)
            ]
        )

    def _linearised(self, program: Program, inputs_of: Any, mean: jax.Array) -> Linearised:
        shapes = {each.name: each.shape for each in program.draws}
        rule = relaxed(program, self.form.random_states)

        def run(z: jax.Array) -> tuple:
            noises, variances = unpack(z[len(mean) :], shapes), {}

            def realise(draw: Draw, law: Any) -> jax.Array:
                value, variances[draw.name] = with_noise(law, noises[draw.name])
                return value

            after = pack(program.run(inputs_of(z[: len(mean)]), realise, rule), self.form.shapes)
            return after, (after, pack(variances, shapes))

        z = jnp.append(mean, jnp.zeros(sum(map(math.prod, shapes.values()))))
        slopes, (after, variances) = jax.jacfwd(run, has_aux=True)(z)
        by_state, by_noise = slopes[:, : len(mean)], slopes[:, len(mean) :]
        noise = product(by_noise * variances[None], by_noise.T) + jnp.zeros((len(after),) * 2)
        return Linearised(after, by_state, noise)

    def start(self) -> Linearised:
        inputs = start_inputs(self.p, self.unit.start, self.unit.first)
        return self._linearised(self.form.start, lambda _: inputs, jnp.zeros(0))

    def step(self, mean: jax.Array, number: Any, zeroed: State) -> Linearised:
        t = step_times(self.model, self.unit.start, number)

        def inputs_of(vector: jax.Array) -> Any:
            return step_inputs(zeroed_where(unpack(vector, self.form.shapes), zeroed), self.p, t)

        # A mean that has fallen to zero is lifted a little, where laws have no derivative.
        return self._linearised(self.form.step, inputs_of, jnp.maximum(mean, self.lowest))

    def observations(self, mean: jax.Array, row: Rows) -> list[tuple[list[str], Any]]:
        """Return each group of like series that read random states, with the `Observation` of the
        one at any place in that group.
        """
        model, form = self.model, self.form
        hidden = counts_of(model, row.counts, [k for k in model.observed if form.hidden_from(k)])
        slots = sorted((slot_of(name, model.observed), name) for name in hidden)
        elements = form.elements(form.shapes)

        def observation(variable: str, bound: str, names: list[str], place: Any) -> Observation:
            read = np.flatnonzero([each.source in form.hidden_from(variable) for each in elements])

            def laws(part: jax.Array) -> Any:
                vector = [
                    part[read.tolist().index(k)] if k in read else mean[k] for k in range(len(mean))
                ]
                return model.laws(unpack(jnp.stack(vector), form.shapes), self.p, row.seen_at)

            def moments(part: jax.Array) -> jax.Array:
                own = laws(part)
                pairs = [series_moments(own, name, row.counts, smooth_moments) for name in names]
                return jnp.array(pairs)[place]

            family, floor = model.family(variable), jnp.zeros(())
            if family == "lognormal":
                own = laws(jnp.maximum(mean, self.lowest)[read])
                floor = jnp.stack([series_floor(own, name) for name in names])[place]
            return Observation(moments, read, self.lowest[read], family, bound, floor)

        groups = itertools.groupby(sorted(slots, key=lambda k: k[0][::2]), lambda k: k[0][::2])
        named = [(kind, [name for _, name in members]) for kind, members in groups]
        return [(names, functools.partial(observation, k[0], k[1], names)) for k, names in named]

    def _updated(self, mean: jax.Array, covariance: jax.Array, row: Rows) -> tuple:
        """Return the moments after a row's counts, the score of any bounds among them, and the
        `Prediction` of each other one.
        """
        moments, of_bounds, predictions = (mean, covariance), jnp.zeros(()), {}
        for names, observation in self.observations(mean, row):

            def take_in(moments: tuple, item: tuple, observation: Any = observation) -> tuple:
                mean, covariance, *found = condition(observation(item[0]), item[1], *moments)
                return (mean, covariance), found

            items = np.arange(len(names)), jnp.stack([row.counts[name] for name in names])
            is_short = len(names) <= _MOST_UNROLLED
            moments, (scores, predicted) = jax.lax.scan(take_in, moments, items, unroll=is_short)
            if slot_of(names[0], self.model.observed).bound:
                of_bounds += scores.sum()
            else:
                predictions[tuple(names)] = predicted
        return *moments, of_bounds, predictions

    def run(self, rows: Rows, counted_rows: Any = None) -> Filtered:
        """Filter every row. If some are marked as `counted_rows`, the others have no counts."""

        def through_a_row(moments: tuple, item: tuple) -> tuple:
            number, row, is_counted = item
            updated: Any = functools.partial(self._updated, row=row)
            if is_counted is None:
                mean, covariance, *found = updated(*moments)
            else:
                updated = jax.jit(updated)  # which traces it just once
                blank = jax.tree.map(jnp.zeros_like, updated.eval_shape(*moments)[2:])
                mean, covariance, *found = jax.lax.cond(
                    is_counted, updated, lambda *moments: (*moments, *blank), *moments
                )
            step = self.step(mean, number, row.zeroed)
            spread = product(product(step.slopes, covariance), step.slopes.T) + step.noise
            # Beyond its last count a unit stands still, so that nothing can overflow.
            after = jax.tree.map(
                functools.partial(jnp.where, row.goes_on), (step.mean, spread), (mean, covariance)
            )
            return after, Filtered(mean, step, *found)

        start, items = self.start(), (jnp.arange(len(rows.seen_at)), rows, counted_rows)
        return hoisted_scan(through_a_row, (start.mean, start.noise), items, recomputes=True)[1]

    def contributions(self, found: Filtered, places: jax.Array) -> jax.Array:
        """Score the counts of each time, given the row of each.

        That is done for all of them at once, since nothing in the filter's loop waits for it.
        """
        model, form, unit = self.model, self.form, self.unit
        found = jax.tree.map(lambda table: jnp.take(table, places, axis=0, mode="clip"), found)
        total = found.of_bounds
        for names, predicted in found.predictions.items():
            counts = jnp.stack([unit.counts[name] for name in names], axis=1)
            seen = ~jnp.isnan(counts)
            safe = jax.tree.map(functools.partial(_where_seen, seen), (predicted, counts))
            total += jnp.where(seen, log_score(model.family(names[0]), *safe), 0).sum(axis=1)

        def score(mean: jax.Array, t: jax.Array, counts: State) -> jax.Array:
            laws = model.laws(unpack(mean, form.shapes), self.p, t)
            return score_counts(laws, counts, tabulated_log_prob)

        # The other counts, such as those of marked animals, need no approximation.
        others = [name for name in model.observed if not form.hidden_from(name)]
        if known := counts_of(model, unit.counts, others):
            total += jax.vmap(score)(found.mean, unit.times, known)
        return jnp.where(has_counts(unit.counts), total, 0)


def _where_seen(seen: jax.Array, table: jax.Array) -> jax.Array:
    return jnp.where(seen, table, 1)
