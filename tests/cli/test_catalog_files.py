"""The text that the command line fits is the model that `jp.catalog` gives in Python."""

import jax
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.cli.arguments import MODELS
from jaxpop.cli.catalog_files import Choices, catalog_file
from jaxpop.cli.main import main
from jaxpop.distributions.interface import log_density
from jaxpop.modelfile.read import model_of_text

ERRORS = [Choices("aphid", error, True) for error in jp.catalog.ERRORS]
GIVEN = {"sir": {"population": 900}, "nicholson": {"delay": 2}}
CHOICES = [Choices(name, given=GIVEN.get(name.split("-")[0], {})) for name in MODELS] + ERRORS


def both_models(choices):
    names = "abc" if choices.name.startswith(("leslie", "multispecies")) else ["count"]
    file = catalog_file(choices, jp.Counts(dict.fromkeys(names, [20, 35, 50, 41]), [0, 2, 4, 6]))
    model, _ = model_of_text(file.text, choices.name)
    shapes = model.traits.shapes
    p = {
        name: np.full(shapes.get(name, ()), 0.2 + 0.07 * number)
        for number, name in enumerate(model.parameters)
    }
    p |= {"L": np.linalg.cholesky(0.5 * np.eye(3) + 0.5)} if "L" in p else {}
    return model, file.like, p


@pytest.mark.parametrize("choices", CHOICES, ids=lambda each: f"{each.name} {each.error or ''}")
def test_each_file_has_the_laws_of_its_python_model(choices):
    model, like, p = both_models(choices)
    x = {k: 9.0 + np.arange(np.prod(v)).reshape(v) for k, v in like.traits.state_shapes.items()}
    assert type(model.process) is type(like.process) and model.observed == like.observed
    assert model.traits.families == like.traits.families and model.reset == like.reset
    assert model.traits.exactly_observed == like.traits.exactly_observed
    assert getattr(model.process, "dt", None) == getattr(like.process, "dt", None)

    def laws(each):
        found = {"counts": each.laws(x, p, 0.0), "starts": {}}
        if isinstance(each.process, jp.Map):
            found["steps"] = each.process.laws(x, p, 0.0)
        if choices.name != "lotka-volterra":  # which the command line starts at random

            def noted(name, law):
                found["starts"][name] = law
                return x[name]

            found["values"] = each.start(p, 0.0, {"N": 7.0}, noted)
        return {(part, k): v for part, own in found.items() for k, v in own.items()}

    def score(law):
        return log_density(law, np.full(law.shape(), 11.0)) if hasattr(law, "log_prob") else law

    ours, theirs = jax.jit(
        lambda: [{k: score(v) for k, v in laws(m).items()} for m in (model, like)]
    )()
    assert ours.keys() == theirs.keys()
    for name in ours:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-4, err_msg=str(name))


@pytest.mark.parametrize("name", ["leslie", "nicholson"])
@pytest.mark.slow
def test_a_files_random_step_has_the_moments_of_its_python_model(key, name):
    model, like, p = both_models(Choices(name, given=GIVEN.get(name, {})))
    p |= {"n0": np.array([30.0, 20, 10])} if name == "leslie" else {"N0": 40.0, "P": 3.0}
    n = 20_000
    ours, theirs = (
        np.asarray(jp.simulate(key, m, p, [8], n).states["N"])
        for m in (model, like.replace(t0=model.t0))
    )
    for power in 1, 2:
        gap = np.mean(ours**power, axis=0) - np.mean(theirs**power, axis=0)
        assert np.all(np.abs(gap) <= 4 * np.std(theirs**power, axis=0) * (2 / n) ** 0.5)


@pytest.mark.parametrize("name", MODELS)
def test_every_printed_model_can_be_read_back_with_its_meanings(name, tmp_path, capsys):
    assert main(["model", name]) == 0
    (tmp_path / "model.toml").write_text(capsys.readouterr().out)
    model, priors = jp.read_model(tmp_path / "model.toml")
    assert set(priors) == set(model.parameters)
    assert {name for name in priors if name not in ("prey0", "predator0")} <= set(model.meanings)
