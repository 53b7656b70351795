"""One call of a fitting method, and what a result or a checkpoint records of it."""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpop.core.calls import is_widened
from jaxpop.core.devices import float_type
from jaxpop.data.counts import Counts
from jaxpop.inference.precision import check_before_fitting
from jaxpop.model.model import Model
from jaxpop.model.traits import proposal_digest
from jaxpop.priors.describe import describe
from jaxpop.priors.effects import LOG_EFFECTS, Effects
from jaxpop.random.streams import Stream, as_key

_root = jax.jit(Stream.from_key)


@dataclasses.dataclass(frozen=True)
class Job:
    """All that decides the result of a call."""

    method: str
    key: jax.Array
    model: Model
    priors: Mapping[str, Any]
    data: Counts
    options: Mapping[str, Any]
    #: Any arrays that it starts from, which are too large to record.
    inherited: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        check_before_fitting(self.model, self.priors, self.data)

    @property
    def stream(self) -> Stream:
        """Return the root of all the call's random numbers."""
        return _root(as_key(self.key))

    def record(self) -> dict[str, Any]:
        """Return the fields that a Fit keeps of its call."""
        process = self.model.process
        network = getattr(process, "network", None)
        context: dict[str, Any] = {
            "process": type(process).__name__,
            "network": getattr(network, "text", None),
        }
        context |= {"shapes": self.model.shapes} if self.model.shapes else {}
        # A table that was added in Python is in neither the file nor the priors.
        if self.model.covariates.keys() <= self.priors.keys() and (text := self.model.file_text):
            context["model_file"] = text
        if any(isinstance(prior, Effects) for prior in self.priors.values()):
            context["log_effects"] = LOG_EFFECTS
        starts = self.data.n_units * len(set(self.model.first_counts.values()))
        context["scored_counts"] = self.data.n_counts - starts
        return {
            "method": self.method,
            "data": self.data,
            "priors": describe(self.priors),
            "settings": describe({**self.options, **context, "precision": float_type().name}),
            "seed": np.asarray(jax.random.key_data(as_key(self.key))).tolist(),
        }

    def identity(self) -> dict[str, Any]:
        """Return what a checkpoint must share with this call to be resumed by it."""
        layout = (
            sorted(self.data.values),
            self.data.times.shape,
            describe(self.data.units),
            describe(self.data.covariates),
        )
        data = json.dumps([self.data.fingerprint(), *layout]).encode()
        digests = {"data": hashlib.sha256(data).hexdigest()}
        inherited = b"".join(np.asarray(each).tobytes() for each in self.inherited.values())
        digests["earlier fit"] = hashlib.sha256(inherited).hexdigest()
        # The same call is known for itself, whether or not it has moved to float64 by itself.
        with jax.enable_x64(False) if is_widened() else contextlib.nullcontext():
            digests["model"] = self.model.traits.digest
            record = self.record()
            if callable(proposal := self.options.get("proposal")):
                digests["proposal"] = proposal_digest(self.model, proposal)
        record["settings"].pop("model_file", None)  # whose comments may change meanwhile
        return json.loads(json.dumps({**record, **digests}))
