"""The README, the manual and the notebooks run as written."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from oracles import assert_posterior, grid_posterior
from scipy import stats

import jaxpop as jp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
pytestmark = pytest.mark.filterwarnings("ignore::jaxpop.JaxpopWarning")


@pytest.fixture
def run(tmp_path, monkeypatch):
    def cells(sources):
        names = {}
        for source in sources:
            exec(source, names)
        return names

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXPOP_QUICK", "1")
    yield cells
    plt.close("all")


def exact_death_rate(data):
    """The posterior mean and sd for the example of docs/other_libraries.md, by quadrature."""
    rates, times = np.linspace(0.01, 1.5, 3000), data.times[0]
    scores = stats.poisson.logpmf(data.values["count"], 60 * np.exp(-np.outer(rates, times)))
    prior = stats.lognorm.logpdf(rates, 1, scale=np.exp(-1))
    return grid_posterior(rates, scores.sum(axis=1) + prior)[1:]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.stem
)
@pytest.mark.slow
def test_the_code_of_each_page(run, page):
    pd.DataFrame({"Week": range(6), "Beetles": [9, 21, 35, 61, 83, 118]}).to_excel("beetles.xlsx")
    names = run(BLOCK.findall(page.read_text()))
    assert "fit" not in names or names["fit"].summary()["r_hat"].max() < 1.05
    if page.stem == "other_libraries":
        assert_posterior(names["fit"], *exact_death_rate(names["data"]))


@pytest.mark.parametrize(
    "notebook", sorted((ROOT / "examples").glob("*.ipynb")), ids=lambda path: path.stem
)
@pytest.mark.slow
def test_each_notebook_draws_its_plots(run, notebook, request):
    if notebook.stem == "blowflies":
        request.getfixturevalue("published_data")
    run(
        "".join(cell["source"])
        for cell in json.loads(notebook.read_text())["cells"]
        if cell["cell_type"] == "code"
    )
    assert len(plt.get_fignums()) >= 2


def test_the_api_page_lists_every_public_name_and_links_lead_somewhere():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text()))
    assert not {*jp.__all__, *jp.plots.__all__} - listed
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
