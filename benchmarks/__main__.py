"""Run comparisons, and write each one's table into the page of the manual that shows it."""

import argparse
import importlib
import os
import re
import sys
import warnings
from pathlib import Path

import jaxpop as jp

DOCS = Path(__file__).parents[1] / "docs"
TABLES = {
    "performance": {
        "simulators": ["gillespie", "tau_leap", "cores"],
        "filters": ["filters", "scaling"],
        "epidemics": ["influenza"],
        "automatic": ["fit_beside_pmmh", "jags", "tmb", "hard_fits", "time_limits"],
        "fitting": ["cotton", "gibbs", "plots", "pmmh", "if2"],
        "ecology": ["unmarked", "jags_on_surveys", "growth", "measles"],
        "surveys": ["sites"],
        "commands": ["commands", "reading"],
        "checks": ["checks"],
        "memory": ["many_models"],
    },
    "validation": {
        "references": ["likelihoods", "maxima", "dsmts", "posteriors", "mustard", "real_mustard"],
        "exactness": ["fit_references", "zoo", "bridges"],
        "repeats": ["trials", "coverage", "calibration"],
        "surveys": ["forecasts"],
        "verdicts": ["verdicts"],
        "closures": ["closures"],
        "generator": ["generator"],
    },
}
QUICK_TABLES = ["gillespie", "tau_leap", "influenza", "commands"]
PLACES = {
    name: (page, module)
    for page, modules in TABLES.items()
    for module, names in modules.items()
    for name in names
}


def write_table(path: Path, name: str, text: str) -> None:
    """Between its marks. A table may have further places, for a version of Python or a width."""
    from benchmarks.harness import vector_width

    page, version = path.read_text(), f"{sys.version_info.major}.{sys.version_info.minor}"
    marks = f"{name} {version}", f"{name} {vector_width()}", name
    mark = next(each for each in marks if f"<!-- {each} -->" in page)
    marked = re.compile(rf"(<!-- {re.escape(mark)} -->\n).*?(<!-- end -->)", re.DOTALL)
    path.write_text(marked.sub(lambda match: f"{match[1]}{text}\n{match[2]}", page))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        help=f"pages or tables: {', '.join([*TABLES, *PLACES])}",
    )
    parser.add_argument("--no-write", action="store_true", help="only print the tables")
    parser.add_argument(
        "--quick",
        action="store_true",
        help="print the headline tables, from fewer and shorter runs, in under ten minutes",
    )
    options = parser.parse_args()
    options.names = options.names or (QUICK_TABLES if options.quick else ["performance"])
    if unknown := set(options.names) - {*TABLES, *PLACES}:
        parser.error(f"unknown names: {', '.join(unknown)}")
    jp.use_all_cores()
    warnings.simplefilter("ignore")
    from benchmarks.harness import QUICK, Missing, context, markdown

    os.environ[QUICK] = "yes" * options.quick

    for name, (page, module) in PLACES.items():
        if name not in options.names and page not in options.names:
            continue
        try:
            rows = getattr(importlib.import_module(f"benchmarks.{module}"), name)()
            text = f"{markdown(rows)}\n\n{context()}"
        except Missing as error:
            print(f"\n{name} was not run: {error}")
            continue
        print(f"\n{name}\n{text}", flush=True)
        if not (options.no_write or options.quick):
            write_table(DOCS / f"{page}.md", name, text)


if __name__ == "__main__":
    main()
