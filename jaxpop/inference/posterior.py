"""Priors and a likelihood together, with the one scorer of batches of points.

    log density(u) = log prior(u) + sum over units of log-likelihood(parameters at u),

where `u` is the unconstrained vector of a `Space`, and the log prior includes its Jacobian.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.core.devices import compiled, float_type, map_wanted, sequential_float64
from jaxpop.core.elements import as_elements
from jaxpop.core.errors import ImpossibleCountsError, JaxpopError
from jaxpop.core.pacing import in_parts
from jaxpop.core.pytrees import Packed, static
from jaxpop.data.counts import Counts
from jaxpop.inference.algorithms.weights import concatenated, nan_to_neg_inf
from jaxpop.likelihoods.integration_steps import Solver
from jaxpop.likelihoods.interface import (
    FEW_UNITS,
    Details,
    Likelihood,
    Point,
    Signs,
    impossible_count,
)
from jaxpop.likelihoods.kind import LikelihoodKind
from jaxpop.priors.batches import constrained
from jaxpop.priors.ordering import Laws
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream
from jaxpop.results.fit import columns_of

#: Points in one call: few if each is dear, so that a run can stop or save between calls.
SMALL_BATCH = 32
LARGE_BATCH = 128
_STIFF_STEPS = 64  # if so many steps find no possible point, more are unlikely to

AnyLikelihood = TypeVar("AnyLikelihood", bound=Likelihood)


class Scores(NamedTuple):
    """What is learnt of a point, or of each in a batch. The last fields are those of `Trial`."""

    lp: Any  # the log density, under ArviZ's name for it. It is NaN where the model is.
    lp_if_uncut: Any
    log_prior: Any  # the density from which `Space.draw` draws
    by_unit: Any
    cut: Any
    states: dict[str, Any]
    reports: Any
    guess: Any
    truncation: Any

    @property
    def log_likelihood(self) -> np.ndarray:
        """Return the log-likelihood.

        It is -inf wherever the density is not finite, as it is outside the prior.
        """
        return np.where(self.lp > -np.inf, nan_to_neg_inf(self.by_unit.sum(axis=1)), -np.inf)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Posterior(Generic[AnyLikelihood]):
    """Each keeps its own precision, so that particles need not slow down for an approximation."""

    space: Space  # the parameters, followed by any hidden variables of the likelihood
    likelihood: AnyLikelihood
    in_float64: bool = static()
    #: Whether each score comes with a hidden path, where the likelihood can draw one.
    draws_paths: bool = dataclasses.field(default=False, metadata={"static": True})
    #: The points that `score` takes in one call, if not the usual number.
    own_batch: int | None = dataclasses.field(default=None, metadata={"static": True})

    @classmethod
    def of(cls, space: Space, likelihood: AnyLikelihood) -> "Posterior[AnyLikelihood]":
        """Join two that were built in the precision that is now in force."""
        whole = space.with_hidden_sites(likelihood.hidden_sites)
        return cls(whole, likelihood, float_type() == np.float64)

    @classmethod
    def build(
        cls, likelihood: AnyLikelihood, priors: Mapping[str, Any], data: Counts
    ) -> "Posterior[AnyLikelihood]":
        return cls.of(Space.build(likelihood.model, priors, data), likelihood)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def using(self, likelihood: Likelihood) -> "Posterior[Any]":
        return self.replace(likelihood=likelihood)

    @property
    def uncorrected(self) -> "Posterior[Any]":
        return self.using(self.likelihood.uncorrected)

    def with_steps(self, steps: Any) -> Self:
        return self.replace(likelihood=self.likelihood.with_steps(steps))

    def with_solver(self, solver: Solver) -> Self:
        return self.replace(likelihood=self.likelihood.with_solver(solver))

    def with_particles(self, n: int) -> Self:
        with self.precision():
            return self.replace(likelihood=self.likelihood.with_particles(n))

    def as_recorded(self, record: Mapping[str, Any]) -> Self:
        with self.precision():
            return self.replace(likelihood=self.likelihood.as_recorded(record))

    def at_values(self, values: Mapping[str, Any]) -> tuple[Self, np.ndarray]:
        """Return this likelihood over the parameters' own values, and the points that hold these.

        Each value is (points,), or (points, units). Any other parameter keeps its fixed value. Only
        the likelihood's part of the scores has a meaning.
        """
        names = tuple(sorted(values))
        laws = Laws(dist.Normal().expand(np.shape(values[name])[1:]) for name in names)
        fixed = {name: value for name, value in self.space.fixed.items() if name not in names}
        sides = ((False, False),) * len(names)
        space = Space(laws, fixed, (), names, sides, names, names, (), ())
        return self.replace(space=space), np.column_stack([values[name] for name in names])

    def over_units(self, values: np.ndarray) -> tuple[Self, np.ndarray]:
        """Return `at_values` for an array of `unit_values`."""
        named = dict(zip(self.space.free_numbers, np.moveaxis(values, -1, 0), strict=True))
        return self.replace(draws_paths=False).at_values(named)

    @property
    def kind(self) -> LikelihoodKind:
        with self.precision():
            return self.likelihood.kind

    @property
    def is_approximate(self) -> bool:
        return self.kind.accuracy == "approximate"

    @functools.cached_property
    def packed(self) -> Packed:
        return Packed.of(self)

    # Kernels

    def point_of(self, values: dict[str, Any]) -> Point:
        """Return what the likelihood needs, from the value of each site."""
        fixed = self.space.fixed
        free = {k: value for k, value in self.space.params(values).items() if k not in fixed}
        return Point(free, fixed, {site: values[site] for site in self.space.hidden})

    def point_at(self, u: jax.Array) -> Point:
        return self.point_of(self.space.constrain(u)[0])

    def log_density(self, u: jax.Array, stream: Stream | None = None) -> jax.Array:
        """Return the log posterior density.

        It is NaN where the model cannot be evaluated, which samplers treat as impossible.
        """
        values, log_prior = self.space.constrain(u)
        return log_prior + jnp.sum(self.likelihood.by_unit(stream, self.point_of(values)))

    def evaluate(self, stream: Stream, u: jax.Array, floor: Any, guess: Any) -> Scores:
        """Score one point, with no gradient to compile."""
        values, log_prior = self.space.constrain(u)
        point = self.point_of(values)
        trial = self.likelihood.trial(stream, point, self.draws_paths, floor, guess)
        # An effect that makes a rate negative is outside the prior, which is no fault of the model.
        outside = jnp.any(jnp.stack([jnp.isnan(value).any() for value in point.free.values()]))
        return Scores(
            jnp.where(outside, -jnp.inf, log_prior + jnp.sum(trial.by_unit)),
            log_prior + trial.if_uncut,
            log_prior - self.space.log_jacobian(values),
            trial.by_unit,
            *trial[2:],
        )

    # Batches, for stages

    def precision(self) -> contextlib.AbstractContextManager:
        if self.in_float64 and not self.likelihood.simulates:
            return sequential_float64(self.likelihood.n_units)
        return jax.enable_x64(self.in_float64)

    @property
    def batch(self) -> int:
        is_dear = self.likelihood.is_costly or self.likelihood.n_units >= FEW_UNITS
        return self.own_batch or (SMALL_BATCH if is_dear else LARGE_BATCH)

    @property
    def sort_of_work(self) -> Hashable:
        """Return what two posteriors share if their points take about as long to score."""
        likelihood = self.likelihood
        sizes = likelihood.n_particles, likelihood.resolution, likelihood.series.times.shape
        return id(likelihood.model), type(likelihood), sizes

    def _in_batches(self, kernel: Callable[[np.ndarray, np.ndarray], tuple], n: int) -> Any:
        """Call `kernel(rows, wanted)` on whole batches, so that it is compiled just once."""
        batches = []
        for first in range(0, n, self.batch):
            rows = first + np.arange(self.batch)
            own = functools.partial(kernel, rows % n)
            batches.append(in_parts(own, rows < n, (kernel.__name__, self.sort_of_work)))
        return jax.tree.map(lambda table: table[:n], concatenated(batches))

    def score(
        self, stream: Stream, u: np.ndarray, floor: Any = -np.inf, guess: Any = None
    ) -> Scores:
        """Score each row of `u`.

        A filter is given up once a unit's log-likelihood has fallen to `floor`. A likelihood that
        searches is quicker from the `guess` that a point near all of these gave.
        """
        with self.precision():
            guess = self.likelihood.first_guess if guess is None else guess
            points = np.asarray(u, float_type())
            floors = np.resize(floor, len(u)).astype(float_type())

            def score_rows(rows: np.ndarray, wanted: np.ndarray) -> tuple:
                own = stream.child(rows[0] // self.batch)
                return _score(self.packed, own, points[rows], floors[rows], guess, wanted)

            scores = self._in_batches(score_rows, len(u))
        return scores._replace(lp=scores.lp.astype(float), by_unit=scores.by_unit.astype(float))

    def details(self, u: np.ndarray) -> tuple[Details, Signs | None]:
        """Score each row of `u` count by count, under a likelihood that needs no simulation."""
        with self.precision():
            points, uncorrected = np.asarray(u, float_type()), self.uncorrected

            def detail_rows(rows: np.ndarray, wanted: np.ndarray) -> tuple:
                return _details(uncorrected, points[rows], wanted)

            return self._in_batches(detail_rows, len(u))

    def signs(self, draws: np.ndarray) -> Signs | None:
        """Read an approximation's signs at the first of these draws, if it gives any."""
        return (
            self.details(draws[:SMALL_BATCH])[1] if self.likelihood.uncorrected.has_signs else None
        )

    def compile_score(self) -> None:
        """Compile a filter without running it, since it gives up before its first count."""
        stream = Stream(*jnp.zeros(2, jnp.uint32))
        self.score(stream, np.full((1, self.space.size), np.nan), floor=np.inf)

    def compile_details(self) -> None:
        """Begin to compile `details`, and return at once."""
        points = np.zeros((self.batch, self.space.size), float_type())
        _details.compile_ahead(self.uncorrected, points, np.ones(self.batch, bool))

    def read(self, u: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Return the reported values at each row of `u`, and those that vary by unit."""
        with self.precision():
            return constrained(self.space, u)

    def columns(self, u: np.ndarray) -> dict[str, np.ndarray]:
        """Return each reported number, under its name, at each row of `u`."""
        reported = {name: table[None] for name, table in self.read(u)[0].items()}
        columns = columns_of(reported, self.space.terms)
        return {" ".join(name).strip(): row[0].astype(float) for name, row in columns.items()}

    def unit_values(self, u: np.ndarray) -> np.ndarray:
        """Return each unit's free parameters, in order of name, as (points, units, parameters)."""
        reported, by_unit = self.read(u)
        shared = as_elements(reported, self.space.shapes)
        shape = len(u), self.likelihood.n_units
        tables = [
            by_unit[k] if k in by_unit else shared[k][:, None] for k in self.space.free_numbers
        ]
        return np.stack([np.broadcast_to(table, shape) for table in tables], axis=-1)

    def probe(self, stream: Stream, likelihood: Likelihood, u: np.ndarray) -> tuple:
        """Score these points by another form of the likelihood.

        With a stream, this is the `Probe` by which a likelihood adapts itself.
        """
        scores = self.using(likelihood).score(stream, u)
        return nan_to_neg_inf(scores.lp), scores.truncation

    def adapted_to(self, stream: Stream, draws: np.ndarray) -> Self:
        """Return it with the integration steps, or the states, that suit these draws."""
        with self.precision():
            probe = functools.partial(self.probe, stream)
            return self.replace(likelihood=self.likelihood.adapted_to(probe, draws))

    def with_more_events(self, growth: int) -> Self | None:
        with self.precision():
            roomier = self.likelihood.with_more_events(growth)
        return self.replace(likelihood=roomier) if roomier else None

    def strengthened(self) -> Self | None:
        with self.precision():
            stronger = self.likelihood.strengthened()
        return self.replace(likelihood=stronger) if stronger else None

    # Points at which the counts are impossible

    def cautions_at(self, stream: Stream, u: np.ndarray, data: Counts) -> list[Caution]:
        """Say what is wrong with the likelihood at one point."""
        if self.likelihood.simulates:
            reports = self.replace(draws_paths=False).score(stream, u[None]).reports
            return self.likelihood.cautions(data, jax.tree.map(lambda table: table[0], reports))
        found = impossible_count(
            self.likelihood.model, data, self.details(u[None])[0].contributions[0]
        )
        return [found] if found else []

    def refusal(self, stream: Stream, u: np.ndarray, data: Counts) -> JaxpopError:
        """Return the error for when no point is possible, with the cause at one of them."""
        causes = self.cautions_at(stream, u, data)[:1]
        if causes and causes[0].code is Code.FILTERS_DIED and self.likelihood.is_noisy:
            figures = {"n": self.likelihood.n_particles, "place": causes[0].figures["place"]}
            return ImpossibleCountsError(str(Code.NO_FILTER_SURVIVED(**figures)))
        return ImpossibleCountsError(
            "None of the parameters tried could have given these counts. At one of them: "
            + " ".join(map(str, causes))
        )

    def refuse_impossible(self, u: np.ndarray, data: Counts) -> None:
        """Name the count that none of these points can explain, unless more steps might help."""
        contributions = self.details(u)[0].contributions
        is_finite = np.isfinite(contributions)
        impossible = np.isneginf(contributions).any(axis=0) & ~is_finite.any(axis=0)
        if impossible.any():
            telling = np.where(impossible, -np.inf, 0)
        elif self.likelihood.takes_steps and self.likelihood.solver.reach <= _STIFF_STEPS:
            return
        else:
            telling = contributions[is_finite.sum(axis=(1, 2)).argmax()]
        cause = impossible_count(self.likelihood.model, data, telling) or "Its gradient is NaN."
        raise ImpossibleCountsError(f"No parameters drawn from the priors fit. {cause}")


@compiled
def _score(
    packed: Packed, stream: Stream, u: jax.Array, floors: jax.Array, guess: Any, wanted: Any
) -> tuple[Scores, jax.Array]:
    posterior = packed.unpacked()
    return map_wanted(
        lambda item: posterior.evaluate(item[0], item[1], item[2], guess),
        (stream.split((len(u),)), u, floors),
        wanted,
        lanes_each=posterior.likelihood.lanes,
    )


@functools.partial(compiled, draws=False)
def _details(posterior: Posterior, u: jax.Array, wanted: Any) -> tuple:
    def one(u: jax.Array) -> tuple[Details, Signs | None]:
        point = posterior.point_at(u)
        details = posterior.likelihood.details(None, point)
        return details, posterior.likelihood.signs(point.params, details)

    return map_wanted(one, u, wanted)
