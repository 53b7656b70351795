"""Run comparisons, and write each one's table into the page of the manual that shows it."""

import argparse
import importlib
import re
import warnings
from pathlib import Path

import jaxpop as jp

DOCS = Path(__file__).parents[1] / "docs"
TABLES = {
    "performance": {
        "simulators": ["gillespie", "tau_leap", "cores"],
        "filters": ["filters", "scaling"],
        "automatic": ["fit_beside_pmmh", "jags", "tmb", "hard_fits"],
        "fitting": ["cotton", "gibbs", "plots", "pmmh", "if2"],
        "surveys": ["sites"],
        "commands": ["commands"],
        "checks": ["checks"],
    },
    "validation": {
        "references": ["likelihoods", "maxima", "dsmts", "posteriors", "mustard", "real_mustard"],
        "exactness": ["fit_references", "families", "bridges"],
        "repeats": ["trials", "coverage", "calibration"],
        "surveys": ["forecasts"],
        "verdicts": ["verdicts"],
        "closures": ["closures"],
    },
}
PLACES = {
    name: (page, module)
    for page, modules in TABLES.items()
    for module, names in modules.items()
    for name in names
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        default=["performance"],
        help=f"pages or tables: {', '.join([*TABLES, *PLACES])}",
    )
    parser.add_argument("--no-write", action="store_true", help="only print the tables")
    options = parser.parse_args()
    if unknown := set(options.names) - {*TABLES, *PLACES}:
        parser.error(f"unknown names: {', '.join(unknown)}")
    jp.use_all_cores()
    warnings.simplefilter("ignore")
    from benchmarks.harness import Missing, context, markdown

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
        if not options.no_write:
            path = DOCS / f"{page}.md"
            marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
            path.write_text(
                marked.sub(
                    lambda match, text=text: f"{match[1]}{text}\n{match[2]}", path.read_text()
                )
            )


if __name__ == "__main__":
    main()
