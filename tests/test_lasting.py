"""Saved fits, checkpoints and interruptions."""

import dataclasses
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import output_of, python

import jaxpop as jp
from jaxpop.inference import driver

pytestmark = pytest.mark.filterwarnings("ignore::jaxpop.JaxpopWarning")

MODEL = jp.Model(
    jp.Gillespie(jp.Network("0 -> N @ draw\nN -> 0 @ mu * N")),
    {"N": 9},
    lambda x, p: {"n/ml": dist.Poisson(x["N"])},
)
PRIORS = {"draw": dist.Gamma(2.0, 0.4), "mu": 0.5}
DATA = jp.Counts(
    {"n/ml": [[5, 3, np.nan, 8], [6, 12]]},
    [[0, 1, 2, 3.5], [1, 4]],
    {"plot": ["é", "=1+1"], "unit": [1, 2]},
)
CALLS = {
    "nuts": (PRIORS, {"n_draws": 100, "n_warmup": 50}),
    "pmmh": (PRIORS, {"n_draws": 100, "n_warmup": 100, "n_particles": 64}),
    "smc2": (PRIORS, {"n_draws": 16, "n_runs": 2}),
    "if2": (
        PRIORS | {"draw": (1, 9)},
        {"n_iterations": 6, "n_starts": 2, "n_particles": 64, "refine": False},
    ),
}


def assert_same(one, other):
    for field in dataclasses.fields(one):
        first, second = getattr(one, field.name), getattr(other, field.name)
        if field.name == "data":
            assert first.to_frame().equals(second.to_frame())
        else:
            np.testing.assert_equal(first, second, err_msg=field.name)


@pytest.mark.parametrize("name", CALLS)
def test_ctrl_c_keeps_the_work_and_a_resumed_fit_saves_whole(key, tmp_path, monkeypatch, name):
    def run(key=key, model=MODEL, data=DATA, **changes):
        return getattr(jp, name)(key, model, CALLS[name][0], data, **CALLS[name][1] | changes)

    def interrupting(job, purpose):
        if purpose == 3:
            raise KeyboardInterrupt
        return stream(job, purpose)

    unbroken, stream, checkpoint = run(), driver.Job.stream, tmp_path / "run.npz"
    with monkeypatch.context() as patch:
        patch.setattr(driver.Job, "stream", interrupting)
        partial = run(checkpoint=checkpoint)
    assert (
        partial.interrupted and not partial.converged and np.isfinite(partial.draws["draw"]).all()
    )
    resumed = run(checkpoint=checkpoint)
    np.testing.assert_array_equal(resumed.draws["draw"], unbroken.draws["draw"])
    resumed.save(tmp_path / "fit.nc")
    assert_same(resumed, jp.load(tmp_path / "fit.nc"))

    other = DATA.with_values({"n/ml": DATA.values["n/ml"] + 1})
    changes = {
        "data": {"data": other},
        "seed": {"key": jax.random.key(1)},
        "model": {"model": MODEL.replace(initial={"N": 8})},
    }
    changes["settings"] = {"n_starts": 3} if name == "if2" else {"n_draws": 50}
    for what, change in changes.items():
        with pytest.raises(jp.JaxpopError, match=f"run.npz is from a run with other {what}"):
            run(checkpoint=checkpoint, **change)
    checkpoint.write_bytes(checkpoint.read_bytes()[:-200])
    with pytest.raises(jp.JaxpopError, match="run.npz is truncated"):
        run(checkpoint=checkpoint)


SCRIPT = """
import hashlib, sys, jax, jaxpop as jp, numpyro.distributions as dist
from jaxpop.inference import driver
driver.CHECKPOINT_SECONDS = 0.2
priors = {"r": dist.Uniform(0.01, 1.0), "sigma": 0.1, "tau": 0.1, "K": 1}
data = jp.Counts({"count": [1.1, 0.9, 1.2, 1.3] * 5}, range(1, 21))
fit = jp.pmmh(jax.random.key(0), jp.catalog.gompertz(), priors, data, n_draws=3000,
              proposal="bootstrap", checkpoint=sys.argv[1])
print(hashlib.sha256(fit.draws["r"].tobytes() + fit.states["N"].tobytes()).hexdigest())
"""


@pytest.mark.slow
def test_a_killed_fit_resumes_to_the_same_draws(tmp_path):
    def done():
        with np.load(checkpoint) as file:
            return int(file["done"]), int(file["total"])

    checkpoint = tmp_path / "killed.npz"
    process, deadline = python(SCRIPT, checkpoint), time.monotonic() + 200
    while (
        not (checkpoint.exists() and done()[0])
        and process.poll() is None
        and time.monotonic() < deadline
    ):
        time.sleep(0.02)
    process.kill(), process.communicate()
    assert 0 < done()[0] < done()[1]
    assert output_of(python(SCRIPT, checkpoint)) == output_of(
        python(SCRIPT, tmp_path / "unbroken.npz")
    )


FORMAT_1 = Path(__file__).parent / "fixtures" / "format_1.nc"


def test_a_format_1_file_opens_whole(key):
    fit = jp.load(FORMAT_1)
    assert fit.method == "nuts" and fit.seed == [0, 7] and fit.settings["n_draws"] == 10
    assert fit.terms == {"lam": ["Intercept", "Water[Low]"]}
    assert fit.draws["lam"].shape == (2, 10, 2) and fit.states["C"].shape == (2, 10, 2, 4)
    assert fit.priors["mu"] == {"LogNormal": {"loc": -7.0, "scale": 1.0}}
    np.testing.assert_array_equal(
        fit.data.values["count"], [[28, 193, 790, 580], [25, 160, 700, np.nan]]
    )
    np.testing.assert_allclose(fit.unit_params["lam"][..., 1], fit.draws["lam"].sum(axis=-1))
    assert jp.predict(key, jp.catalog.aphid(), fit, n=20).states["N"].shape == (20, 2, 4)
    assert "Water[Low]" in repr(fit) and "<table" in fit._repr_html_()


def test_arviz_reads_a_saved_fit(tmp_path):
    fit = jp.load(FORMAT_1)
    fit.save(tmp_path / "fit.nc")
    with warnings.catch_warnings(action="ignore"):
        import arviz

        table = arviz.summary(arviz.from_netcdf(tmp_path / "fit.nc"), round_to="none")
    assert float(table["mean"]["lam[Water[Low]]"]) == pytest.approx(fit.draws["lam"][..., 1].mean())


def test_earlier_results_survive_slips_and_failed_writes(tmp_path, monkeypatch):
    fit, path = jp.load(FORMAT_1), tmp_path / "fit.nc"
    fit.save(path)
    with pytest.raises(jp.JaxpopError, match="exists.*overwrite"):
        fit.save(path)

    def full_disk(tree, partial, **_):
        partial.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(jp.JaxpopError, match="No space"):
        patch.setattr("xarray.DataTree.to_netcdf", full_disk)
        fit.save(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert_same(fit, jp.load(path))
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(jp.JaxpopError, match="fit.nc is truncated"):
        jp.load(path)
