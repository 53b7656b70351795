"""The order in which to take a program's draws, so that their joint table stays small.

Each draw adds an axis, and an axis is summed out as soon as nothing still to come reads it (the
bucket elimination of Dechter 1999). Two axes that matter only through their sum become one. So
survivors plus recruits never need a table of more than two axes.
"""

import itertools
import math
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from jaxpop.likelihoods.forward.tables import Axes, Sizes, joined
from jaxpop.steps.terms import Dependence, Element


class Add(NamedTuple):
    """Multiply the table by the law of one element of a draw."""

    element: Element
    reads: Axes  # the axes that its law reads
    axes: Axes  # of the table afterwards


class Merge(NamedTuple):
    """Let one axis hold its sum with another."""

    into: Element
    other: Element
    axes: Axes


def read_for(dependence: Dependence, results: Iterable[Element]) -> list[Element]:
    """Return every element of a state or a draw that one pass of a program reads for these."""
    found = dict.fromkeys(k for result in results for k in dependence.states[result].slopes)
    for element, drawn in reversed(dependence.draws.items()):
        if element in found:
            found |= dict.fromkeys(drawn.arguments.slopes)
    return list(found)


def order_of_work(
    dependence: Dependence,
    results: Sequence[Element],
    sizes: Sizes,
    boxed: Collection[Element],
    keeps_states: bool,
) -> list[Add | Merge]:
    """Return the operations that lead to a table of all that the results read.

    Args:
        boxed: the elements of the state that have axes. The others are known.
        keeps_states: whether those axes stay to the end, which gives the matrix of transitions.
            Otherwise the table starts with them, as the probability of each state.
    """
    needed = read_for(dependence, results)
    waiting = [element for element in dependence.draws if element in needed]
    terms = [dependence.states[result] for result in results]
    merged: set[Element] = set()

    def reads(element: Element) -> Axes:
        slopes = dependence.draws[element].arguments.slopes
        return tuple(k for k in slopes if k in boxed or k in dependence.draws)

    def held(waiting: Iterable[Element]) -> set[Element]:
        return {*(k for each in waiting for k in reads(each)), *(boxed if keeps_states else ())}

    def adding(element: Element) -> Add:
        wanted = held(set(waiting) - {element}).union(*(each.slopes for each in terms)) - merged
        whole = joined(axes, reads(element), [element])
        return Add(element, reads(element), tuple(axis for axis in whole if axis in wanted))

    def is_a_plain_sum(pair: Sequence[Element]) -> bool:
        slopes = [[each.slopes.get(axis, 0) for axis in pair] for each in terms]
        return held(waiting).isdisjoint(pair) and all(a == b is not None for a, b in slopes)

    axes = () if keeps_states else tuple(axis for axis in boxed if axis in needed)
    operations: list[Add | Merge] = []
    while waiting:
        ready = (adding(each) for each in waiting if not set(reads(each)) & set(waiting))
        # A draw that reads no axis is left until last, since the table can only shrink meanwhile.
        best = min(ready, key=lambda k: (math.prod(sizes[axis] for axis in k.axes), not k.reads))
        operations.append(best)
        waiting.remove(best.element)
        axes = best.axes
        pairs = itertools.permutations(sorted(axes, key=lambda axis: -sizes[axis]), 2)
        if waiting and (pair := next(filter(is_a_plain_sum, pairs), None)):
            merged.add(pair[1])
            axes = tuple(axis for axis in axes if axis != pair[1])
            operations.append(Merge(pair[0], pair[1], axes))
    return operations
