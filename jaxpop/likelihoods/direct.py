"""The exact likelihood of a model in steps whose draws the counts fix: a product of densities.

If some states are counted without error at every step, and each is a fixed sum of draws plus
something known, then

    counts = slopes @ draws + the rest,

and the draws can be solved for. That covers a regression on the last state, and an epidemic whose
compartments are all seen, however large the numbers.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.elements import element_names, split_element, unpack
from jaxpop.core.errors import JaxpopError
from jaxpop.core.pytrees import static
from jaxpop.data.counts import Counts
from jaxpop.distributions.densities import log_density
from jaxpop.likelihoods.interface import Details, Likelihood, Point
from jaxpop.likelihoods.kind import LikelihoodKind
from jaxpop.likelihoods.timeline import Rows, Timeline, step_times, timeline_of
from jaxpop.model import cost
from jaxpop.model.model import Model
from jaxpop.model.process import Params, State, each_path, zeroed_where
from jaxpop.model.series import Series, series_of
from jaxpop.random.streams import Stream
from jaxpop.steps.form import form_of, has_form, start_inputs, step_inputs
from jaxpop.steps.program import Inputs, Program
from jaxpop.steps.terms import Element, dependence_of


class Solution(NamedTuple):
    """How a program's draws follow from the counts."""

    elements: tuple[Element, ...]  # of the state, one for each element of the draws
    series: tuple[str, ...]  # that count them
    inverse: tuple[tuple[float, ...], ...]  # of the slopes

    def run(self, program: Program, inputs: Inputs, counts: State) -> tuple[State, jax.Array]:
        """Return the state that the program makes, and the log density of its draws."""
        drawn = {each.name: jnp.zeros(each.shape) for each in program.draws}
        seen = [jnp.nan_to_num(counts[name], nan=1.0) for name in self.series]
        if drawn:
            rest = program.states_given(inputs, drawn)
            gaps = [
                y - rest[k].ravel()[place]
                for y, (k, place) in zip(seen, self.elements, strict=True)
            ]
            values = jnp.sum(np.array(self.inverse) * jnp.stack(gaps)[None], axis=1)
            drawn = unpack(values, {each.name: each.shape for each in program.draws})
        logs = [jnp.zeros(())]

        def realise(draw: Any, law: Any) -> jax.Array:
            logs.append(log_density(law, drawn[draw.name]))
            return drawn[draw.name]

        x = program.run(inputs, realise)
        for count, (name, place) in zip(seen, self.elements, strict=True):  # free of any rounding
            x[name] = x[name].ravel().at[place].set(count).reshape(x[name].shape)
        return x, sum(logs[1:], logs[0])


def _refusal(cause: str) -> JaxpopError:
    return JaxpopError(f"The counts do not fix every draw, since {cause}. Use jp.fit.")


