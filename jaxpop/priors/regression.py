"""The random variables behind one `Effects` prior, and the values that they give each unit."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxpop.core.elements import split_element
from jaxpop.core.errors import JaxpopError
from jaxpop.core.pytrees import static
from jaxpop.data.counts import Counts
from jaxpop.data.names import find_name, fold
from jaxpop.distributions.interface import unconstrained_spread
from jaxpop.model.design import EACH_UNIT, Design, design_columns, labels_of
from jaxpop.priors.admission import admitted
from jaxpop.priors.effects import LOG_EFFECTS, Effects


def _unit_column(name: str, data: Counts) -> str:
    """Return the column that a formula names. It must have one known value for each unit."""
    from jaxpop.io.descriptions import by_visit_remedy  # late, since the reader loads pandas

    covariates = {fold(split_element(each)[0]) for each in data.covariates}
    if fold(name) in covariates - set(map(fold, data.units)):
        raise JaxpopError(
            f"{name!r} is a covariate, which may change between visits. {by_visit_remedy(name)} If "
            "it never changes within a unit, read it with describing=, or give it in units=."
        )
    return find_name(name, data.units, "unit column")


def _require_no_missing(name: str, data: Counts) -> None:
    from jaxpop.io.numbers import missing_labels  # late, since the reader loads pandas

    labels = data.units[name].tolist()
    for label in missing_labels(labels) if data.units[name].dtype.kind == "U" else ():
        raise JaxpopError(
            f"{name!r} is missing for {data.label(labels.index(label))}, and {label!r} cannot be a "
            "level. Fill it in, or leave that unit out."
        )


def group_indices(group: str, data: Counts) -> np.ndarray:
    """Return each unit's group, numbered from zero."""
    if group == EACH_UNIT:
        return np.arange(data.n_units)
    columns = [_unit_column(name.strip(" `"), data) for name in group.split(":")]
    labels = np.column_stack([labels_of(data.units[name]) for name in columns])
    return np.unique(labels, axis=0, return_inverse=True)[1].ravel()


