import warnings

import numpy as np
import pytest
import xarray
from cases import FORMAT_1
from oracles import assert_same

import jaxpop as jp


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


def test_a_format_2_file_opens_whole(key):
    fit = jp.load(FORMAT_1.with_name("format_2.nc"))
    assert fit.priors["effort"] == {"Column": {"name": "Nights", "interpolation": "step"}}
    assert fit.draws["A"].shape == (2, 10, 2, 2) and fit.terms["A"][2] == "[1,0]"
    assert fit.data.covariates["Nights"].tolist() == [[1, 2], [3, 1]]
    assert list(fit.data.values) == ["y[0]", "y[1]", "y[1]>="]
    assert fit.data.values["y[1]>="][1, 1] == 9 and fit.states["N"].shape == (2, 10, 2, 2, 2)
    step = jp.Map(lambda x, p, t: {"N": p["A"] @ x["N"]})
    model = jp.Model(step, {"N": np.array([4.0, 6])}, lambda x, p: {"y": p["effort"] * x["N"]})
    counts = jp.predict(key, model, fit, n=20).observations["y"]
    np.testing.assert_allclose(counts[:, 1, 0], 3 * fit.draws["A"].reshape(20, 2, 2) @ [4, 6], 1e-5)


@pytest.mark.parametrize("version", [1, 2])
def test_a_fit_of_any_format_is_saved_whole_in_the_newest(tmp_path, version):
    fit = jp.load(FORMAT_1.with_name(f"format_{version}.nc"))
    fit.save(tmp_path / "fit.nc")
    assert_same(fit, jp.load(tmp_path / "fit.nc"))
    with xarray.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        assert tree.attrs["jaxpop_format"] == 2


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
