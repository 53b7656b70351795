"""Priors and settings as plain data, for saved fits, reports and checkpoints."""

from collections.abc import Mapping
from typing import Any

import numpyro.distributions as dist

from jaxpop.priors.effects import Effects

#: The attributes that tell apart the wrappers, transforms and constraints that have no arguments.
_DESCRIBED = (
    "base_dist",
    "transforms",
    "loc",
    "scale",
    "low",
    "high",
    "support",
    "lower_bound",
    "upper_bound",
)


def describe(value: Any) -> Any:
    """What JSON can hold of a value. Plain data comes back as it was."""
    if isinstance(value, Effects):
        return {"Effects": describe(vars(value))}
    if isinstance(
        value, dist.Distribution | dist.transforms.Transform | dist.constraints.Constraint
    ):
        fields = {k.lstrip("_"): v for k, v in vars(value).items()}
        kept = [*getattr(value, "arg_constraints", ())]
        if not kept or "Truncated" in type(value).__name__:
            kept = [name for name in fields if name in _DESCRIBED]
        return {
            type(value).__name__: {
                k: describe(fields.get(k, getattr(value, k, None))) for k in kept
            }
        }
    if isinstance(value, Mapping):
        return {str(name): describe(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [describe(each) for each in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__qualname__", type(value).__name__)
