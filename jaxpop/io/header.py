"""Finding the header in a grid, and the named columns below it."""

import dataclasses
import itertools
import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxpop.core.errors import JaxpopError, suggestion
from jaxpop.data.names import fold
from jaxpop.io.grid import MOST_PREAMBLE, Grid, StoredNumber, UnsavedFormula


@dataclasses.dataclass(frozen=True)
class Column:
    """A column's distinct texts, and which of them stands in each row.

    Parsing each distinct text once is what keeps a million rows quick.
    """

    source: str
    name: str
    texts: list[str]
    codes: np.ndarray
    rows: np.ndarray
    time_unit: str | None = None  # if the file records one
    date_order: str | None = None  # if the dates were put together from their parts

    def place(self, text: str) -> str:
        """Return words that lead the user to the first cell that holds `text`."""
        row = self.rows[np.argmax(self.codes == self.texts.index(text))]
        return f"{self.source}, row {row}, column {self.name!r}: {text[:60]!r}"

    def fault(self, text: str, problem: str) -> JaxpopError:
        return JaxpopError(f"{self.place(text)} {problem}")

    def take(self, chosen: np.ndarray) -> "Column":
        """Return some of the rows, without the texts that only the others hold."""
        codes, kept = pd.factorize(self.codes[chosen])
        texts = [self.texts[code] for code in kept]
        return dataclasses.replace(self, texts=texts, codes=codes, rows=self.rows[chosen])


def clean(cell: str) -> str:
    if isinstance(cell, (StoredNumber, UnsavedFormula)):
        return cell
    text = (
        cell
        if cell.isascii()
        else re.sub("[\u200b\u200e\u200f\ufeff]", "", unicodedata.normalize("NFC", cell))
    )
    return " ".join(text.split())


def base_name(name: str) -> str:
    """Return `time` for `time#2`, which means the second column of that name."""
    return re.sub(r"#\d+$", "", name)


class Table:
    """The rows under the first row that holds the wanted names."""

    def __init__(self, grid: Grid, wanted: Sequence[str]) -> None:
        self.grid, self.source = grid, grid.source
        names = {fold(base_name(name)) for name in wanted}
        candidates = [[clean(cell) for cell in row] for row in grid.rows[:MOST_PREAMBLE]]
        for row in filter(None, candidates):
            if row[0].startswith("#") and fold(row[0]) not in names:
                row[0] = row[0].lstrip("# ")

        def merit(index: int) -> tuple:
            row = candidates[index]
            commented = bool(row) and grid.rows[index][0].startswith("#")
            return len(names & set(map(fold, row))), not commented, sum(map(bool, row)) > 1, -index

        top = 0 if grid.has_made_up_names else max(range(len(candidates)), key=merit)
        self.header, self.header_number = candidates[top], grid.numbers[top]
        if grid.separator == " " and grid.rows[top][0] == "#":
            del self.header[0]
        numbered = any(row and row[0].strip()[:1].isdigit() for row in grid.rows[top + 1 :])
        body = [
            (number, row)
            for number, row in zip(grid.numbers[top + 1 :], grid.rows[top + 1 :], strict=True)
            if "".join(row).strip()
            and not self._is_comment(row, numbered)
            and row != grid.rows[top]
        ]
        if not body:
            raise JaxpopError(f"{self.source} has no rows of data under its header.")
        self.numbers, self.body = np.array([number for number, _ in body]), [row for _, row in body]
        for name in wanted:
            self.position(name)
        self._align()

    def _is_comment(self, row: list[str], numbered: bool) -> bool:
        """Say whether a row is a remark. A label such as '#1' or an error such as '#N/A' is data.

        Among rows that are `numbered` in their first cell, '# 1' is one that was commented out.
        """
        first = row[0].strip()
        if not first.startswith("#"):
            return False
        if not "".join(row[1:]).strip() or len(row) > len(self.header):
            return True
        if re.fullmatch(r"# ?\d+", first) and not numbered:
            return False
        return len(row) < len(self.header) or not re.match(r"#\w", first)

    def _align(self) -> None:
        width = len(self.header)
        if all(len(row) == width + 1 and row[-1].strip() for row in self.body[:50]):
            firsts = [row[0] for row in self.body]
            if len(set(firsts)) == len(firsts) and (
                self.grid.separator != "," or firsts[:2] == ["1", "2"]
            ):
                self.header, width = ["row name", *self.header], width + 1  # as R writes a table
        for number, row in zip(self.numbers, self.body, strict=True):
            # With spaces between cells, a short row does not show which of them is missing.
            if "".join(row[width:]).strip() or (len(row) < width and self.grid.separator == " "):
                raise JaxpopError(
                    f"{self.source}, row {number} has {len(row)} cells, but the header has "
                    f"{width}. Quote cells that hold the separator, fill gaps with NA, or set "
                    "separator (--separator)."
                )

    def has(self, name: str) -> bool:
        return fold(name) in map(fold, self.header)

    def position(self, name: str) -> int:
        exact = [k for k, cell in enumerate(self.header) if cell == name]
        found = exact or [k for k, cell in enumerate(self.header) if fold(cell) == fold(name)]
        if not found and base_name(name) != name:
            repeats = [
                k for k, cell in enumerate(self.header) if fold(cell) == fold(base_name(name))
            ]
            found = repeats[int(name.rpartition("#")[2]) - 1 :][:1]
        if len(found) > 1:
            raise JaxpopError(
                f"{self.source} has {len(found)} columns called {name!r}. Say which, as "
                f"'{name}#1' or '{name}#2'."
            )
        if not found:
            bare = "Its first row holds data, so its columns are called V1, V2 and so on."
            named = filter(None, self.header)
            raise JaxpopError(
                f"{self.source} has no column {name!r}. "
                + (bare if self.grid.has_made_up_names else suggestion(name, named))
            )
        return found[0]

    def keep(self, chosen: np.ndarray) -> None:
        self.numbers, self.body = self.numbers[chosen], list(itertools.compress(self.body, chosen))

    def unfold(self, clocks: Mapping[str, Sequence[str]]) -> None:
        """Repeat the rows for each time column, with only its own count columns filled.

        The first time column then holds all the times.
        """
        counted = {self.position(name) for names in clocks.values() for name in names}
        shared, body = self.position(next(iter(clocks))), []
        for clock, names in clocks.items():
            at, others = self.position(clock), counted - set(map(self.position, names))
            for row in self.body:
                cells = [*row, *[""] * (len(self.header) - len(row))]
                cells[shared] = cells[at]
                body.append(["" if k in others else cell for k, cell in enumerate(cells)])
        self.numbers, self.body = np.tile(self.numbers, len(clocks)), body

    def column(self, name: str) -> Column:
        at = self.position(name)
        cells = np.array([row[at] if at < len(row) else "" for row in self.body], object)
        codes, raw = pd.factorize(cells)
        if self.grid.typed:  # the number 1.125 and the text '1.125' may differ in meaning
            stored = np.array([isinstance(cell, StoredNumber) for cell in cells])
            _, firsts, codes = np.unique(2 * codes + stored, return_index=True, return_inverse=True)
            raw = cells[firsts]
        distinct: dict[tuple[type, str], int] = {}
        merged = np.array(
            [distinct.setdefault((type(text), text), len(distinct)) for text in map(clean, raw)]
        )
        texts, unit = [text for _, text in distinct], self.grid.time_units.get(self.header[at])
        return Column(self.source, name, texts, merged[codes], self.numbers, unit)
