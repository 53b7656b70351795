"""Published counts: short tables are built in, and other people's files are downloaded."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxpop as jp
from jaxpop.data.naming import Naming
from jaxpop.model.design import Design

__all__ = ["blowflies", "cotton_intervals", "cotton_trial", "lamesa", "mustard"]

COTTON_FORMULA = "(Water + Nitrogen + Block)**2"
COTTON_REFERENCE = {"Water": "Low", "Nitrogen": "Blanket", "Block": 1}

_MUSTARD = {
    "J8": [13, 22.5, 29, 33.5, 55.5, 89, 100.5, 57, 24, 1],
    "J9": [0.4, 8.2, 18.5, 30.9, 111.5, 540.7, 755, 346.7, 1.9, 1.9],
}
# Gillespie and Golightly (2010), table 2: the 95% interval of lam, then of mu times 10,000.
_COTTON_INTERVALS = {
    "Intercept": (1.64, 1.86, 9.04, 9.87),
    "Water[Medium]": (0.501, 0.790, 0.573, 1.64),
    "Water[High]": (0.0888, 0.359, -2.04, -1.11),
    "Nitrogen[Variable]": (0.0553, 0.322, 0.184, 1.14),
    "Nitrogen[Zero]": (0.236, 0.529, 1.09, 2.08),
    "Block[2]": (-0.242, 0.0112, -4.11, -3.26),
    "Block[3]": (-0.169, 0.124, 1.27, 2.54),
    "Water[Medium]:Nitrogen[Variable]": (-0.341, -0.0614, 1.10, 1.85),
    "Water[Medium]:Nitrogen[Zero]": (-0.818, -0.525, -1.43, -0.553),
    "Water[High]:Nitrogen[Variable]": (-0.538, -0.266, 0.21, 1.02),
    "Water[High]:Nitrogen[Zero]": (-0.550, -0.253, -0.921, 0.0351),
    "Water[Medium]:Block[2]": (-0.697, -0.395, -2.47, -1.44),
    "Water[Medium]:Block[3]": (-0.613, -0.278, -2.75, -1.34),
    "Water[High]:Block[2]": (-0.214, 0.0824, 1.83, 2.76),
    "Water[High]:Block[3]": (-0.0784, 0.243, 1.66, 3.06),
    "Nitrogen[Variable]:Block[2]": (0.497, 0.781, -2.13, -1.21),
    "Nitrogen[Variable]:Block[3]": (-0.111, 0.187, -1.11, 0.252),
    "Nitrogen[Zero]:Block[2]": (0.587, 0.884, -0.0172, 0.919),
    "Nitrogen[Zero]:Block[3]": (0.0907, 0.403, -1.78, -0.475),
}


class _File(NamedTuple):
    folder: str
    name: str
    url: str
    sha256: str


_GITHUB = "https://raw.githubusercontent.com"
_BLOWFLY = _File(
    "blowfly",
    "blowfly.csv",
    f"{_GITHUB}/ionides/531w18/b0dd7e1e9610db1c49ad3545f554d8f65294d01a/final_project/26/blowfly.csv",
    "fdda203bd07c86e9918de3514d7fdd27a3760bbcf16d001b32a2e5784ebc4478",
)
_LAMESA = _File(
    "cotton",
    "aphids.RData",
    f"{_GITHUB}/jr-packages/jrGgplot2/abe3665392dc129445e786d9edf18e5c8302ada4/data/aphids.RData",
    "80bf01e19797f12dcf2b8a39bde18795c7bf4adf7035b38f273ce309588193cd",
)


def _fetch(file: _File) -> Path:
    """Return the file from the folder JAXPOP_DATA, or else from the cache, downloading it once."""
    if folder := os.environ.get("JAXPOP_DATA"):
        for path in filter(
            Path.is_file, (Path(folder, file.name), Path(folder, file.folder, file.name))
        ):
            if hashlib.sha256(path.read_bytes()).hexdigest() != file.sha256:
                raise jp.JaxpopError(
                    f"{path} is not the published file: its SHA-256 differs. Replace it from "
                    f"{file.url}"
                )
            return path
    import pooch

    try:
        return Path(pooch.retrieve(file.url, file.sha256, file.name, pooch.os_cache("jaxpop")))
    except (OSError, ValueError) as error:
        cause = "its SHA-256 was wrong" if "hash" in str(error) else "are you offline?"
        raise jp.JaxpopError(
            f"Could not download {file.name} ({cause}). Fetch {file.url} on any machine, and set "
            "the environment variable JAXPOP_DATA to the folder that holds it."
        ) from error


def _weekly(data: jp.Counts, counted: str) -> jp.Counts:
    data.naming = Naming("Week", "weeks", columns={"count": counted})
    return data


def blowflies() -> jp.Counts:
    """Load the adult sheep blowflies every second day, counted by Nicholson (1954, 1957).

    Downloaded.
    """
    return jp.read_counts(_fetch(_BLOWFLY), "Day", "Population")


def lamesa() -> jp.Counts:
    """Load the counts of cotton aphids in 27 plots over 7 weeks at Lamesa, Texas, in 2004.
    Downloaded.

    Collected by Matis, Parajulee, Matis and Shrestha (2008). This public file is not the five-visit
    table that Gillespie and Golightly (2010) fitted, and does not reproduce their estimates.
    """
    data = jp.read_counts(_fetch(_LAMESA), "Time", "Aphids", ["Water", "Nitrogen", "Block"])
    nitrogen = np.where(
        data.units["Nitrogen"] == "Block", "Blanket", data.units["Nitrogen"]
    )  # a slip in the file
    units = data.units | {"Nitrogen": nitrogen}
    return _weekly(jp.Counts(data.values, data.times, units), "Aphids")


def mustard(name: str = "J8") -> jp.Counts:
    """Load the weekly mean densities of mustard aphids on 30 plants: "J8" in 1988, or "J9" in 1989.

    Collected at Haryana Agricultural University, and given by Matis and others (2007) and in table
    1.1 of Wilkinson (2010).
    """
    if name not in _MUSTARD:
        raise jp.JaxpopError(f"The mustard series are 'J8' and 'J9', not {name!r}.")
    return _weekly(jp.Counts({"count": _MUSTARD[name]}, np.arange(1, 11)), "Aphids per plant")


def cotton_intervals() -> pd.DataFrame:
    """Return the 38 published 95% intervals (Gillespie and Golightly 2010, table 2)."""
    rows = [("lam", term, *row[:2]) for term, row in _COTTON_INTERVALS.items()]
    rows += [("mu", term, row[2] / 1e4, row[3] / 1e4) for term, row in _COTTON_INTERVALS.items()]
    return pd.DataFrame(rows, columns=["parameter", "term", "q2.5", "q97.5"])


def cotton_trial(key: jax.Array) -> jp.Counts:
    """Return a *simulated* trial with the paper's design, at the midpoints of its published
    intervals.
    """
    levels = {
        "Water": ["High", "Low", "Medium"],
        "Nitrogen": ["Blanket", "Variable", "Zero"],
        "Block": [1, 2, 3],
    }
    plots = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    units = {name: np.array(column.tolist()) for name, column in plots.items()}
    design = Design.build(COTTON_FORMULA, units, COTTON_REFERENCE)
    middles = cotton_intervals().set_index(["parameter", "term"]).mean(axis=1)
    matrix = np.column_stack([np.ones(27), design.matrix(units, 27)])
    rates = {name: matrix @ middles[name][list(design.terms)].to_numpy() for name in ("lam", "mu")}
    # The paper's simulation study starts each plot from a Poisson count with mean 28.
    first, rest = jax.random.split(key)
    starts = jp.random.poisson(first, 28.0, (27,))
    model = jp.catalog.aphid().replace(initial={"N": "n0", "C": "n0"})
    paths = jp.simulate(rest, model, rates | {"n0": starts}, [0, 1.14, 2.29, 3.57, 4.57], n=27)
    return _weekly(paths.counts(units=units), "Aphids")
