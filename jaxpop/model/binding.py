"""Completing a model from a call: which parameters are known columns, and which are arrays.

Every public call that takes params, priors or a box begins with `bind`.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxpop.core.elements import Shape
from jaxpop.core.errors import JaxpopError
from jaxpop.data.counts import Counts
from jaxpop.model.covariate import Column, as_known
from jaxpop.model.known import tables_of
from jaxpop.model.model import Model

Shapes = dict[str, Shape]
IsBatch = Callable[[Shapes], bool]
"""Whether arrays of these shapes could be single numbers for each path, set, search or unit."""


def bind(
    model: Model,
    entries: Mapping[str, Any],
    data: Counts | None = None,
    is_batch: IsBatch = lambda _: False,
    what: str = "params",
) -> Model:
    """Return the model that these entries are for.

    Input of a wrong type is left for later checks.
    """
    if not isinstance(model, Model) or not isinstance(entries, Mapping):
        return model
    known = {name: source for name, entry in entries.items() if (source := as_known(entry))}
    shapes, arrays = _column_shapes({**model.covariates, **known}, data), {}
    implied = model.process.parameter_shapes({})
    for name, entry in entries.items():
        is_range = what == "box" and isinstance(entry, tuple | list)
        if name not in model.shapes and name not in known and (shape := _shape_of(entry)):
            if is_range or hasattr(entry, "log_prob"):
                shapes |= {name: shape[is_range:]} if shape[is_range:] else {}
            elif name in implied:  # by a network that reads its elements
                shapes[name] = shape[-len(implied[name]) :]
            else:
                arrays[name] = shape
    if model.shapes or not arrays:  # once any shape is stated, none is guessed
        return completed(model, known, shapes, what)
    return _with_arrays(model, known, shapes, arrays, is_batch(arrays), what)


def bind_priors(model: Model, priors: Mapping[str, Any], data: Counts) -> Model:
    n = getattr(data, "n_units", 1)
    return bind(model, priors, data, lambda s: {*s.values()} <= {(n,), (1, n)}, "priors")


def bind_box(model: Model, box: Mapping[str, Any], data: Counts, n_starts: int) -> Model:
    n = getattr(data, "n_units", 1)
    batches = {(n_starts,), (n,), *itertools.product((1, n_starts), (1, n))}
    return bind(model, box, data, lambda shapes: {*shapes.values()} <= batches, "box")


def _shape_of(entry: Any) -> Shape:
    if hasattr(entry, "log_prob"):
        return entry.shape()
    try:
        return np.shape(entry)
    except (ValueError, TypeError):  # ragged, which a later check refuses in its own words
        return ()


def _column_shapes(sources: Mapping[str, Any], data: Counts | None) -> Shapes:
    """Return the shapes of the known columns.

    A column that differs among the repeat counts of a visit has a value for each of them.
    """
    columns = {name: each for name, each in sources.items() if isinstance(each, Column)}
    if not columns or not isinstance(data, Counts):
        return {}
    sizes = {name: len(tables_of(data, column)) for name, column in columns.items()}
    return {name: (size,) for name, size in sizes.items() if size > 1}


def completed(model: Model, known: Mapping[str, Any], shapes: Shapes, what: str) -> Model:
    known = {k: v for k, v in known.items() if repr(model.covariates.get(k)) != repr(v)}
    shapes = {name: shape for name, shape in shapes.items() if model.shapes.get(name) != shape}
    if not known and not shapes:
        return model
    try:
        return model.variant(
            repr((known, shapes)),
            lambda: {
                "covariates": {**model.covariates, **known},
                "shapes": {**model.shapes, **shapes},
            },
        )
    except JaxpopError as error:
        if not shapes:
            raise
        raise JaxpopError(
            f"From {what}, the parameters have the shapes {shapes}, with which the model fails. "
            f"{error} {_OTHER_READINGS}"
        ) from error


_OTHER_READINGS = (
    "If a parameter must be for one number, and is to vary by unit, use jp.Effects or jp.Column. "
    "To say which parameters are arrays, give the model shapes={...}."
)


def _with_arrays(
    model: Model, known: dict, shapes: Shapes, arrays: Shapes, may_be_batch: bool, what: str
) -> Model:
    """Bind the shapes of the arrays.

    Arrays are batches of single numbers if they can be, and otherwise the parameters' own.
    """

    def outline(more: Shapes) -> Any:
        return model.outline(known, shapes | more)

    plain = outline({})
    if plain and may_be_batch:
        for name, shape in arrays.items():
            if math.prod(shape) > 1 and outline({name: shape}) == plain:
                raise JaxpopError(
                    f"{what}[{name!r}] has the shape {shape}, which could be one array or a "
                    "number for each path, set or unit. Say which: give the model "
                    f"shapes={{{name!r}: {shape}}} for the first, or shapes={{{name!r}: ()}}."
                )
    elif not plain or outline(arrays) == plain or (shapes and outline(arrays)):
        shapes = shapes | arrays
    # Any other array would change the model's states or counts, and is refused as a bad batch.
    return completed(model, known, shapes, what)
