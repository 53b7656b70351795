import json

import h5py
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import FORMAT_1, still

import jaxpop as jp

DATA = jp.Counts({"y": [0.3, -0.2]}, [0, 1])
NOISE = np.random.default_rng(0).normal(size=(2, 2000))


def by_hand(draws, **fields):
    return jp.Fit("mine", DATA, {"theta": dist.Normal()}, {}, [0, 0], {"theta": draws}, **fields)


def test_a_fit_built_by_hand_is_judged_by_its_draws():
    assert by_hand(NOISE).converged
    apart = by_hand(NOISE + [[0], [3]])
    assert not apart.converged and "R-hat is 1." in repr(apart)
    assert not by_hand(np.ones((2, 2000))).converged
    assert "1 of 4000" in repr(by_hand(NOISE, sample_stats={"diverging": NOISE.max() == NOISE}))


@pytest.mark.parametrize("draws", [NOISE[0], NOISE.reshape(2, -1, 4)])
def test_a_fit_built_by_hand_needs_chains_of_draws(draws):
    with pytest.raises(jp.JaxpopError, match=r"draws\['theta'\].*must be \(chains, draws\)"):
        by_hand(draws)


@pytest.mark.slow
def test_a_fit_built_by_hand_saves_and_has_a_report(tmp_path):
    fit = by_hand(jax.numpy.asarray(NOISE + [[0], [3]]))
    fit.save(tmp_path / "fit.nc")
    loaded = jp.load(tmp_path / "fit.nc")
    assert loaded.warnings == fit.warnings and loaded.likelihood is None
    assert loaded.priors == {"theta": {"Normal": {"loc": 0, "scale": 1}}}
    jp.write_report(tmp_path / "report.html", fit, still(1.0))
    assert "Did it converge? Not reliably." in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("method", "settings", "word", "said"),
    [
        ("nuts", {}, "joint", "joint (approximate, differentiable)"),
        ("metropolis", {}, "filter", "closure (approximate, differentiable)"),
        ("nuts", {}, "exact", "noiseless (exact, differentiable)"),
        ("smc2", {}, None, "particles (unbiased)"),
        ("gradient_ascent", {"n_particles": 9}, None, "particles (unbiased, differentiable)"),
        (
            "gradient_ascent",
            {"steps": 9, "process": "ODE"},
            None,
            "noiseless (exact, differentiable)",
        ),
        ("mine", {}, None, "None"),
    ],
)
def test_a_file_that_names_no_likelihood_gets_the_one_that_its_method_used(
    tmp_path, method, settings, word, said
):
    path = tmp_path / "old.nc"
    path.write_bytes(FORMAT_1.read_bytes())
    with h5py.File(path, "r+") as file:
        assert "likelihood" not in file.attrs
        changes = {"method": method, "settings": settings, "diagnostics": {"likelihood": word}}
        file.attrs.update({name: json.dumps(value) for name, value in changes.items()})
    fit = jp.load(path)
    assert repr(fit.likelihood) == said
    fit.save(tmp_path / "again.nc")
    assert jp.load(tmp_path / "again.nc").likelihood == fit.likelihood
