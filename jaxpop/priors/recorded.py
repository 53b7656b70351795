"""What can be had back from the plain data that `describe` makes of a prior."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxpop.model.covariate import as_known
from jaxpop.priors.describe import describe
from jaxpop.priors.effects import Effects


def kind_of(record: Any) -> tuple[str, Any]:
    """Return the name of a prior's class, and its fields. A number or a range has neither."""
    return next(iter(record.items())) if isinstance(record, Mapping) and record else ("", {})


def as_text(record: Any, digits: int = 3) -> str:
    """Write a prior as a model file would have it, such as "LogNormal(0, 1)"."""
    if isinstance(record, list):
        return f"[{', '.join(as_text(each, digits) for each in record)}]"
    if isinstance(record, Mapping):
        name, fields = kind_of(record)
        parts = fields.values() if isinstance(fields, Mapping) else [fields]
        return f"{name}({', '.join(as_text(each, digits) for each in parts)})"
    return f"{float(f'{record:.{digits}g}'):.15g}" if isinstance(record, float) else str(record)


def _built(record: Any) -> Any:
    if isinstance(record, list) and any(isinstance(each, Mapping) for each in record):
        return list(map(_built, record))
    if not isinstance(record, Mapping):
        return np.array(record) if isinstance(record, list) else record
    name, fields = kind_of(record)
    kind = vars(dist).get(name) or vars(dist.transforms)[name]
    if not issubclass(kind, dist.Distribution | dist.transforms.Transform):
        raise TypeError(name)
    accepted = inspect.signature(kind.__init__).parameters
    fields = {"base_distribution": fields.get("base_dist"), **fields}
    return kind(**{name: _built(value) for name, value in fields.items() if name in accepted})


def distribution_of(record: Any) -> dist.Distribution | None:
    """Return the very distribution that was described, or None.

    Only NumPyro's own classes are called.
    """
    try:
        law = _built(record)
    except (AssertionError, AttributeError, KeyError, TypeError, ValueError):
        return None
    return law if isinstance(law, dist.Distribution) and describe(law) == record else None


def priors_of(records: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the very priors that were described, or None if any of them cannot be had back."""

    def prior(record: Any) -> Any:
        kind, fields = kind_of(record)
        if kind == "Effects":
            laws = {k: distribution_of(fields[k]) for k in ("baseline", "effects", "random_sd")}
            arguments: Any = {k: v for k, v in fields.items() if k != "signed"} | laws
            return Effects(**arguments)
        return (as_known(record) or distribution_of(record)) if kind else _built(record)

    priors = {name: prior(record) for name, record in describe(records).items()}
    return priors if describe(priors) == describe(records) else None
