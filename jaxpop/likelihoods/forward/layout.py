"""Which elements of a model have an axis in the forward algorithm, and how long each is at first.

The lengths are only guesses. What falls off an axis is measured, and the axis then grows.
"""

import dataclasses
import math
from collections.abc import Collection, Mapping

import jax.numpy as jnp
import numpy as np

from jaxpop.core.elements import element_name, split_element
from jaxpop.core.errors import JaxpopError
from jaxpop.distributions.densities import log_prob
from jaxpop.likelihoods.forward.elimination import read_for
from jaxpop.likelihoods.forward.tables import Axes, joined
from jaxpop.likelihoods.state_box import first_size
from jaxpop.likelihoods.timeline import counts_of, variables_in
from jaxpop.model.covariate import Varying
from jaxpop.model.model import Model
from jaxpop.model.series import Series
from jaxpop.steps.form import Form, first_count_of, form_of
from jaxpop.steps.terms import Element, Term

_MOST_ELEMENTS = 64  # of the states and draws, each of which is traced by itself


@dataclasses.dataclass(frozen=True)
class Layout:
    boxed: Axes  # the random elements of the state that the counts depend on
    carried: Axes  # and the others, which have one value for each unit
    #: Those in the box that start at a number which may not be whole, and so are carried at first.
    late: Axes
    first_draws: Axes
    draws: Axes
    #: For the axes whose length is not known: the groups that grow together.
    groups: tuple[Axes, ...] = ()
    usual_size: int = 0

    @property
    def is_closed(self) -> bool:
        """Say whether chance acts only on the start, whose draws are then the only axes."""
        return not self.draws

    @property
    def states(self) -> Axes:
        return self.first_draws if self.is_closed else self.boxed

    @property
    def axes(self) -> Axes:
        return joined(self.states, self.first_draws, self.draws)

    @property
    def open_axes(self) -> Axes:
        return joined(*self.groups)


def words_for(form: Form, element: Element) -> str:
    """Name an element, and a first draw after the state that it is."""
    states = (name for name, each in form.start.drawn_states.items() if each.name == element.source)
    name = next(states, element.source)
    shape = form.shapes.get(name, ())
    return element_name(
        name, tuple(map(int, np.unravel_index(element.place, shape))) if shape else ()
    )


def _refusal(cause: str) -> JaxpopError:
    return JaxpopError(f"The forward algorithm {cause}. Use jp.fit, which takes another route.")


def _whole_values(series: Series) -> set[str]:
    """Return the names of the known values that are always whole."""

    def is_whole(value: object) -> bool:
        is_joined = isinstance(value, Varying) and value.interpolation == "linear"
        return not is_joined and bool(np.all(np.asarray(getattr(value, "values", value)) % 1 == 0))

    known = series.known | {first_count_of(name): table for name, table in series.first.items()}
    broken = {split_element(name)[0] for name, value in known.items() if not is_whole(value)}
    return {split_element(name)[0] for name in known} - broken


def _require_counted_draws(form: Form, elements: Collection[Element]) -> None:
    drawn = form.of_start.draws | form.of_step.draws
    for draw in *form.start.draws, *form.step.draws:
        lows = [drawn[each].low.value for each in elements if each.source == draw.name]
        if lows and (draw.is_joint or not draw.is_whole):
            raise _refusal(f"sums over whole numbers, but {draw.name} is from a {draw.family}")
        if any(low is None or low < 0 for low in lows):
            raise _refusal(f"counts from zero, but {draw.name} may be negative")
        try:
            if lows:
                draw.ask(lambda law: log_prob(law, jnp.zeros(law.shape())))
        except NotImplementedError:
            raise _refusal(f"needs the probabilities of {draw.name}, which has none") from None


def _late_elements(form: Form, followed: Axes, boxed: Axes, names: set[str]) -> Axes:
    """Return the boxed elements that are whole only after a step, or refuse one that never is."""

    def holds(term: Term, whole: Collection[Element]) -> bool:
        return term.whole_if is not None and term.whole_if <= {*whole, *names}

    whole = {each for each in followed if holds(form.of_start.states[each], ())}
    while broken := {each for each in whole if not holds(form.of_step.states[each], whole)}:
        whole -= broken
    late = tuple(each for each in boxed if each not in whole)
    for each in late:
        if form.of_start.states[each].slopes or not holds(form.of_step.states[each], whole):
            raise _refusal(f"sums over whole numbers, and {words_for(form, each)} may not be one")
    return late