def default_scales(design: Design, matrix: np.ndarray) -> np.ndarray:
    """Return the change in each column to which a default effect refers: a slope's is one sd."""
    slopes = [any(level is None for _, level in column) for column in design.columns]
    return np.where(np.array(slopes, bool), matrix.std(axis=0), 1.0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Regression:
    """Default effects are sampled free of units: per standard deviation of a slope's column, and
    under the identity link as shares of the baseline. Rates of any size then look alike.

    A `signed` parameter's baseline may be zero, so its effects are shares of the size that its
    prior expects it to have.
    """

    matrix: Any
    column_scales: Any
    groups: tuple[Any, ...]
    name: str = static()
    terms: tuple[str, ...] = static()
    group_names: tuple[str, ...] = static()
    link: str = static()
    shrinkage: str | None = static()
    default_effects: bool = static()
    signed: bool = static()

    @classmethod
    def build(cls, name: str, prior: Effects, data: Counts) -> tuple["Regression", dict[str, Any]]:
        """Return the regression, and the prior of each of its sites."""
        for column in design_columns([prior.formula], prior.random):
            _require_no_missing(_unit_column(column, data), data)
        design = Design.build(prior.formula, data.units, prior.reference)
        matrix, default = design.matrix(data.units, data.n_units), prior.effects is None
        scales = default_scales(design, matrix) if default else np.ones(matrix.shape[1])
        shape = (matrix.shape[1],)

        def given(part: str, law: Any) -> Any:
            if getattr(law, "event_shape", ()):
                raise JaxpopError(
                    f"The {part} of {name!r} must be for one number, or each of many."
                )
            return None if law is None else admitted(f"{name}.{part}", law)

        baseline = given("baseline", prior.baseline) or dist.LogUniform(math.exp(-30), math.exp(30))
        sites = {"baseline": baseline}
        if prior.is_signed and default:
            scales = scales / jnp.hypot(*unconstrained_spread(baseline, dist.constraints.real))
        if matrix.size:
            flat = dist.ImproperUniform(dist.constraints.real, shape, ())
            standard = dist.StudentT(*LOG_EFFECTS).expand(shape) if prior.link == "log" else flat
            standard = dist.Normal().expand(shape) if prior.shrinkage else standard
            sites["effects"] = (
                standard if default else given("effects", prior.effects).expand(shape)
            )
            if prior.shrinkage:
                sites["shrinkage"] = dist.HalfNormal(0.5 if prior.shrinkage == "normal" else 0.2)
            if prior.shrinkage == "horseshoe":
                sites["local"] = dist.HalfCauchy(1.0).expand(shape)
        groups = tuple(group_indices(group, data) for group in prior.random)
        for group, indices in zip(prior.random, groups, strict=True):
            if indices.max() < 1:
                raise JaxpopError(f"The random effect {group!r} has only one group. Drop it.")
            sites[f"by_{group}"] = dist.Normal().expand((int(indices.max()) + 1,))
        if groups:
            sd = given("sd", prior.random_sd) or dist.HalfNormal(0.3)
            sites["sd"] = sd.expand((len(groups),))
        layout = name, design.terms, tuple(prior.random), prior.link, prior.shrinkage, default
        named = {f"{name}.{part}": law for part, law in sites.items()}
        return cls(matrix, scales, groups, *layout, prior.is_signed), named

    @property
    def _in_shares_of_baseline(self) -> bool:
        return self.link == "identity" and self.default_effects and not self.signed

    def _site(self, values: dict[str, Any], part: str) -> Any:
        return values[f"{self.name}.{part}"]

    def coefficients(self, values: dict[str, Any]) -> jax.Array:
        """Return the intercept and the effects, on the scale of the link."""
        baseline = self._site(values, "baseline")
        effects = values.get(f"{self.name}.effects", jnp.zeros(0))
        if self.shrinkage and effects.size:
            scale = self._site(values, "shrinkage") * values.get(f"{self.name}.local", 1.0)
            if self.shrinkage == "horseshoe":  # regularised (Piironen and Vehtari 2017)
                scale = scale / jnp.sqrt(1 + scale**2)
            effects = effects * scale
        if self._in_shares_of_baseline:
            effects = effects * baseline
        intercept = jnp.log(baseline) if self.link == "log" else baseline
        return jnp.append(intercept, effects / self.column_scales)

    def sites_of(self, coefficients: Any) -> dict[str, Any]:
        """Return the sites that give these coefficients, which is the inverse of `coefficients`.

        Learnt scales and random effects cannot be undone.
        """
        if self.shrinkage or self.groups:
            raise JaxpopError(
                f"{self.name!r} has shrinkage or random effects, which its coefficients alone do "
                "not determine. Give the unconstrained draws instead."
            )
        intercept, effects = coefficients[0], coefficients[1:] * self.column_scales
        baseline = jnp.exp(intercept) if self.link == "log" else intercept
        if self._in_shares_of_baseline:
            effects = effects / baseline
        return {f"{self.name}.baseline": baseline, f"{self.name}.effects": effects}

    def log_jacobian(self, values: dict[str, Any]) -> Any:
        """Return what makes shares of the baseline stand for effects that are flat on their own
        scale.
        """
        if self._in_shares_of_baseline and not self.shrinkage:
            return (len(self.terms) - 1) * jnp.log(self._site(values, "baseline"))
        return 0.0

    def deviations(self, values: dict[str, Any]) -> dict[str, jax.Array]:
        """Return, for each kind of group, the log multiplier of each unit."""
        return {
            f"{self.name}_by_{group}": self._site(values, "sd")[k]
            * self._site(values, f"by_{group}")[indices]
            for k, (group, indices) in enumerate(zip(self.group_names, self.groups, strict=True))
        }

    def per_unit(self, values: dict[str, Any]) -> jax.Array:
        coefficients = self.coefficients(values)
        linear = coefficients[0] + jnp.sum(self.matrix * coefficients[None, 1:], axis=1)
        cells = linear if self.signed else _positive(self.link, linear)
        return cells * jnp.exp(sum(self.deviations(values).values()))

    def reported(self, values: dict[str, Any]) -> dict[str, jax.Array]:
        extras = {part: values.get(f"{self.name}.{part}") for part in ("sd", "shrinkage")}
        named = {
            f"{self.name}_{part}": value for part, value in extras.items() if value is not None
        }
        return {self.name: self.coefficients(values), **named}


def _positive(link: str, linear: Any) -> jax.Array:
    """Return a cell's value. One that is not positive is NaN, and so lies outside the prior."""
    return jnp.exp(linear) if link == "log" else jnp.where(linear > 0, linear, jnp.nan)
