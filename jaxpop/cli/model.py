"""`jaxpop model`: a catalog model as a file to edit."""

import argparse
import sys

import numpy as np

import jaxpop as jp
from jaxpop.cli.arguments import MODELS
from jaxpop.cli.catalog_files import Choices, catalog_file
from jaxpop.cli.check import read
from jaxpop.cli.setup import choices_of

_STAND_IN = (
    "These priors suit counts near 100, made once in each of 20 units of time. Edit them, or give "
    "jaxpop model your file of counts, with --time and --count, to have them scaled to it."
)


def without_counts(choices: Choices) -> str:
    """Return the file's text, scaled to counts that stand in for the user's."""
    is_array = choices.name.startswith(("leslie", "multispecies"))
    names = ["first", "second", "third"] if is_array else ["count"]
    data = jp.Counts(dict.fromkeys(names, np.full(21, 100)), np.arange(21))
    if choices.name == "sir":
        choices = choices._replace(given={"population": 1000} | choices.given)
    is_scaled = not choices.name.startswith("mustard")
    return catalog_file(choices, data)._replace(note=_STAND_IN * is_scaled).text


def run(options: argparse.Namespace) -> None:
    if options.model is None:
        print("\n".join(MODELS))
        return
    choices = choices_of(options)
    text = catalog_file(choices, read(options)).text if options.file else without_counts(choices)
    sys.stdout.buffer.write(text.encode())
    sys.stdout.flush()
