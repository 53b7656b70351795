"""The command line's files are the catalog's own definitions, with priors for every parameter."""

import numpy as np
import pytest

import jaxpop as jp
from jaxpop.cli.arguments import MODELS
from jaxpop.cli.catalog_files import Choices, catalog_file
from jaxpop.cli.main import main
from jaxpop.modelfile.read import model_of_text


@pytest.mark.parametrize("name", MODELS)
def test_every_printed_model_can_be_read_back_with_its_meanings(name, tmp_path, capsys):
    assert main(["model", name]) == 0
    (tmp_path / "model.toml").write_text(capsys.readouterr().out)
    model, priors = jp.read_model(tmp_path / "model.toml")
    assert set(priors) == set(model.parameters) <= set(model.meanings)


@pytest.mark.parametrize("error", jp.catalog.ERRORS)
def test_a_file_and_its_python_model_are_one_definition(error):
    file = catalog_file(Choices("aphid", error, True), jp.Counts({"count": [20, 35]}, [0, 2]))
    model, priors = model_of_text(file.text, "aphid")
    assert model.traits.digest == jp.catalog.aphid(error, immigration=True).traits.digest
    assert np.all([hasattr(prior, "log_prob") for prior in priors.values()])
