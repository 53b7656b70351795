"""What one pass of the forward algorithm costs, and which way of stepping is the cheaper."""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from jaxpop.distributions.tabulated import is_tabulated
from jaxpop.likelihoods.forward.elimination import Add, order_of_work
from jaxpop.likelihoods.forward.layout import Layout
from jaxpop.likelihoods.forward.tables import Axes, Sizes, joined
from jaxpop.model import cost
from jaxpop.steps.form import Form
from jaxpop.steps.program import Program
from jaxpop.steps.terms import Element, Term, dependence_of


class Load(NamedTuple):
    """What a pass meets in one data set."""

    n_units: int
    n_rows: int
    n_series: int
    by_unit: Collection[str]  # the names of the values that differ by unit
    by_time: Collection[str]


class Price(NamedTuple):
    work: float
    largest: int  # table, in entries
    largest_own: int  # of the tables that each unit has for itself
    by_matrix: bool = False


class _Uses(NamedTuple):
    """For how many units, and at how many times, a table is worked out."""

    units: int
    times: int

    def and_(self, other: "_Uses") -> "_Uses":
        return _Uses(*map(max, self, other))


def _of_a_program(
    program: Program, layout: Layout, boxed: Axes, sizes: Sizes, load: Load, uses: _Uses | None
) -> tuple[Price, _Uses]:
    """Price it for a table that has these `uses`, or with none, for the matrix of transitions."""
    dependence, by_matrix = dependence_of(program), uses is None
    n_rows = load.n_rows if boxed else 1
    uses, work, largest, largest_own = uses or _Uses(1, 1), 0.0, 1, 1

    def uses_of(term: Term) -> _Uses:
        is_carried = bool(set(term.slopes) & set(layout.carried))
        return _Uses(
            load.n_units if is_carried or term.names & set(load.by_unit) else 1,
            n_rows if is_carried or term.names & set(load.by_time) else 1,
        )

    def pay(price: float, axes: Iterable[Element], uses: _Uses, is_stored: bool = True) -> None:
        nonlocal work, largest, largest_own
        size = math.prod(sizes[axis] for axis in axes)
        work += price * size * uses.units * uses.times
        largest = max(largest, size * is_stored)
        largest_own = max(largest_own, size * is_stored * (uses.units > 1))

    axes: Axes = () if by_matrix else boxed
    for operation in order_of_work(dependence, layout.boxed, sizes, boxed, by_matrix):
        if isinstance(operation, Add):
            draw = next(each for each in program.draws if each.name == operation.element.source)
            own = uses_of(dependence.draws[operation.element].arguments)
            price = cost.TABULATED_MASS if draw.ask(is_tabulated) else cost.OTHER_MASS
            pay(price, (*operation.reads, operation.element), own)
            uses = uses.and_(own)
            pay(cost.PRODUCT, joined(axes, operation.reads, [operation.element]), uses, False)
        axes = operation.axes
        pay(cost.TABLE_ENTRY, axes, uses)
    for each in layout.boxed:
        uses = uses.and_(uses_of(dependence.states[each]))
    pay(cost.TABLE_ENTRY, joined(axes, boxed) if by_matrix else axes, uses)
    if by_matrix:
        pay(cost.TABLE_ENTRY, boxed * 2, uses)
    return Price(work, largest, largest_own, by_matrix), uses


def price_of(form: Form, layout: Layout, sizes: Sizes, load: Load, most_entries: float) -> Price:
    """Price the cheaper way, unless it alone needs a table with over so many entries."""
    n_states, every = math.prod(sizes[k] for k in layout.states), _Uses(load.n_units, load.n_rows)
    scoring = n_states * math.prod(every) * cost.TABULATED_MASS * (1 + load.n_series) / 2
    if layout.is_closed:
        size = n_states * load.n_rows
        return Price(scoring + n_states * load.n_units * cost.TABULATED_MASS, size, size)
    start = _of_a_program(form.start, layout, (), sizes, load, _Uses(1, 1))[0]
    plain = _of_a_program(form.step, layout, layout.boxed, sizes, load, every)[0]
    matrix, uses = _of_a_program(form.step, layout, layout.boxed, sizes, load, None)
    price = cost.PRODUCT if uses.units == 1 else cost.TABLE_ENTRY
    matrix = matrix._replace(work=matrix.work + price * n_states**2 * math.prod(every))
    step = min(plain, matrix, key=lambda each: (each.largest > most_entries, each.work))
    return Price(
        scoring + start.work + step.work,
        max(start.largest, step.largest),
        max(start.largest_own, step.largest_own, n_states),
        step.by_matrix,
    )
