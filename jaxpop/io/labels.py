"""The labels that tell units apart, and the slips of typing that would split one unit in two."""

import collections
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.errors import JaxpopError
from jaxpop.data.names import fold, unaccented
from jaxpop.io.header import Column
from jaxpop.io.numbers import NumberReader

_SHORTEST_MISSPELT = 5  # shorter words that differ by a letter are usually codes
_MOST_ALIKE = 8  # more labels than this that resemble one another are a scheme of codes
SLIP_REMEDY = (
    "If they are the same, correct the cell. If they differ, set allow_similar (--allow-similar)."
)


def read_labels(column: Column, numbers: NumberReader) -> np.ndarray:
    """Return each row's label: numbers if all are, or else the commonest spelling of each text."""
    values = numbers.values(column)
    if (
        not isinstance(values, str)
        and not np.isnan(values[[bool(text) for text in column.texts]]).any()
    ):
        # Codes such as 1.1 and 1.10 name different plots, though they are the same number.
        plain = {re.sub(r"[.,]0+$", "", text) for text in column.texts}
        if len(np.unique(values)) == len(plain) and np.nanmax(np.abs(values), initial=0) < 2**53:
            return values[column.codes]
    uses = np.bincount(column.codes, minlength=len(column.texts))
    spellings = collections.defaultdict(list)
    for text, n in zip(column.texts, uses, strict=True):
        spellings[fold(text)].append((-n, not text.istitle(), text))
    return np.array([min(spellings[fold(text)])[2] for text in column.texts])[column.codes]


def _skeleton(label: str) -> str:
    """Return a label without accents, leading zeros or punctuation, but for signs,
    as in N+ and N-.
    """
    text = re.sub(r"(?<![\d.,])0+(?=\d)", "", unaccented(label))
    text = re.sub(r"(?<=\d)[\W_]+(?=\d)|[\W_]", _mark, text)
    return text or label


def _mark(match: re.Match) -> str:
    """Return what punctuation leaves in a skeleton: the break in 1-11,
    and anything with a meaning.
    """
    before, after = match.string[: match.start()][-1:], match.string[match.end() :][:1]
    if before.isdigit() and after.isdigit():
        return " "
    if match[0] in "-−–":
        return "" if before.isalnum() and after.isalnum() else "-"
    return "" if match[0] in " .,;:!?_`'’\"()[]/\\*" else match[0]


def _near_spellings(label: str) -> set[str]:
    """Return skeletons, one of which a label shares with any other that is one inner
    letter away.
    """
    text = fold(label)
    words = re.finditer(rf"[^\W\d_]{{{_SHORTEST_MISSPELT},}}", text)
    inner = (at for word in words for at in range(word.start() + 1, word.end() - 1))
    return {_skeleton(text), *(_skeleton(text[:at] + text[at + 1 :]) for at in inner)}


def lookalikes(labels: Sequence[str], uses: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Yield the places of a rarer and a commoner label that could be one label,
    typed in two ways.
    """
    # Labels with different numbers are different, and most of a long list are then left alone.
    by_numbers = collections.defaultdict(list)
    for index, label in enumerate(labels):
        numbers = tuple(digits.lstrip("0") for digits in re.findall(r"\d+", fold(label)))
        by_numbers[numbers].append(index)
    groups = collections.defaultdict(list)
    for index in (each for group in by_numbers.values() if len(group) > 1 for each in group):
        for spelling in sorted(_near_spellings(labels[index])):
            groups[spelling].append(index)
    pairs = (
        pair
        for group in groups.values()
        if len(group) <= _MOST_ALIKE
        for pair in itertools.combinations(sorted(group, key=lambda k: (uses[k], -k)), 2)
    )
    for rare, common in dict.fromkeys(pairs):
        if _skeleton(labels[rare]) == _skeleton(labels[common]) or 2 * uses[rare] <= uses[common]:
            yield rare, common


def _misspelt(labels: np.ndarray, visits: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield the first rows of two labels that look alike, unless one visit counted both."""
    distinct, firsts, uses = np.unique(labels, return_index=True, return_counts=True)
    for rare, common in lookalikes(distinct.tolist(), uses.tolist()):
        if not np.isin(visits[labels == distinct[rare]], visits[labels == distinct[common]]).any():
            yield firsts[rare], firsts[common]


def _strays(units: np.ndarray, others: np.ndarray, times: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield the first rows of two units that differ in one label, and seem to be one series in
    pieces.
    """
    order = np.argsort(units, kind="stable")
    rows = np.split(order, np.flatnonzero(np.diff(units[order])) + 1)
    series = [(each[0], frozenset(times[each].tolist())) for each in rows]
    usual = max(
        collections.Counter(visits for _, visits in series).items(),
        key=lambda item: item[1] * len(item[0]),
    )[0]
    found = {(others[row], visits): row for row, visits in series}
    for row, visits in series:
        if 3 * len(visits) <= len(usual) and visits < usual:
            partner = found.get((others[row], usual - visits))
            if partner is not None:
                yield row, partner

    # Where the other labels nearly always fix this one, as a plot does its treatment, less is
    # needed to suspect the exceptions.
    siblings = collections.defaultdict(list)
    for row, visits in series:
        siblings[others[row]].append((row, visits))
    split = [group for group in siblings.values() if len(group) > 1]
    if 4 * len(split) <= len(siblings):
        for group in split:
            (partner, many), (row, few), *_ = sorted(group, key=lambda each: -len(each[1]))
            within = min(many) < min(few) and max(few) < max(many)
            if not few & many and (within or few | many == usual):
                yield row, partner


def groups_of(n_rows: int, *columns: np.ndarray) -> np.ndarray:
    """Give a number for each distinct combination of the columns' entries."""
    codes = np.zeros(n_rows, int)
    for column in columns:
        entries, distinct = pd.factorize(column)
        codes = pd.factorize(codes * len(distinct) + entries)[0]
    return codes


def check_for_slips(
    columns: list[Column], labels: dict[str, np.ndarray], times: np.ndarray
) -> None:
    """Refuse a label that looks like another one mistyped, since it would split a unit or a level.

    Two unlike labels whose visits fit together may be a site and its replacement, which only the
    user knows, so those are read as they stand, with a warning.
    """
    n_rows = len(times)

    def slip(column: Column, rows: tuple[int, int]) -> str:
        rare, meant = (column.texts[column.codes[row]] for row in rows)
        return (
            f"{column.source}, row {column.rows[rows[0]]}, column {column.name!r}: {rare!r} may be "
            f"a slip for {meant!r} (row {column.rows[rows[1]]}). {SLIP_REMEDY}"
        )

    for column in columns:
        own = labels[column.name]
        others = groups_of(n_rows, *(each for name, each in labels.items() if name != column.name))
        for rows in (
            _misspelt(own, groups_of(n_rows, others, times)) if own.dtype.kind == "U" else ()
        ):
            raise JaxpopError(slip(column, rows))
        for rows in itertools.islice(_strays(groups_of(n_rows, others, own), others, times), 1):
            warn(Code.STRAY_LABEL(slip=slip(column, rows)))
