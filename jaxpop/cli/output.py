"""What a command shows, and how it writes tables and reports."""

from pathlib import Path
from typing import Any

import pandas as pd

import jaxpop as jp
from jaxpop.core.cautions import warn


def csv_text(table: pd.DataFrame) -> str:
    """Write CSV in which no label can run as a spreadsheet formula."""

    def inert(cell: Any) -> Any:
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
            else cell
        )

    columns = [
        column if column.dtype.kind in "iufb" else column.map(inert) for _, column in table.items()
    ]
    header = [inert(name) for name in table.columns]
    return pd.concat(columns, axis=1).to_csv(
        index=False, header=header, float_format="%.12g", lineterminator="\n"
    )


def show(heading: str, table: pd.DataFrame) -> None:
    from jaxpop.results.fit import short_number

    print(f"\n{heading}\n{table.to_string(index=False, float_format=short_number)}", flush=True)


def show_fit(fit: Any, opening: str = "") -> None:
    """Print a fit, without its warnings, which were given as they arose."""
    print(f"\n{opening}{fit._text(fit._approximations + fit._prior_notes)}", flush=True)


def repeat_warnings(fit: Any) -> None:
    """Give the warnings of a saved fit again.

    The terminal leaves out any that it has shown already.
    """
    for caution in fit.warnings.cautions:
        warn(caution)


def require_free(path: str | Path, overwrite: bool) -> None:
    if Path(path).exists() and not overwrite:
        raise jp.JaxpopError(f"{path} exists. Choose another --out, or add --overwrite.")


def write_report(path: Path, fit: Any, model: Any, overwrite: bool, **options: Any) -> None:
    """Write the page, and show what it opens with."""
    from jaxpop.report.write import NO_MODEL, make_report

    require_free(path, overwrite)
    repeat_warnings(fit)
    found, answers, judgement = make_report(path, fit, model, overwrite=overwrite, **options)
    print(f"\nWhat was found\n{found or NO_MODEL}\n\nCan it be trusted?")
    for answer in answers:
        print(answer.heading + " See the warnings above." * bool(answer.cautions))
    for detail in judgement.reasons if model else ():
        print(f"  {detail}")
