"""A posterior as a driver sees it: a function of a batch of points, with no gradient to compile."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from jaxpop.base.devices import (
    CPU_LANES,
    compiled,
    float_type,
    in_batches,
    map_items,
    sequential_float64,
)
from jaxpop.likelihoods.corrected import Corrected
from jaxpop.likelihoods.integration_steps import DOUBLINGS, MOST_STEPS
from jaxpop.likelihoods.interface import Likelihood
from jaxpop.likelihoods.kind import LikelihoodKind
from jaxpop.likelihoods.laplace import Laplace
from jaxpop.likelihoods.master import TOLERANCE, Master
from jaxpop.likelihoods.particles import Particles
from jaxpop.methods.audits.truncation import bounds_about
from jaxpop.methods.driver import Job
from jaxpop.methods.posterior import Posterior
from jaxpop.priors.batches import constrained
from jaxpop.priors.space import Space
from jaxpop.processes.gillespie import Gillespie
from jaxpop.random.streams import Stream
from jaxpop.results.fit import columns_of

SMALL_BATCH, LARGE_BATCH = 32, 128
_LANES_OF_A_UNIT = 8
_FEW_UNITS = 8  # below which points run side by side, since their units would not fill a vector
_MANY_PARTICLES, _MANY_STEPS = 2048, 1024
_PROBES = 64
_STRETCH = 2.0  # of the probes about their mean, to find any wall that coarse steps put up
#: The share of the posterior that coarse integration may misplace.
_ALLOWED_ERROR = {"exact": 0.005, "approximate": 0.05}
_BOX_MARGIN = 5  # by which a box must beat its tolerance, so that a later check seldom fails

Scores = dict[str, Any]
"""For each point: "lp" and its parts "log_prior" and "by_unit", and what a filter adds."""


@compiled
def _score(
    posterior: Posterior, stream: Stream, u: jax.Array, floors: jax.Array, guess: Any
) -> Scores:
    space, likelihood = posterior.space, posterior.likelihood

    def one(item: tuple) -> Scores:
        stream, u, floor = item
        values, log_prior = space.constrain(u)
        point, states, by_time, cut = posterior.point_of(values), {}, None, jnp.int32(0)
        noise = None
        if isinstance(likelihood, Particles):
            n_times = likelihood.series.times.shape[1]
            found, _, states, by_time = likelihood.filter_units(
                stream, point, None, 0, n_times, True, floor
            )
            by_unit, if_uncut, cut = found.total, found.total_if_uncut, jnp.sum(found.cut)
        elif guess is not None:
            by_unit, noise = likelihood.from_guess(point, guess)
            if_uncut = by_unit
        else:
            by_unit = if_uncut = likelihood.by_unit(None, point)
        # An effect that makes a rate negative is outside the prior, which is no fault of the model.
        outside = jnp.any(jnp.stack([jnp.isnan(value).any() for value in point.free.values()]))
        return {
            "lp": jnp.where(outside, -jnp.inf, log_prior + jnp.sum(by_unit)),
            "lp_if_uncut": log_prior + jnp.sum(if_uncut),
            "log_prior": log_prior - space.log_jacobian(values),
            "by_unit": by_unit,
            "by_time": by_time,
            "guess": noise,
            "cut": cut,
            "states": states,
        }

    lanes = likelihood.lanes
    if isinstance(likelihood, Particles):
        # These gain nothing from having other points beside them, and would compile slower.
        proposal, process = likelihood.particle_filter.proposal, likelihood.model.process
        if proposal == "laplace" or (proposal == "bootstrap" and isinstance(process, Gillespie)):
            lanes = CPU_LANES
    elif not isinstance(likelihood, Master) and likelihood.n_units < _FEW_UNITS:
        lanes = _LANES_OF_A_UNIT * likelihood.n_units
    return map_items(one, (stream.split((len(u),)), u, floors), lanes_each=lanes)


def possible(lp: np.ndarray) -> np.ndarray:
    """A point at which the model gives no number is taken as impossible."""
    return np.where(np.isfinite(lp), lp, -np.inf)


def joined(batches: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


@dataclasses.dataclass(frozen=True)
class Target:
    """Each has its own precision, so that particles need not slow down for an approximation."""

    posterior: Posterior
    in_float64: bool
    own_batch: int | None = None

    @classmethod
    def build(cls, job: Job, make: Callable[[], Likelihood], in_float64: bool = True) -> Self:
        with _precision(in_float64, job.data.n_units):
            return cls(Posterior.build(make(), job.priors, job.data), in_float64)

    @property
    def likelihood(self) -> Any:
        return self.posterior.likelihood

    @property
    def space(self) -> Space:
        return self.posterior.space

    @property
    def kind(self) -> LikelihoodKind:
        with self.precision():
            return self.likelihood.kind

    @property
    def is_noisy(self) -> bool:
        return self.likelihood.simulates and self.likelihood.n_particles > 1

    @property
    def batch(self) -> int:
        """Points in one call: few if each is dear, so that the run can stop or save between."""
        is_dear = isinstance(self.likelihood, Particles | Master)
        usual = SMALL_BATCH if is_dear or self.likelihood.n_units >= _FEW_UNITS else LARGE_BATCH
        return self.own_batch or usual

    def precision(self) -> contextlib.AbstractContextManager:
        return _precision(self.in_float64, self.likelihood.n_units)

    def __call__(
        self, stream: Stream, u: np.ndarray, floor: float | np.ndarray = -np.inf, guess: Any = None
    ) -> Scores:
        """A particle filter is given up once a unit's log-likelihood has fallen to `floor`.

        Laplace's method is quicker from the "guess" that a point near all of these gave.
        """
        with self.precision():
            if guess is None and isinstance(self.likelihood, Laplace):
                guess = self.likelihood.no_guess
            points, floors = (np.asarray(k, float_type()) for k in (u, np.resize(floor, len(u))))

            def score(rows: np.ndarray) -> Scores:
                own = stream.child(rows[0] // self.batch)
                return _score(self.posterior, own, points[rows], floors[rows], guess)

            scores = in_batches(score, np.arange(len(u)), self.batch)
        return scores | {name: scores[name].astype(float) for name in ("lp", "by_unit")}

    def compile(self) -> None:
        """Compile a filter without running it, since it gives up before its first count."""
        stream = Stream(*jnp.zeros(2, jnp.uint32))
        self(stream, np.full((1, self.space.size), np.nan), floor=np.inf)

    def read(self, u: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The reported values at each row of `u`, and those that vary by unit."""
        with self.precision():
            return constrained(self.space, u)

    def columns(self, u: np.ndarray) -> dict[str, np.ndarray]:
        """Each reported number at each row of `u`."""
        reported = {name: table[None] for name, table in self.read(u)[0].items()}
        columns = columns_of(reported, self.space.terms)
        return {" ".join(name).strip(): row[0].astype(float) for name, row in columns.items()}

    def using(self, likelihood: Likelihood) -> Self:
        return dataclasses.replace(self, posterior=Posterior(self.space, likelihood))

    @property
    def uncorrected(self) -> Self:
        is_corrected = isinstance(self.likelihood, Corrected)
        return self.using(self.likelihood.uncorrected) if is_corrected else self

    def record(self) -> dict[str, Any]:
        """Its numerical settings, for a checkpoint or a fit's `diagnostics`."""
        if self.likelihood.simulates:
            return {"n_particles": self.likelihood.n_particles}
        return self.likelihood.record()

    def as_recorded(self, record: Mapping[str, Any]) -> Self:
        with self.precision():
            if self.likelihood.simulates:
                return self.using(self.likelihood.with_particles(int(record["n_particles"])))
            return self.using(self.likelihood.as_recorded(record))

    def stronger(self) -> Self | None:
        """With more of whatever could have made every point look impossible, if there is any."""
        if self.is_noisy and self.likelihood.n_particles < _MANY_PARTICLES:
            return self.as_recorded({"n_particles": 8 * self.likelihood.n_particles})
        if self.likelihood.takes_steps and self.likelihood.steps < _MANY_STEPS:
            return self.as_recorded({"steps": 8 * self.likelihood.steps})
        return None

    def fitted_to(self, stream: Stream, draws: np.ndarray) -> Self:
        """With the fewest integration steps, or a box of states, that suit these draws."""
        if isinstance(self.likelihood, Master):
            return self._with_room(draws)
        if not self.likelihood.takes_steps:
            return self
        chosen = draws[stream.numpy().permutation(len(draws))[:_PROBES]]
        centre = chosen.mean(axis=0)
        probes = np.concatenate([chosen, centre + _STRETCH * (chosen - centre)])
        allowed = _ALLOWED_ERROR[self.kind.accuracy]

        def heights(steps: int) -> np.ndarray:
            return possible(self.as_recorded({"steps": steps})(stream, probes)["lp"])

        for steps in (2, 4, *DOUBLINGS):
            coarse, fine = heights(steps), heights(4 * steps)
            if np.isfinite(fine).any():
                # Each likely probe counts alike, and an unlikely one by its density.
                level = min(np.median(fine[np.isfinite(fine)]), fine.max())
                top = np.maximum(coarse, fine)
                with np.errstate(invalid="ignore"):
                    errors = np.nan_to_num(-np.expm1(-np.abs(coarse - fine)))
                if softmax(np.minimum(top, level)) @ errors < allowed:
                    return self.as_recorded({"steps": steps})
        return self.as_recorded({"steps": MOST_STEPS})

    def _with_room(self, draws: np.ndarray) -> Self:
        target = self
        with self.precision():
            while True:
                bounds = _BOX_MARGIN * bounds_about(target.posterior, draws)
                if bounds.sum() <= TOLERANCE:
                    return target
                target = target.using(target.likelihood.widened(bounds))


def _precision(in_float64: bool, n_units: int) -> contextlib.AbstractContextManager:
    return sequential_float64(n_units) if in_float64 else jax.enable_x64(False)
