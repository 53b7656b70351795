"""What a likelihood says of itself, which a fit keeps."""

import dataclasses
from typing import Any, Literal

Accuracy = Literal["exact", "unbiased", "approximate"]


@dataclasses.dataclass(frozen=True, repr=False)
class LikelihoodKind:
    """Which likelihood this is, and how far it can be trusted and compared.

    Attributes:
        name: how it is computed, such as "closure" or "particles".
        accuracy: "exact" for the model as written, up to numerical error; "unbiased" for a random
            estimate whose mean is exact; or "approximate".
        densities: the observed variables that it scores by a density. The others get a probability.
        differentiable: whether `jax.grad` gives its gradient or, if it is random, an estimate that
            converges to the gradient.

    The last two are None for a fit from a file that did not record them.
    """

    name: str
    accuracy: Accuracy
    densities: tuple[str, ...] | None
    differentiable: bool | None

    @property
    def measure(self) -> Literal["mass", "density"] | None:
        """Say whether it is a "mass" or a "density".

        A "mass" is a probability. A "density" has units, so the two cannot be compared.
        """
        if self.densities is None:
            return None
        return "density" if self.densities else "mass"

    def to_record(self) -> dict[str, Any]:
        """Return it as plain data, for files and reports."""
        return dataclasses.asdict(self) | {"measure": self.measure}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "LikelihoodKind":
        densities = None if record["densities"] is None else tuple(record["densities"])
        return cls(record["name"], record["accuracy"], densities, record["differentiable"])

    def __repr__(self) -> str:
        gradient = {True: "differentiable", False: "not differentiable", None: None}
        facts = self.accuracy, self.measure and f"a {self.measure}", gradient[self.differentiable]
        return f"{self.name} ({', '.join(filter(None, facts))})"