def _solution(program: Program, counted: Sequence[tuple[Element, str]]) -> Solution:
    dependence = dependence_of(program)
    rows: list[list[Any]] = []
    chosen = []
    for element, series in counted:
        slopes = [dependence.states[element].slopes.get(each, 0.0) for each in dependence.draws]
        if slopes and None not in slopes and np.linalg.matrix_rank([*rows, slopes]) > len(rows):
            rows.append(slopes)
            chosen.append((element, series))
    if len(rows) < len(dependence.draws):
        raise _refusal("there are more of them than states that are counted exactly at every step")
    inverse = np.linalg.inv(np.reshape(rows, (len(rows), len(rows))))
    # Each set of counts must come from just one set of draws, and stretch no density.
    if not np.allclose(
        [np.round(inverse), np.round(rows).reshape(inverse.shape)],
        [inverse, np.reshape(rows, inverse.shape)],
    ):
        raise _refusal("a counted state is no plain sum of them")
    for draw in program.draws:
        try:
            draw.ask(lambda law: log_density(law, jnp.ones(law.shape())))
        except NotImplementedError:
            raise _refusal(f"{draw.name} has no density") from None
    elements, series_names = zip(*chosen, strict=True) if chosen else ((), ())
    return Solution(elements, series_names, tuple(map(tuple, np.round(inverse).tolist())))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Direct(Likelihood):
    timeline: Timeline
    of_start: Solution = static()
    of_step: Solution = static()

    name = "direct"

    @classmethod
    def suits(cls, model: Model, data: Counts) -> bool:
        is_counted = bool(model.traits.exactly_observed_arrays) and not model.traits.deterministic
        return is_counted and has_form(model)

    @classmethod
    def require(cls, model: Model) -> None:
        form_of(model)

    @classmethod
    def build(cls, model: Model, data: Counts) -> Self:
        form, series = form_of(model), series_of(model, data)
        timeline = timeline_of(model, series)
        counts, is_stepped = timeline.rows.counts, timeline.rows.goes_on[:, :-1]
        pairs = [
            pair
            for variable, state in model.traits.exactly_observed_arrays.items()
            for pair in zip(
                form.elements([state]), element_names(variable, form.shapes[state]), strict=True
            )
            if pair[1] in counts
        ]
        at_first = [(k, name) for k, name in pairs if not np.isnan(counts[name][:, 0]).any()]
        later = [
            (k, name) for k, name in pairs if not np.isnan(counts[name][:, 1:][is_stepped]).any()
        ]
        return cls(
            model, series, timeline, _solution(form.start, at_first), _solution(form.step, later)
        )

    @property
    def kind(self) -> LikelihoodKind:
        form = form_of(self.model)
        dense = {each.name for each in form.step.draws if not each.is_discrete}
        states = {
            k.source
            for k, term in form.of_step.states.items()
            if dense & {e.source for e in term.slopes}
        }
        exact = [
            k for k, state in self.model.traits.exactly_observed_arrays.items() if state in states
        ]
        densities = tuple(k for k in self.series.counts if split_element(k)[0] in exact)
        return LikelihoodKind(
            self.name, "exact", self.variables_of("normal", "lognormal") + densities, True
        )

    @property
    def title(self) -> str:
        return "the product of the draws' densities"

    def work(self, varying: Params, events: float | None = None) -> float:
        n_numbers = len(self.of_step.elements) + len(self.series.counts)
        return cost.COUNT * n_numbers * self.n_units * self.timeline.n_rows

    def details(self, stream: Stream | None, point: Point) -> Details:
        model, form = self.model, form_of(self.model)

        def one(p: Params, unit: Series, rows: Rows) -> jax.Array:
            p = {**p, **unit.known}
            first = jax.tree.map(lambda table: table[0], rows.counts)
            x, opening = self.of_start.run(
                form.start, start_inputs(p, unit.start, unit.first), first
            )

            def through_a_row(carry: tuple, item: tuple) -> tuple:
                (x, density), (number, row, next_counts) = carry, item
                score = density + model.score(x, p, row.seen_at, row.counts)
                # Beyond the last count, no derivative of an untaken step may spoil the rest.
                own = jax.tree.map(
                    lambda v: jnp.where(row.goes_on, v, jax.lax.stop_gradient(v)), (x, p)
                )
                inputs = step_inputs(
                    zeroed_where(own[0], row.zeroed), own[1], step_times(model, unit.start, number)
                )
                moved = self.of_step.run(form.step, inputs, next_counts)
                return jax.tree.map(
                    lambda *pair: jnp.where(row.goes_on, *pair), moved, (x, 0.0)
                ), score

            next_counts = {name: jnp.roll(table, -1) for name, table in rows.counts.items()}
            items = jnp.arange(len(rows.seen_at)), rows, next_counts
            return jax.lax.scan(through_a_row, (x, opening), items)[1]

        by_row = each_path(one, point.params, self.series, self.timeline.rows)
        return Details(self.timeline.by_time(by_row))