def _top_of(term: Term, tops: Mapping[Element, float]) -> float:
    """Guess the largest value of a term, from those of the elements that it reads."""
    if None in term.slopes.values():  # as a choice among small numbers would be
        return max(tops.get(each, math.inf) for each in term.slopes)
    if term.offset is None:
        return math.inf
    rising = {each: slope for each, slope in term.slopes.items() if slope and slope > 0}
    return term.offset + sum(slope * tops.get(each, math.inf) for each, slope in rising.items())


def _closed_pool(form: Form, layout: Layout) -> Axes:
    """Return the elements that the draws read, if no step can add to their total, as in an
    epidemic.
    """
    read = {k for each in layout.draws for k in form.of_step.draws[each].arguments.slopes}
    pool = tuple(each for each in layout.boxed if each in read)
    total = sum((form.of_step.states[each] for each in pool), Term.constant(0))
    never_rises = all(v is not None and v <= (k in pool) for k, v in total.slopes.items())
    return pool if never_rises and total.offset == 0 else ()


def _tops(form: Form, layout: Layout, series: Series) -> tuple[dict[Element, float], float]:
    """Return each axis's largest value, which may be infinite, and the largest of any start."""
    tops: dict[Element, float] = {}
    for each in layout.first_draws:
        tops[each] = _top_of(form.of_start.draws[each].high, tops)
    for each in layout.boxed:
        first, term = series.first.get(each.source), form.of_start.states[each]
        is_a_count = first is not None and not term.slopes
        tops[each] = float(np.max(first)) if is_a_count else _top_of(term, tops)  # type: ignore[arg-type]
    largest = max((top for top in tops.values() if top < math.inf), default=0)
    pool = _closed_pool(form, layout)
    total = sum(tops[each] for each in pool)
    # A bound that still rises once every element has had its turn goes on rising.
    for number in range(2 * len(layout.boxed) + 2):
        for each in layout.draws:
            tops[each] = _top_of(form.of_step.draws[each].high, tops)
        for each in layout.boxed:
            if (top := _top_of(form.of_step.states[each], tops)) > tops[each]:
                tops[each] = top if number <= len(layout.boxed) else math.inf
        tops |= {each: min(tops[each], total) for each in pool}
    return tops, largest


def _groups(form: Form, layout: Layout, is_open: Collection[Element]) -> tuple[Axes, ...]:
    groups = [{each} for each in layout.axes if each in is_open]
    for state in layout.boxed:
        linked = {state, *form.of_start.states[state].slopes, *form.of_step.states[state].slopes}
        together = set().union(*(group for group in groups if group & linked))
        groups = [group for group in groups if not group & linked] + [together] * bool(together)
    return tuple(tuple(axis for axis in layout.axes if axis in group) for group in groups)


def layout_for(model: Model, series: Series) -> tuple[Layout, tuple[int, ...]]:
    """Return the layout and the first length of each of its axes, or refuse the model."""
    form, variables = form_of(model), variables_in(model, series)
    followed = tuple(
        form.elements(k for k in form.shapes if any(k in form.observed[v] for v in variables))
    )
    while True:
        read = read_for(form.of_step, followed)
        if (more := joined(followed, (k for k in read if k.source in form.shapes))) == followed:
            break
        followed = more
    draws = tuple(each for each in form.of_step.draws if each in read)
    first_read = read_for(form.of_start, followed)
    first_draws = tuple(each for each in form.of_start.draws if each in first_read)
    if not draws + first_draws:
        raise _refusal("has nothing to sum over, since no count depends on a draw")
    if len(followed + draws + first_draws) > _MOST_ELEMENTS:
        raise _refusal(f"follows at most {_MOST_ELEMENTS} numbers among the states and draws")
    _require_counted_draws(form, draws + first_draws)
    boxed = tuple(each for each in followed if each in form.random_elements) if draws else ()
    late = _late_elements(form, followed, boxed, _whole_values(series))
    carried = tuple(each for each in followed if each not in boxed)
    layout = Layout(boxed, carried, late, first_draws, draws)

    tops, largest_start = _tops(form, layout, series)
    counts = counts_of(model, series.counts, [k for k in variables if form.hidden_from(k)])
    usual = first_size(max(largest_start, *(np.nanmax(v, initial=0) for v in counts.values())))
    sizes = tuple(int(tops[k]) + 1 if tops[k] < math.inf else usual for k in layout.axes)
    groups = _groups(form, layout, [axis for axis in layout.axes if tops[axis] == math.inf])
    return dataclasses.replace(layout, groups=groups, usual_size=usual), sizes
