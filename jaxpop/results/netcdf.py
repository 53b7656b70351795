"""Saved fits: NetCDF in ArviZ's layout. docs/saved_fits.md describes the format."""

import dataclasses
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import xarray as xr

from jaxpop.core.errors import JaxpopError
from jaxpop.core.files import atomic
from jaxpop.data.counts import unpadded_counts
from jaxpop.data.naming import Naming
from jaxpop.likelihoods.kind import LikelihoodKind
from jaxpop.priors.describe import describe
from jaxpop.results.followed_plan import FollowedPlan, FollowedStage
from jaxpop.results.warnings import Warnings

FORMAT_VERSION = 2
_PLAIN_FIELDS = (
    "method", "priors", "settings", "seed", "terms", "diagnostics", "warnings", "log_evidence",
    "log_evidence_se", "versions",
)  # fmt: skip
_SAMPLED = ("chain", "draw", "unit", "visit")


def encode_name(name: str) -> str:
    """Return a name that NetCDF accepts and that is no dimension's. `unquote` reverses it."""
    unsafe = r"[/%\x00]|^\.$|^(?=(?:chain|draw|unit|visit)$|.*_(?:term|dim\d+)$)."
    return re.sub(unsafe, lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()), name)


def _dataset(
    arrays: Mapping[str, Any], leading: tuple[str, ...], terms: dict[str, list[str]]
) -> xr.Dataset:
    variables = {}
    coordinates: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        key, array = encode_name(name), np.asarray(array)
        dims = [*leading[: array.ndim], *(f"{key}_dim{k}" for k in range(len(leading), array.ndim))]
        coordinates |= {
            dim: np.arange(array.shape[k]) for k, dim in enumerate(dims[: len(leading)])
        }
        if name in terms and array.ndim == len(leading) + 1:
            dims[-1] = f"{key}_term"
            coordinates[dims[-1]] = np.array(terms[name])
        variables[key] = dims, array
    return xr.Dataset(variables, coordinates)


def tree_of(fields: Mapping[str, Any], is_sample: bool) -> xr.DataTree:
    """Return the fields of a posterior sample, or else of a search for a maximum."""
    data, stats = fields["data"], dict(fields["sample_stats"])
    pointwise = (
        {"counts": stats.pop("unit_log_likelihood")} if "unit_log_likelihood" in stats else {}
    )
    groups = {
        "posterior" if is_sample else "traces": _dataset(
            fields["draws"], _SAMPLED[:2], fields["terms"]
        ),
        "sample_stats": _dataset(stats, _SAMPLED[:2], {}),
        "log_likelihood": _dataset(pointwise, _SAMPLED[:3], {}),
        "unit_params": _dataset(fields["unit_params"], _SAMPLED[:3], {}),
        "states": _dataset(fields["states"], _SAMPLED, {}),
        "observed_data": _dataset(data.values, _SAMPLED[2:], {}),
        "constant_data": _dataset({"times": data.times, "lengths": data.lengths}, _SAMPLED[2:], {}),
        "covariates": _dataset(data.covariates, _SAMPLED[2:], {}),
        "units": _dataset(data.units, ("unit",), {}),
        "extras": _dataset(fields["extras"], (), {}),
    }
    tree = xr.DataTree.from_dict({name: group for name, group in groups.items() if group.data_vars})
    tree.attrs = {name: json.dumps(describe(fields[name])) for name in _PLAIN_FIELDS}
    tree.attrs["likelihood"] = json.dumps(fields["likelihood"] and fields["likelihood"].to_record())
    tree.attrs["notes"] = json.dumps(fields["notes"])  # for other readers: a Fit derives them
    tree.attrs["naming"] = json.dumps(dataclasses.asdict(data.naming))
    tree.attrs["cautions"] = json.dumps(fields["warnings"].to_record())
    tree.attrs["plan"] = json.dumps([stage._asdict() for stage in fields["plan"]])
    tree.attrs["jaxpop_format"] = FORMAT_VERSION
    return tree


def write_tree(path: str | os.PathLike, tree: xr.DataTree, overwrite: bool) -> None:
    with atomic(path, overwrite) as partial:
        tree.to_netcdf(partial, engine="h5netcdf")


def read_fields(path: str | os.PathLike) -> tuple[dict[str, Any], bool]:
    """Return the `fields` and `is_sample` that were written. Nothing in the file is ever run."""
    if not Path(path).is_file():
        raise JaxpopError(f"There is no file {path}. Check the name and the folder.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False) as tree:
            version = tree.attrs["jaxpop_format"]
            if version > FORMAT_VERSION:
                raise JaxpopError(
                    f"{path} is in format {version}, from a later jaxpop. Upgrade to read it."
                )
            return _read(tree)
    except JaxpopError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise JaxpopError(
            f"{path} is truncated, damaged, or not a jaxpop fit ({type(error).__name__}). Copy it "
            "again, or repeat the fit."
        ) from error


def _read(tree: xr.DataTree) -> tuple[dict[str, Any], bool]:
    """Read the fields of either format. Format 2 only adds to format 1."""

    def arrays(group: str) -> dict[str, Any]:
        variables = tree[group].data_vars if group in tree.children else {}
        loaded = {unquote(str(name)): variable.values for name, variable in variables.items()}
        return {
            name: each.astype(str) if each.dtype == object else each
            for name, each in loaded.items()
        }

    constants = arrays("constant_data")
    stats = arrays("sample_stats")
    if pointwise := arrays("log_likelihood"):
        stats["unit_log_likelihood"] = pointwise["counts"]
    is_sample = "traces" not in tree.children
    fields = {name: json.loads(tree.attrs[name]) for name in _PLAIN_FIELDS} | {
        "data": unpadded_counts(
            arrays("observed_data"),
            constants["times"],
            constants["lengths"],
            arrays("units"),
            arrays("covariates"),
            Naming(**json.loads(tree.attrs.get("naming", "{}"))),
        ),
        "draws": arrays("posterior" if is_sample else "traces"),
        "sample_stats": stats,
        **{name: arrays(name) for name in ("unit_params", "states", "extras")},
    }
    cautions = json.loads(tree.attrs.get("cautions", "null"))
    fields["warnings"] = Warnings.from_record(json.loads(tree.attrs["warnings"]), cautions)
    stages = json.loads(tree.attrs.get("plan", "[]"))
    fields["plan"] = FollowedPlan(FollowedStage(**stage) for stage in stages)
    if "likelihood" in tree.attrs:
        record = json.loads(tree.attrs["likelihood"])
        fields["likelihood"] = record and LikelihoodKind.from_record(record)
    else:
        fields["likelihood"] = _implied_likelihood(fields)
    return fields, is_sample


def _implied_likelihood(fields: Mapping[str, Any]) -> LikelihoodKind | None:
    """Return the likelihood of a file that does not name it, as far as its method and settings
    tell.

    Whether it was a mass or a density depends on the model, which the file does not hold.
    """
    method, settings = fields["method"], fields["settings"]
    word = fields["diagnostics"].get("likelihood")
    if method == "gradient_ascent" and "steps" in settings:
        word = "filter" if settings["process"] == "MomentClosure" else "exact"
    if word == "exact":
        return LikelihoodKind("noiseless", "exact", None, True)
    if word in ("filter", "joint"):
        return LikelihoodKind("joint" if word == "joint" else "closure", "approximate", None, True)
    if method == "gradient_ascent":
        return LikelihoodKind("particles", "unbiased", None, True)
    if method in ("pmmh", "smc2", "sis", "sir", "if2"):
        return LikelihoodKind("particles", "unbiased", None, None)
    return None
