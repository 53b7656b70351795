"""Opening a saved fit."""

import os

from jaxpop.results.fit import Fit
from jaxpop.results.maximum import Maximum
from jaxpop.results.netcdf import read_fields


def load(path: str | os.PathLike) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is ever run."""
    fields, is_sample = read_fields(path)
    return (Fit if is_sample else Maximum)(**fields)
