"""The README, the manual and the notebooks run as written."""

import json
import re
import shlex
import warnings

import numpy as np
import pytest
from oracles import assert_posterior, grid_posterior
from refresh import BLOCK, NOTEBOOKS, PAGES, ROOT, run_notebook, run_page, scratch_folder
from scipy import stats

import jaxpop as jp
from jaxpop.cli.main import main
from jaxpop.modelfile.laws import FAMILIES
from jaxpop.modelfile.read import model_of_text


def assert_only_expected(warned, page):
    """A page names each warning that it expects, in a comment `<!-- warns: its words -->`."""
    expected = re.findall(r"<!-- warns: (.*?) -->", page.read_text())
    assert not [text for text in warned if not any(words in text for words in expected)]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def each_page_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


def exact_death_rate(data):
    """The posterior mean and sd for the example of docs/other_libraries.md, by quadrature."""
    rates, times = np.linspace(0.01, 1.5, 3000), data.times[0]
    scores = stats.poisson.logpmf(data.values["count"], 60 * np.exp(-np.outer(rates, times)))
    prior = stats.lognorm.logpdf(rates, 1, scale=np.exp(-1))
    return grid_posterior(rates, scores.sum(axis=1) + prior)[1:]


@each_page_with("python")
@pytest.mark.slow
def test_the_code_of_each_page(page):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jp.JaxpopWarning)
        names, _ = run_page(page)
    assert_only_expected([str(k.message) for k in caught if k.category is jp.JaxpopWarning], page)
    assert "fit" not in names or names["fit"].summary()["r_hat"].max() < 1.05
    if page.stem == "other_libraries":
        assert_posterior(names["fit"], *exact_death_rate(names["data"]))


@each_page_with("sh")
@pytest.mark.slow
def test_the_commands_of_each_page(page, capsys):
    with scratch_folder():
        for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
            assert main(shlex.split(line)[1:]) == 0, line
    printed, errors = capsys.readouterr()
    assert_only_expected(re.findall(r"jaxpop: warning: (.*)", errors), page)
    # The figures may differ in their last digit from machine to machine.
    for line in "".join(blocks(page, "text")).splitlines():
        assert re.sub(r"\d+", "#", line) in re.sub(r"\d+", "#", printed)


@each_page_with("toml")
def test_the_model_files_of_each_page(page):
    for text in blocks(page, "toml"):
        model, priors = model_of_text(text, page.name)
        assert model.observed and set(priors) == set(model.parameters)
    if page.stem == "tutorial":
        assert text == (ROOT / "examples" / "beetles.toml").read_text()
    if page.stem == "model_files":
        named = set(re.findall(r"`(\w+)\(", page.read_text()))
        assert FAMILIES.keys() - named == {"NegativeBinomial2"}  # NumPyro's name for the same


def n_figures(cells):
    outputs = (output for cell in cells for output in cell.get("outputs", ()))
    return sum("image/png" in output.get("data", {}) for output in outputs)


def warnings_of(cells):
    """Their words, without their figures."""
    texts = (
        "".join(output.get("text", "")) for cell in cells for output in cell.get("outputs", ())
    )
    return [
        re.sub(r"[\d.]+", "#", each) for each in re.findall("JaxpopWarning: .*", "".join(texts))
    ]


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.study
def test_each_notebook_draws_its_figures_in_a_kernel(notebook, request, monkeypatch):
    if notebook.stem == "blowflies":
        request.getfixturevalue("published_data")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    stored = json.loads(notebook.read_text())["cells"]
    cells = run_notebook(notebook).cells
    assert n_figures(cells) == n_figures(stored)
    assert warnings_of(cells) == warnings_of(stored)


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_each_notebook_is_stored_small_with_its_figures(notebook):
    assert n_figures(json.loads(notebook.read_text())["cells"]) >= 3
    assert notebook.stat().st_size < 200_000 and "site-packages" not in notebook.read_text()


def test_the_api_page_lists_every_public_name_and_links_lead_somewhere():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text()))
    assert not {*jp.__all__, *jp.plots.__all__} - listed
    for page in PAGES:
        prose = BLOCK.sub(lambda block: f"]({block[2] or '.'})", page.read_text())
        for target in re.findall(r"\]\((?!https:)([^)#]+)", prose):
            assert (page.parent / target).exists(), (page.name, target)
