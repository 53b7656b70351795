"""Counts over time, for one unit or many."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.core.elements import as_elements, split_element
from jaxpop.core.errors import JaxpopError
from jaxpop.data.names import distinguished
from jaxpop.data.naming import Naming
from jaxpop.data.records import Reading
from jaxpop.data.slots import BOUNDS, plain_series, read_bound, slot_of, with_bounds_apart

if TYPE_CHECKING:
    import pandas as pd


def _rows(values: Any, what: str) -> list[np.ndarray]:
    """Return one row of numbers for each unit, from a series, a matrix or a ragged list."""
    try:
        values = np.asarray(values) if hasattr(values, "__array__") else values
        nested = len(values) and np.ndim(values[0]) > 0
        rows = [np.array(row, float) for row in (values if nested else [values])]
    except (TypeError, ValueError, KeyError) as error:
        raise JaxpopError(f"{what} must hold numbers, with NaN for a missing count.") from error
    if any(row.ndim != 1 or not row.size for row in rows):
        raise JaxpopError(f"{what} must be a series, or a series for each unit, and not empty.")
    return rows


def _series(name: str, values: Any) -> dict[str, list[np.ndarray]]:
    """Return the series of one variable: one for each element, and one for each kind of bound."""
    try:
        cells = [np.asarray(row) for row in values] if np.ndim(values[0]) > 1 else []
    except (TypeError, ValueError, KeyError, IndexError):
        cells = []  # `_rows` says what is wrong
    if cells and len({each.shape[1:] for each in cells}) == 1:
        parts = [as_elements({name: each}, {name: each.shape[1:]}) for each in cells]
        found = (_series(part, [unit[part] for unit in parts]) for part in parts[0])
        return {slot: rows for each in found for slot, rows in each.items()}
    try:
        return {name: _rows(values, f"The counts {name!r}")}
    except JaxpopError as error:
        if not isinstance(error.__cause__, ValueError):
            raise
    values = np.asarray(values, object) if hasattr(values, "__array__") else values
    rows = values if np.ndim(values[0]) else [values]
    read = [[read_bound(str(cell).strip()) for cell in row] for row in rows]
    numbers = _rows([[text for _, text in row] for row in read], f"The counts {name!r}")
    bounds = np.array([bound for row in read for bound, _ in row])
    edges = np.cumsum([len(row) for row in numbers])[:-1]
    apart = with_bounds_apart(name, np.concatenate(numbers), bounds)
    return {slot: np.split(column, edges) for slot, column in apart.items()}


class Counts:
    """Observed series: `Counts({"count": y}, times=t)`.

    Args:
        values: for each observed variable a series, or one series for each unit (plot, cage,
            site). Series may differ in length. NaN marks a missing count, and text such as ">=20" a
            bound. For repeat counts or an array at each visit, give (units, times, ...).
        times: increasing times, shared by all units or one series for each.
        units: a DataFrame or dict of columns that describes each unit, such as its treatments.
        covariates: known values for `jp.Column`, each with one for each unit or for each visit.

    `naming` holds the names and dates of a file that the counts were read from, for plots.
    `times` and each of `values` are kept with the shape (units, times). A short unit is padded
    with NaN at its last time, and `lengths` holds each unit's true length. So each element
    has a series of its own, as in `count[0]`, and so has each kind of bound, as in `count>=`.
    """

    def __init__(
        self, values: Mapping[str, Any], times: Any, units: Any = None, covariates: Any = None
    ) -> None:
        if not isinstance(values, Mapping) or not values:
            raise JaxpopError("Counts takes a dict of series, as in Counts({'count': y}, times=t).")
        found = (_series(str(name), value) for name, value in values.items())
        series = {name: rows for each in found for name, rows in each.items()}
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
                    "with units along the first axis, also for several numbers at a visit."
                )
        filled = np.arange(self.lengths.max()) < self.lengths[:, None]
        self.times = np.repeat([[clock[-1]] for clock in clocks], filled.shape[1], axis=1)
        self.times[filled] = np.concatenate(clocks)
        self.values = {name: np.full(filled.shape, np.nan) for name in series}
        for name, rows in series.items():
            self.values[name][filled] = np.concatenate(rows)
        self.units = _columns({} if units is None else units, n_units)
        self.covariates = self._known({} if covariates is None else covariates, filled)
        #: Where a reader found each value: the file, the rows (units, times, repeats), the columns.
        self.origin: tuple[str, np.ndarray, dict[str, str]] | None = None
        #: What the file called its times and counts, and its dates, for plots and reports.
        self.naming = Naming()
        self._validate(filled)

    def _known(self, covariates: Any, filled: np.ndarray) -> dict[str, np.ndarray]:
        if not hasattr(covariates, "items"):
            raise JaxpopError(
                "covariates must be a DataFrame, or a dict such as {'Nights': [3, 5]}."
            )
        tables, (n_units, n_times) = {}, filled.shape
        for name, values in covariates.items():
            try:
                found = _series(str(name), values)
            except JaxpopError:
                raise JaxpopError(f"covariates[{name!r}] must hold numbers, or NaN.") from None
            for slot, rows in found.items():
                is_flat = np.ndim(next(iter(values))) == 0 and n_units > 1
                if is_flat and len(rows[0]) == n_units == n_times:
                    raise JaxpopError(
                        f"covariates[{name!r}] has {n_units} values, which could be for the units "
                        "or for the times. Give it the shape (units, 1), or (1, times)."
                    )
                rows = list(rows[0][:, None]) if is_flat and len(rows[0]) == n_units else rows
                rows = rows * n_units if len(rows) == 1 else rows
                sizes = zip(map(len, rows), self.lengths, strict=False)
                if len(rows) != n_units or any(size not in (1, length) for size, length in sizes):
                    raise JaxpopError(
                        f"covariates[{name!r}] needs a value for each unit, or for each of its "
                        "times."
                    )
                tables[slot] = np.full(filled.shape, np.nan)
                tables[slot][filled] = np.concatenate(list(map(np.resize, rows, self.lengths)))
                if slot_of(slot, [str(name)]).bound or np.isinf(tables[slot]).any():
                    raise JaxpopError(f"covariates[{name!r}] must hold finite numbers, or NaN.")
        return tables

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
        for name in plain_series(self.values):
            kinds = [name + bound for bound in ("", *BOUNDS) if name + bound in self.values]
            n_given = sum(~np.isnan(self.values[kind]) for kind in kinds)
            for unit, index in np.argwhere(n_given > 1)[:1]:
                raise JaxpopError(
                    f"{name!r} has more than one of a count and its bounds "
                    f"{self.position(name, unit, index)}. Keep one."
                )

    @classmethod
    def from_frame(cls, frame: "pd.DataFrame", **options: Any) -> "Counts":
        """Read counts from a DataFrame, with the options of `jp.read_counts`."""
        # Imported late because it loads pandas, which simulating and filtering do not need.
        from jaxpop.io.interpret import ReadOptions, interpret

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

    def position(self, name: str, unit: int, index: int) -> str:
        """Return words that lead the user to one cell of a series or a covariate."""
        text = f"at time {self.times[unit, index]:g} in {self.label(unit)}"
        if self.origin is None:
            return text
        source, rows, columns = self.origin
        repeat = (*slot_of(name).place, 0)[0] if rows.shape[2] > 1 else 0
        return f"{text} ({source}, row {rows[unit, index, repeat]}, column {columns[name]!r})"

    def place(self, name: str, unit: int, index: int) -> str:
        """Return words that lead the user to one count."""
        value = self.values[name][unit, index]
        return f"The {name!r} of {value:g} {self.position(name, unit, index)}"

    def select(self, units: Sequence[int] | None = None, until: float = np.inf) -> "Counts":
        """Select some of the units, up to and including a time."""
        chosen = np.arange(self.n_units) if units is None else np.asarray(units)
        kept = {u: np.flatnonzero(self.times[u, : self.lengths[u]] <= until) for u in chosen}
        part = Counts(
            {name: [table[u, kept[u]] for u in chosen] for name, table in self.values.items()},
            [self.times[u, kept[u]] for u in chosen],
            {name: column[chosen] for name, column in self.units.items()},
            {name: [table[u, kept[u]] for u in chosen] for name, table in self.covariates.items()},
        )
        part.naming = self.naming
        return part

    def with_values(self, values: Mapping[str, np.ndarray]) -> "Counts":
        """Return the same units and times with other counts, each of the shape (units, times)."""
        layout = self.times, self.lengths, self.units, self.covariates
        return unpadded_counts(values, *layout, self.naming)

    def to_frame(self) -> "pd.DataFrame":
        """Return a long table: the units' columns, `time`, the counts, then any covariates."""
        import pandas as pd

        unit, index = np.nonzero(np.arange(self.times.shape[1]) < self.lengths[:, None])
        described = self.units or ({"unit": np.arange(self.n_units)} if self.n_units > 1 else {})
        columns = [(name, column[unit]) for name, column in described.items()]
        tables = ("time", self.times), *self.values.items(), *self.covariates.items()
        columns += [(name, table[unit, index]) for name, table in tables]
        names = distinguished([name for name, _ in columns])
        return pd.DataFrame(
            {name: column for name, (_, column) in zip(names, columns, strict=True)}
        )

    def fingerprint(self) -> str:
        """Return a digest of the times and counts, whatever their names."""
        tables = [self.times, *(self.values[name] for name in sorted(self.values))]
        return hashlib.sha256(np.nan_to_num(tables, nan=-np.inf).tobytes()).hexdigest()

    def __repr__(self) -> str:
        described = f"; units described by {', '.join(self.units)}" if self.units else ""
        known = dict.fromkeys(split_element(name)[0] for name in self.covariates)
        described += f"; covariates {', '.join(known)}" if known else ""
        variables = dict.fromkeys(slot_of(name).variable for name in self.values)
        return (
            f"Counts: {self.n_counts} values of {', '.join(map(repr, variables))} in "
            f"{self.n_units} unit(s), from time {self.times.min():g} to {self.times.max():g}"
            f"{described}"
        )


def counts_of_reading(reading: Reading) -> Counts:
    """Build counts that can name the row and column of each value in their messages."""
    data = Counts(reading.values, reading.times, reading.units, reading.covariates)
    rows = np.zeros((*data.times.shape, reading.rows.shape[1]), int)
    rows[np.arange(data.times.shape[1]) < data.lengths[:, None]] = reading.rows
    data.origin, data.naming = (reading.source, rows, reading.columns), reading.naming
    return data


def unpadded_counts(
    values: Mapping[str, np.ndarray],
    times: np.ndarray,
    lengths: np.ndarray,
    units: Any,
    covariates: Mapping[str, np.ndarray],
    naming: Naming,
) -> Counts:
    def ragged(table: np.ndarray) -> list[np.ndarray]:
        return [row[:length] for row, length in zip(table, lengths, strict=True)]

    counts, known = ({k: ragged(v) for k, v in each.items()} for each in (values, covariates))
    data = Counts(counts, ragged(times), units, known)
    data.naming = naming
    return data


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
