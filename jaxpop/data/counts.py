"""Counts over time, for one unit or many."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.base.errors import JaxpopError
from jaxpop.data.records import Reading

if TYPE_CHECKING:
    import pandas as pd


def _rows(values: Any, what: str) -> list[np.ndarray]:
    """One row of numbers for each unit, from a series, a matrix or a ragged list."""
    try:
        values = np.asarray(values) if hasattr(values, "__array__") else values
        nested = len(values) and np.ndim(values[0]) > 0
        rows = [np.array(row, float) for row in (values if nested else [values])]
    except (TypeError, ValueError, KeyError) as error:
        raise JaxpopError(f"{what} must hold numbers, with NaN for a missing count.") from error
    if any(row.ndim != 1 or not row.size for row in rows):
        raise JaxpopError(f"{what} must be a series, or a series for each unit, and not empty.")
    return rows


class Counts:
    """Observed series: `Counts({"count": y}, times=t)`.

    Args:
        values: for each observed variable a series, or one series for each unit (plot, cage,
            site). Series may differ in length. NaN marks a missing count.
        times: increasing times, shared by all units or one series for each.
        units: a DataFrame or dict of columns that describes each unit, such as its treatments.

    `times` and each of `values` are kept with the shape (units, times). A short unit is padded
    with NaN at its last time, and `lengths` holds each unit's true length.
    """

    def __init__(self, values: Mapping[str, Any], times: Any, units: Any = None) -> None:
        if not isinstance(values, Mapping) or not values:
            raise JaxpopError("Counts takes a dict of series, as in Counts({'count': y}, times=t).")
        series = {str(name): _rows(value, f"The counts {name!r}") for name, value in values.items()}
        n_units = len(next(iter(series.values())))
        clocks = _rows(times, "times")
        clocks = clocks * n_units if len(clocks) == 1 else clocks
        self.lengths = np.array([len(clock) for clock in clocks])
        for name, rows in series.items():
            if [len(row) for row in rows] != self.lengths.tolist():
                raise JaxpopError(
                    f"The counts {name!r} hold {len(rows)} series of length "
                    f"{sorted({len(row) for row in rows})}, but times holds {len(clocks)} of "
                    f"length {sorted(set(self.lengths.tolist()))}. Give one count for each time, "
                    "with units along the first axis."
                )
        filled = np.arange(self.lengths.max()) < self.lengths[:, None]
        self.times = np.repeat([[clock[-1]] for clock in clocks], filled.shape[1], axis=1)
        self.times[filled] = np.concatenate(clocks)
        self.values = {name: np.full(filled.shape, np.nan) for name in series}
        for name, rows in series.items():
            self.values[name][filled] = np.concatenate(rows)
        self.units = _columns({} if units is None else units, n_units)
        #: Where a reader found each count: the file, the rows, and each variable's column.
        self.origin: tuple[str, np.ndarray, dict[str, str]] | None = None
        self._validate(filled)

    def _validate(self, filled: np.ndarray) -> None:
        if not np.isfinite(self.times).all():
            raise JaxpopError("times must be finite. Drop the counts whose time is unknown.")
        for unit, index in np.argwhere((np.diff(self.times) <= 0) & filled[:, 1:])[:1]:
            raise JaxpopError(
                f"times must increase, but {self.times[unit, index + 1]:g} follows "
                f"{self.times[unit, index]:g} in {self.label(unit)}. Sort them, and merge repeats."
            )
        for name, table in self.values.items():
            for unit, index in np.argwhere(np.isinf(table))[:1]:
                raise JaxpopError(
                    f"{self.place(name, unit, index)} is infinite. Use NaN if missing."
                )

    @classmethod
    def from_frame(cls, frame: "pd.DataFrame", **options: Any) -> "Counts":
        """Counts from a DataFrame, with the options of `jp.read_counts`."""
        # Imported late because it loads pandas, which simulating and filtering do not need.
        from jaxpop.data.interpret import ReadOptions, interpret

        return counts_of_reading(interpret(frame, ReadOptions(**options)))

    @property
    def n_units(self) -> int:
        return len(self.times)

    @property
    def n_counts(self) -> int:
        return sum(int((~np.isnan(table)).sum()) for table in self.values.values())

    def label(self, unit: int | np.integer) -> str:
        parts = [f"{name}={column[unit]}" for name, column in self.units.items()]
        return ", ".join(parts) or f"unit {unit}"

    def place(self, name: str, unit: int, index: int) -> str:
        """Words that lead the user to one count."""
        text = (
            f"The {name!r} of {self.values[name][unit, index]:g} at time "
            f"{self.times[unit, index]:g} in {self.label(unit)}"
        )
        if self.origin is None:
            return text
        source, rows, columns = self.origin
        return f"{text} ({source}, row {rows[unit, index]}, column {columns[name]!r})"

    def select(self, units: Sequence[int] | None = None, until: float = np.inf) -> "Counts":
        """Some of the units, up to and including a time."""
        chosen = np.arange(self.n_units) if units is None else np.asarray(units)
        kept = {u: np.flatnonzero(self.times[u, : self.lengths[u]] <= until) for u in chosen}
        return Counts(
            {name: [table[u, kept[u]] for u in chosen] for name, table in self.values.items()},
            [self.times[u, kept[u]] for u in chosen],
            {name: column[chosen] for name, column in self.units.items()},
        )

    def with_values(self, values: Mapping[str, np.ndarray]) -> "Counts":
        """The same units and times with other counts, each of the shape (units, times)."""
        return unpadded_counts(values, self.times, self.lengths, self.units)

    def to_frame(self) -> "pd.DataFrame":
        """A long table: the units' columns, `time`, then the counts."""
        import pandas as pd

        unit, index = np.nonzero(np.arange(self.times.shape[1]) < self.lengths[:, None])
        described = self.units or ({"unit": np.arange(self.n_units)} if self.n_units > 1 else {})
        columns = [(name, column[unit]) for name, column in described.items()]
        columns += [
            (k, table[unit, index]) for k, table in [("time", self.times), *self.values.items()]
        ]
        return pd.concat([pd.Series(column, name=name) for name, column in columns], axis=1)

    def fingerprint(self) -> str:
        """A digest of the times and counts, whatever their names."""
        tables = [self.times, *(self.values[name] for name in sorted(self.values))]
        return hashlib.sha256(np.nan_to_num(tables, nan=-np.inf).tobytes()).hexdigest()

    def __repr__(self) -> str:
        described = f"; units described by {', '.join(self.units)}" if self.units else ""
        return (
            f"Counts: {self.n_counts} values of {', '.join(map(repr, self.values))} in "
            f"{self.n_units} unit(s), from time {self.times.min():g} to {self.times.max():g}"
            f"{described}"
        )


