"""The one `priors` mapping, as a flat unconstrained vector that every sampler moves in."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.devices import float_type
from jaxpop.core.elements import Shape, as_elements, element_name, element_names
from jaxpop.core.errors import JaxpopError, listing
from jaxpop.core.pytrees import static
from jaxpop.data.counts import Counts
from jaxpop.distributions.interface import unconstrained_spread
from jaxpop.model.covariate import as_known
from jaxpop.model.model import Model
from jaxpop.priors.admission import admitted
from jaxpop.priors.coordinates import FLAT_SD, bounded_sides, is_flat
from jaxpop.priors.effects import Effects
from jaxpop.priors.joint import coordinate_of, free_shape, varying_elements
from jaxpop.priors.ordering import Laws
from jaxpop.priors.regression import Regression
from jaxpop.random.streams import Stream

SCALE_SITES = (".sd", ".shrinkage", ".local")
# The furthest coordinates that float32 still maps to a value inside the support.
_LOWEST_COORDINATE, _HIGHEST_COORDINATE = -80.0, 15.0


def off_the_edge(u: Any) -> jax.Array:
    """Move a value just inside its support.

    A draw can round onto the edge of its support, which is infinitely far away in `u`.
    """
    return jnp.nan_to_num(u, posinf=_HIGHEST_COORDINATE, neginf=_LOWEST_COORDINATE)


def is_number(value: Any) -> bool:
    array = np.asarray(None if hasattr(value, "log_prob") else value)
    return array.shape == () and array.dtype.kind in "fiu" and not np.isnan(array)


def _known_by_unit(name: str, values: Any, n_units: int) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "fiu" or np.isnan(array).any():
        raise JaxpopError(f"The known values of {name!r} must all be numbers, not {values!r}.")
    if array.shape not in ((n_units,), (1, n_units)):
        raise JaxpopError(
            f"{name!r} has known values of the shape {array.shape}. Give one number, or one for "
            f"each of the {n_units} units."
        )
    return array.reshape(n_units).astype(float_type())


def _known_array(model: Model, name: str, values: Any, n_units: int) -> dict[str, np.ndarray]:
    array = np.asarray(values)
    if array.dtype.kind not in "fiu" or np.isnan(array).any():
        raise JaxpopError(
            f"{name!r} is an array, so it takes a distribution or known numbers, not {values!r}."
        )
    elements = model.elements({name: array.astype(float_type())}, "priors")
    return {k: _known_by_unit(k, v, n_units) if v.ndim else v for k, v in elements.items()}


def _of_shape(name: str, law: Any, shape: Shape) -> Any:
    """Give a prior the shape of its parameter.

    A prior for one number serves for each element of an array.
    """
    if law.shape() and law.shape() != shape:
        wanted = f"an array of the shape {shape}" if shape else "one number"
        raise JaxpopError(
            f"priors[{name!r}] must be for {wanted}. To vary it by unit, use jp.Effects."
        )
    return law if law.shape() == shape else law.expand(shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """Independent random *sites*, and how they make the model's parameters.

    A site is a plain parameter, a part of an `Effects`, or a likelihood's hidden noise. Throughout
    the package, `u` is a point of this space: every site's values in one vector, each mapped onto
    the whole real line.

    A pytree, so that new hyperparameters or data of the same shape compile nothing new.
    """

    laws: Laws
    fixed: dict[str, Any]
    regressions: tuple[Regression, ...]
    sites: tuple[str, ...] = static()
    sides: tuple[tuple[bool, bool], ...] = static()  # whether each is bounded below, and above
    plain: tuple[str, ...] = static()  # parameters that are their own site
    order: tuple[str, ...] = static()
    hidden: tuple[str, ...] = static()  # sites that a likelihood added, which are no parameter
    arrays: tuple[str, ...] = static()  # the plain parameters that are arrays

    @classmethod
    def build(cls, model: Model, priors: Mapping[str, Any], data: Counts) -> "Space":
        model.require_names(priors, "priors")
        sites, fixed, regressions = {}, {}, []
        for name, prior in priors.items():
            shape = model.traits.shapes.get(name, ())
            if as_known(prior):
                continue  # the likelihood reads it from the data
            if shape and not hasattr(prior, "log_prob"):
                fixed |= _known_array(model, name, prior, data.n_units)
            elif isinstance(prior, Effects):
                regression, own = Regression.build(name, prior, data)
                regressions.append(regression)
                sites |= own
            elif is_number(prior):
                fixed[name] = np.asarray(prior, float_type())
            elif isinstance(prior, list) or getattr(prior, "ndim", 0) > 0:
                fixed[name] = _known_by_unit(name, prior, data.n_units)
            else:
                sites[name] = _of_shape(name, admitted(name, prior), shape)
        if not sites:
            raise JaxpopError(
                "Every parameter is fixed. Give at least one of them a prior distribution."
            )
        plain = tuple(name for name in priors if name in sites)
        laws, sides = Laws(sites.values()), tuple(map(bounded_sides, sites.values()))
        arrays = tuple(name for name in plain if name in model.traits.shapes)
        order = tuple(name for name, prior in priors.items() if not as_known(prior))
        return cls(laws, fixed, tuple(regressions), tuple(sites), sides, plain, order, (), arrays)

    def with_hidden_sites(self, extra: Mapping[str, Any]) -> "Space":
        return dataclasses.replace(
            self,
            laws=Laws([*self.laws, *extra.values()]),
            sites=(*self.sites, *extra),
            sides=(*self.sides, *map(bounded_sides, extra.values())),
            hidden=(*self.hidden, *extra),
        )

    @property
    def sizes(self) -> list[int]:
        return [math.prod(free_shape(law)) for law in self.laws]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def shared(self) -> np.ndarray:
        """Say which coordinates are plain parameters or baselines, as against effects and noise."""
        return np.repeat([self._is_shared(site) for site in self.sites], self.sizes)

    @property
    def is_noise(self) -> np.ndarray:
        """Say which coordinates are random effects, or a likelihood's hidden variables."""
        are_noise = [site in self.hidden or ".by_" in site for site in self.sites]
        return np.repeat(are_noise, self.sizes)

    @property
    def foremost_first(self) -> np.ndarray:
        """Order the coordinates for a check of only some. Long arrays come late, and noise last."""
        return np.lexsort((np.repeat(self.sizes, self.sizes), self.is_noise))

    @property
    def is_scale(self) -> np.ndarray:
        """Say which coordinates are the learnt scales of effects."""
        return np.repeat([site.endswith(SCALE_SITES) for site in self.sites], self.sizes)

    @property
    def has_own_prior(self) -> np.ndarray:
        """Say which coordinates have a prior that was chosen, and not learnt."""
        shrunk = [each.name for each in self.regressions if each.shrinkage]
        learnt = [f"{name}.{part}" for name in shrunk for part in ("effects", "local")]
        return np.repeat(~np.isin(self.sites, learnt), self.sizes) & ~self.is_noise

    @property
    def labels(self) -> list[str]:
        """Return the name, as in a summary, of the number that each coordinate stands for."""
        labels = {name: element_names(name, self.shapes.get(name, ())) for name in self.plain}
        labels = {name: [k.replace("[", " [") for k in each] for name, each in labels.items()}
        for each in self.regressions:
            first, *effects = (f"{each.name} {term}" for term in each.terms)
            labels |= {f"{each.name}.baseline": [first], f"{each.name}.effects": effects}
            labels[f"{each.name}.sd"] = [f"{each.name}_sd {group}" for group in each.group_names]
        return [
            label
            for site, size in zip(self.sites, self.sizes, strict=True)
            for label in (labels.get(site) or [site.replace(".", "_")] * size)[:size]
        ]

    def _is_shared(self, site: str) -> bool:
        return site in self.plain or site.endswith(".baseline")

    @property
    def _coordinates(self) -> dict[str, Any]:
        return dict(zip(self.sites, map(coordinate_of, self.laws, self.sides), strict=True))

    def constrain(self, u: jax.Array) -> tuple[dict[str, jax.Array], jax.Array]:
        """Return each site's value, and the log prior density of `u`."""
        values, total = {}, jnp.zeros(())
        pieces = jnp.split(u, np.cumsum(self.sizes)[:-1])
        for (site, coordinate), piece in zip(self._coordinates.items(), pieces, strict=True):
            values[site], log_density = coordinate.constrain(piece.reshape(coordinate.shape))
            total += jnp.sum(log_density)
        return values, total + self.log_jacobian(values)

    def log_priors(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return each coordinate's part of the log prior density of `u`, and of that as stated.

        The coordinates of a joint prior have equal parts of it.
        """
        of_u, stated = [], []
        pieces = jnp.split(u, np.cumsum(self.sizes)[:-1])
        for coordinate, flat in zip(self._coordinates.values(), pieces, strict=True):
            piece = flat.reshape(coordinate.shape)
            density, stretch = coordinate.constrain(piece)[1], coordinate.log_stretch(piece)
            for parts, table in (of_u, density), (stated, density - stretch):
                parts.append(jnp.broadcast_to(table.ravel(), flat.shape) * table.size / flat.size)
        return jnp.concatenate(of_u), jnp.concatenate(stated)

    def unconstrain(self, values: dict[str, Any]) -> jax.Array:
        pairs = self._coordinates.items()
        return jnp.concatenate([jnp.ravel(each.unconstrain(values[site])) for site, each in pairs])

    def log_jacobian(self, values: dict[str, Any]) -> Any:
        return sum(regression.log_jacobian(values) for regression in self.regressions)

    def params(self, values: dict[str, Any]) -> dict[str, jax.Array]:
        """Return the model's parameters: single numbers, or one for each unit, by element."""
        varying = {regression.name: regression.per_unit(values) for regression in self.regressions}
        plain = as_elements({name: values[name] for name in self.plain}, self.shapes)
        return {**self.fixed, **plain, **varying}

    @property
    def shapes(self) -> dict[str, Shape]:
        """Return the shapes of the plain parameters that are arrays."""
        laws = dict(zip(self.sites, self.laws, strict=True))
        return {name: laws[name].shape() for name in self.arrays}

    @property
    def free_numbers(self) -> list[str]:
        """Return the names in `params` that are not fixed, in sorted order."""
        elements = (
            k for name in self.plain for k in element_names(name, self.shapes.get(name, ()))
        )
        return sorted([*elements, *(each.name for each in self.regressions)])

    def reported(self, values: dict[str, Any]) -> dict[str, jax.Array]:
        """Return what a fit shows: plain parameters, coefficients,
        and the scales that were learnt.
        """
        reported = {name: values[name] for name in self.plain}
        for regression in self.regressions:
            reported |= regression.reported(values)
        return reported

    def sites_of(self, reported: Mapping[str, Any]) -> dict[str, Any]:
        """Return each site's value, from the values that `reported` gives."""
        values = {name: reported[name] for name in self.plain}
        for regression in self.regressions:
            values |= regression.sites_of(reported[regression.name])
        return values

    def deviations(self, values: dict[str, Any]) -> dict[str, jax.Array]:
        return {
            k: v
            for regression in self.regressions
            for k, v in regression.deviations(values).items()
        }

    @property
    def reported_names(self) -> list[str]:
        """Return the names in the order of the priors,
        which a dict loses on passing through JAX.
        """
        extra = [
            site.replace(".", "_") for site in self.sites if site.endswith((".sd", ".shrinkage"))
        ]
        free = {*self.plain, *(each.name for each in self.regressions)}
        return [name for name in self.order if name in free] + extra

    @property
    def terms(self) -> dict[str, list[str]]:
        terms = {each.name: list(each.terms) for each in self.regressions}
        for site, law in zip(self.sites, self.laws, strict=True):
            if site in self.shapes:
                terms[site] = [element_name("", index) for index in varying_elements(law)]
        return terms | {f"{r.name}_sd": list(r.group_names) for r in self.regressions if r.groups}

    @property
    def is_proper(self) -> bool:
        return not any(map(is_flat, self.laws))

    def flat_sds(self, of_effects: float) -> np.ndarray:
        """Return, for each coordinate whose prior is flat, an sd over which to look.

        Others get inf.
        """
        sds = [
            (FLAT_SD if self._is_shared(site) else of_effects) if is_flat(law) else np.inf
            for site, law in zip(self.sites, self.laws, strict=True)
        ]
        return np.repeat(sds, self.sizes)

    def require_proper(self, purpose: str) -> None:
        pairs = zip(self.sites, self.laws, strict=True)
        if flat := [site for site, law in pairs if is_flat(law)]:
            raise JaxpopError(
                f"{purpose} draws from the prior, but {listing(flat)} is flat or masked. Give it a "
                "proper prior: for jp.Effects, set effects=, shrinkage= or link='log'."
            )

    def draw(self, stream: Stream, pooled: bool = False) -> jax.Array:
        """Draw one `u` from the prior.

        If `pooled`, only shared sites are drawn, and the others are set to typical values.
        """
        pieces = []
        for index, (site, coordinate) in enumerate(self._coordinates.items()):
            if pooled and not self._is_shared(site):
                scale = site.endswith(SCALE_SITES)
                typical = unconstrained_spread(self.laws[index])[0] if scale else 0
                piece = typical + jnp.zeros(coordinate.shape)
            else:
                piece = coordinate.draw(stream.fold(index))
            pieces.append(off_the_edge(jnp.ravel(piece)))
        return jnp.concatenate(pieces)
