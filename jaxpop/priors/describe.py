"""Priors and settings as plain data, for saved fits, reports and checkpoints."""

from collections.abc import Mapping
from typing import Any

import numpyro.distributions as dist
from numpyro.distributions.util import lazy_property

from jaxpop.distributions.introspection import is_numpyros
from jaxpop.model.covariate import Column, Covariate
from jaxpop.priors.effects import Effects

#: What tells apart NumPyro's wrappers, transforms and constraints that have no arguments.
_SHAPING = ("loc", "scale", "low", "high", "support", "lower_bound", "upper_bound", "transforms")
#: What NumPyro leaves out of the arguments, though it decides the law.
_PARTS = (
    "base_dist",
    "mixing_distribution",
    "component_distribution",
    "component_distributions",
    "mask",
    "alpha",
    "exponent",
    "parts",
    "inv",
    "base_transform",
    "base_constraint",
)
#: Their arguments say all that there is to say of the laws inside them.
_NAMED_WRAPPERS = (
    dist.ZeroInflatedPoisson,
    dist.HurdlePoisson,
    dist.HurdleGamma,
    dist.HurdleLogNormal,
)
_BOOKKEEPING = ("batch_shape", "event_shape", "validate_args")


def _deciding_fields(value: Any) -> dict[str, Any]:
    """Return the deciding fields of a distribution, a transform or a constraint."""
    fields = {name.lstrip("_"): each for name, each in vars(value).items()}
    kept = [*getattr(value, "arg_constraints", ())]
    is_named_transform = bool(kept) and isinstance(value, dist.TransformedDistribution)
    if not kept or "Truncated" in type(value).__name__:
        kept = [name for name in fields if name in _SHAPING]
    if not is_numpyros(value):  # any attribute of a user's class may matter, unless it is a cache
        cached = [k for k in fields if isinstance(getattr(type(value), k, None), lazy_property)]
        kept += [name for name in fields if name not in (*_BOOKKEEPING, *cached, "inv")]
    elif not is_named_transform and not isinstance(value, _NAMED_WRAPPERS):
        # Any other transform's `inv` is only a cache of its inverse.
        is_inverse = type(value).__name__ == "_InverseTransform"
        kept += [name for name in fields if name in _PARTS and (name != "inv" or is_inverse)]
    return {name: fields.get(name, getattr(value, name, None)) for name in kept}


def describe(value: Any) -> Any:
    """Return what JSON can hold of a value. Plain data comes back as it was."""
    if isinstance(value, Column | Covariate):
        arguments = vars(value) if isinstance(value, Column) else value.arguments()
        return {type(value).__name__: describe(arguments)}
    if isinstance(value, Effects):
        return {"Effects": describe(vars(value)) | ({"signed": True} if value.is_signed else {})}
    if isinstance(
        value, dist.Distribution | dist.transforms.Transform | dist.constraints.Constraint
    ):
        return {type(value).__name__: describe(_deciding_fields(value))}
    if isinstance(value, Mapping):
        return {str(name): describe(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [describe(each) for each in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__qualname__", type(value).__name__)