def counts_of_reading(reading: Reading) -> Counts:
    """Counts that can name the row and column of each value in their messages."""
    data = Counts(reading.values, reading.times, reading.units)
    rows = np.zeros(data.times.shape, int)
    rows[np.arange(data.times.shape[1]) < data.lengths[:, None]] = reading.rows
    data.origin = reading.source, rows, reading.columns
    return data


def unpadded_counts(
    values: Mapping[str, np.ndarray], times: np.ndarray, lengths: np.ndarray, units: Any
) -> Counts:
    def ragged(table: np.ndarray) -> list[np.ndarray]:
        return [row[:length] for row, length in zip(table, lengths, strict=True)]

    return Counts({name: ragged(table) for name, table in values.items()}, ragged(times), units)


def _columns(units: Any, n_units: int) -> dict[str, np.ndarray]:
    if not hasattr(units, "items"):
        raise JaxpopError(
            "units must be a DataFrame, or a dict such as {'Water': ['Low', 'High']}."
        )
    columns = {}
    for name, column in units.items():
        array = np.asarray(column)
        if array.shape != (n_units,):
            raise JaxpopError(f"units[{name!r}] needs one entry for each of the {n_units} units.")
        if any(entry is None or entry != entry for entry in array.tolist()):
            raise JaxpopError(f"units[{name!r}] has a missing entry. Give each unit a value.")
        columns[str(name)] = array if array.dtype.kind in "iuf" else array.astype(str)
    return columns
