"""`jaxpop check`, and the reading of a file from the command line's options."""

import argparse
import dataclasses
import shlex
import sys
from collections.abc import Sequence
from typing import Any

from jaxpop.cli.columns import columns_of, overview
from jaxpop.cli.guesses import guessed_options
from jaxpop.cli.output import csv_text
from jaxpop.core.errors import JaxpopError
from jaxpop.data.counts import Counts
from jaxpop.data.names import fold
from jaxpop.io.interpret import ReadOptions
from jaxpop.io.read import read_counts
from jaxpop.model.design import design_columns

#: Every option of the reader has a flag of its own name, but for the columns that formulas name.
_READING = [field.name for field in dataclasses.fields(ReadOptions) if field.name != "describing"]


def pairs(entries: Sequence[str], flag: str) -> dict[str, str]:
    split = [entry.partition("=") for entry in entries]
    for name, sign, _ in split:
        if not sign or not name.strip():
            raise JaxpopError(f"{flag} takes NAME=VALUE, not {name!r}.")
    return {name.strip(): value.strip() for name, _, value in split}


def _grouped(entries: Sequence[str], flag: str) -> dict[str, list[str]]:
    """Read NAME=VALUE entries whose names may repeat."""
    groups: dict[str, list[str]] = {}
    for entry in entries:
        for name, value in pairs([entry], flag).items():
            groups.setdefault(name, []).append(value)
    return groups


def formulas(options: argparse.Namespace) -> dict[str, str]:
    """Return each parameter's formula, with the one for the model's main rates under ''."""
    return {
        name.strip(): formula
        for name, _, formula in (entry.rpartition("~") for entry in options.effects)
    }


def read(
    options: argparse.Namespace, known: Sequence[str] = (), treatments: Sequence[str] = ()
) -> Counts:
    """Read the file as the flags say.

    `known` are the columns that priors name, and `treatments` those in a file's effects.
    """
    describing = [*treatments, *design_columns(formulas(options).values(), options.random)]
    describing += getattr(options, "by", None) or []
    count = options.count[0] if len(options.count) == 1 else options.count or None
    if options.count and all("=" in entry for entry in options.count):
        count = _grouped(options.count, "--count")
    time = options.time
    if len(time) > 1 and all("=" in entry for entry in time):
        time = pairs(time, "--time")
    settings = {name: getattr(options, name) for name in _READING}
    settings |= {
        "time": time,
        "count": count,
        "unit": _distinct(options.unit),
        "describing": describing,
        "where": _grouped(options.where, "--where"),
        "covariates": _distinct([*options.covariates, *known]),
    }
    return read_counts(options.file, **settings)


def _distinct(names: Sequence[str]) -> list[str]:
    return list({fold(name): name for name in names}.values())


def in_words(data: Counts) -> str:
    """Describe the counts, with the unit that dates became, since every rate and prior is in that
    unit.
    """
    naming = data.naming
    dated = f" Time is in {naming.time_unit} (--time-unit), and 0 is {naming.when(0)}."
    return f"{data!r}.{dated if naming.first_date else ''}"


def _flags(values: dict[str, Any]) -> str:
    words = []
    for name, value in values.items():
        entries = [] if isinstance(value, bool) else [value] if isinstance(value, str) else value
        words += [f"--{name.replace('_', '-')}", *entries] if value else []
    return shlex.join(words)


def _suggest(options: argparse.Namespace) -> None:
    table, columns = columns_of(options)
    header = f"under the header in row {table.header_number}"
    if table.grid.has_made_up_names:
        header = "and no header, so the columns are called V1, V2 and so on"
    print(f"{options.file}: {len(table.body):,} rows {header}.")
    print(f"\n{overview(columns).to_string(index=False)}\n")
    if not (guess := guessed_options(columns)):
        print(
            "No guess at the flags would be sound. Name the column of times with --time, that of "
            "the counts with --count, and any that tell populations apart with --unit."
        )
        return
    guess |= {
        k: v
        for k, v in vars(options).items()
        if k in _READING and v not in (None, [], "refuse", False)
    }
    file, flags = shlex.quote(options.file), _flags(guess)
    print(f"A guess at the flags, from the columns' names and contents:\n\n    {flags}\n")
    try:
        print(f"They give {in_words(read(argparse.Namespace(**vars(options) | guess)))}")
    except JaxpopError as error:
        print(f"One thing is left to settle. {error}")
    print(
        f"\nSee those counts:  jaxpop check {file} {flags}"
        f"\nFit a model:       jaxpop fit {file} {flags} --model MODEL"
    )


def run(options: argparse.Namespace) -> None:
    if not (options.time or options.count or options.wide):
        _suggest(options)
        return
    data = read(options)
    sys.stdout.buffer.write(csv_text(data.to_frame()).encode())
    sys.stdout.flush()
    print(in_words(data), file=sys.stderr)
