"""The benchmarks are too slow to run here, but they must not go stale unseen."""

from pathlib import Path

import pytest
from scripts import output_of, python

ROOT = Path(__file__).parents[1]
FIND_EVERY_TABLE = """
import importlib
from benchmarks.__main__ import DOCS, PLACES

for name, (page, module) in PLACES.items():
    assert callable(getattr(importlib.import_module(f"benchmarks.{module}"), name))
    assert f"<!-- {name} -->" in (DOCS / f"{page}.md").read_text(), name
print(len(PLACES))
"""


@pytest.mark.slow
def test_every_table_has_its_function_and_its_place_in_the_manual():
    assert int(output_of(python(FIND_EVERY_TABLE, PYTHONPATH=str(ROOT)))) > 0
