"""The one particle step under every filter and particle sampler: resample, move, weight."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.core.errors import JaxpopError, require_choice, require_whole
from jaxpop.core.fusion import compute_once
from jaxpop.core.logs import log_mean_exp
from jaxpop.core.pytrees import take
from jaxpop.core.status import Status, then
from jaxpop.likelihoods.particle.proposals.bridges import bridged_move, can_bridge
from jaxpop.likelihoods.particle.proposals.guided import Proposal, can_guide, guided_move
from jaxpop.likelihoods.particle.resampling import SCHEMES, resample
from jaxpop.model.model import Model
from jaxpop.model.process import Params, Schedule, State, each_path, zeroed_where
from jaxpop.model.resets import open_windows
from jaxpop.model.series import Series
from jaxpop.model.traits import proposal_digest
from jaxpop.processes.ensemble import run_ensemble
from jaxpop.processes.maps import Map, check_finite, flag_fragile
from jaxpop.random.streams import Stream

#: Of a cloud's weight. However wrong these particles are, the likelihood barely moves.
NEGLIGIBLE_SHARE = 1e-3


class Cloud(NamedTuple):
    """Particles, with weights that average 1."""

    x: State
    log_weights: jax.Array


class StepReport(NamedTuple):
    """What one time's counts did to a cloud."""

    log_weight: jax.Array  # the log mean weight, to which faulty particles add nothing
    ess: jax.Array
    cut: jax.Array  # particles that ran out of events or overflowed, and so got no weight
    cut_weight: jax.Array  # the log of what they would have added, scored where they stopped
    #: A Status: above zero if the model's own functions gave NaN or a bad rate, and IMPRECISE if
    #: float32 was too coarse for particles that matter.
    fault: jax.Array

    @property
    def log_likelihood(self) -> jax.Array:
        return jnp.where(self.fault > 0, jnp.nan, self.log_weight)


def require_stepwise(proposal: str | Proposal) -> None:
    """Refuse a filter that cannot serve a method which takes the counts one at a time."""
    if proposal == "laplace":
        raise JaxpopError(
            "proposal='laplace' reads the whole series at once, so only jp.particle_filter, "
            "jp.pmmh and jp.sir take it. Use proposal='guided' here."
        )


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class ParticleFilter:
    """A model with the choices that make a particle filter of it. Its methods are kernels."""

    model: Model
    n_particles: int
    proposal: str | Proposal = "bootstrap"
    resampling: str = "systematic"
    threshold: float | None = None
    #: Carry the derivative of each resampled weight (Ścibior and Wood 2021).
    differentiable: bool = False

    def tree_flatten(self) -> tuple[tuple[Model], tuple]:
        return (self.model,), tuple((k, v) for k, v in vars(self).items() if k != "model")

    @classmethod
    def tree_unflatten(cls, choices: tuple, children: tuple[Model]) -> "ParticleFilter":
        rebuilt = object.__new__(cls)  # the choices were checked when they were made
        vars(rebuilt).update(choices, model=children[0])
        return rebuilt

    def __post_init__(self) -> None:
        require_whole(n_particles=self.n_particles)
        require_choice("resampling", self.resampling, SCHEMES)
        if self.threshold is not None and not 0 <= self.threshold <= 1:
            raise JaxpopError(
                f"threshold is a share of the particles, 0 to 1, not {self.threshold}."
            )
        self._settle_proposal()

    def _settle_proposal(self) -> None:
        if callable(self.proposal):
            if not isinstance(self.model.process, Map):
                raise JaxpopError("A proposal needs the transition density that only jp.Map gives.")
            # Compiled code is reused only while the proposal still computes the same.
            vars(self)["proposal_digest"] = proposal_digest(self.model, self.proposal)
            return
        require_stepwise(self.proposal)
        require_choice("proposal", self.proposal, ("bootstrap", "guided", "laplace", "auto"))
        if self.proposal != "bootstrap":
            possible = can_guide(self.model) or can_bridge(self.model)
            if self.proposal == "guided" and not possible:
                raise JaxpopError(
                    "The guided filter needs jp.Gillespie, jp.TauLeap, or a jp.Map with an "
                    "observed state that is continuous or seen exactly. Use proposal='bootstrap', "
                    "or for a Map pass your own proposal."
                )
            if self.proposal == "auto" and can_bridge(self.model):
                # A bridge costs several plain paths, which only an exact count is sure to repay.
                possible = "exact" in self.model.traits.families.values()
            object.__setattr__(self, "proposal", "guided" if possible else "bootstrap")

    def start(self, stream: Stream, p: Params, unit: Series) -> Cloud:
        model = self.model
        x = each_path(
            lambda p, lane: model.draw_start(lane, p, unit.start, unit.first),
            {**p, **unit.known},
            stream.split((self.n_particles,)),
        )
        return Cloud(x, jnp.zeros(self.n_particles))

    def resample(self, stream: Stream, cloud: Cloud) -> tuple[Cloud, jax.Array]:
        """Return the resampled cloud, and each new particle's ancestor."""
        n, log_weights = self.n_particles, cloud.log_weights
        if n == 1:
            return cloud, jnp.zeros(1, jnp.int32)
        weights = jnp.exp(jax.lax.stop_gradient(log_weights))
        own = stream.fold(n)  # the children below n move the particles
        ancestors = resample(own, weights, self.resampling)
        fresh = jnp.zeros(n)
        if self.differentiable:
            fresh = log_weights[ancestors] - jax.lax.stop_gradient(log_weights[ancestors])
            fresh -= log_mean_exp(fresh)
        if self.threshold is not None:
            due = n / jnp.mean(weights**2) < self.threshold * n
            ancestors = jnp.where(due, ancestors, jnp.arange(n, dtype=jnp.int32))
            fresh = jnp.where(due, fresh, log_weights)
        return Cloud(take(cloud.x, ancestors), fresh), ancestors

    def assimilate(
        self, stream: Stream, cloud: Cloud, p: Params, unit: Series, index: jax.Array
    ) -> tuple[Cloud, StepReport]:
        """Move the particles to the unit's time number `index`, and weight them by its counts."""
        model, n = self.model, self.n_particles
        p, t = {**p, **unit.known}, unit.times[index]
        since = jnp.where(index > 0, unit.times[index - 1], unit.start)
        counts = {name: table[index] for name, table in unit.counts.items()}
        x, earlier_status, since = self._open_windows(stream, cloud.x, p, unit, index, since)
        schedule = Schedule(unit.start, since, t[None])
        if self.proposal == "bootstrap":
            block = run_ensemble(model.process, stream.split((n,)), x, p, schedule)
            x = {name: states[:, 0] for name, states in block.states.items()}
            status, gain = block.status, jnp.zeros(())
        elif can_bridge(model):
            x, status, gain = bridged_move(model, stream, x, p, since, t, counts)
        else:
            custom = self.proposal if callable(self.proposal) else None
            x, gain = guided_move(model, custom, stream, x, p, schedule, counts)
            status = check_finite(x)
        status = flag_fragile(then(earlier_status, status), x, p, model.traits)
        gain = gain + each_path(lambda p, x: model.score(x, p, t, counts), p, x)
        weights, step = reweight(cloud.log_weights, gain, status)
        return Cloud(x, weights), step

    def _open_windows(
        self, stream: Stream, x: State, p: Params, unit: Series, index: jax.Array, since: jax.Array
    ) -> tuple[State, jax.Array, jax.Array]:
        """Return the particles at the last zeroing on the way to a count, their status, and its
        time.
        """
        n = self.n_particles

        def advance(carry: tuple, leg: jax.Array, start: jax.Array, end: jax.Array) -> tuple:
            lanes = stream.fold(n + 1 + leg).split((n,))  # lower children move and resample
            schedule = Schedule(unit.start, start, end[None])
            block = run_ensemble(self.model.process, lanes, carry[0], p, schedule)
            moved = {name: states[:, 0] for name, states in block.states.items()}
            return moved, then(carry[1], block.status)

        (x, status), since = open_windows(
            self.model.reset_rules,
            {name: table[index] for name, table in unit.zero_at.items()},
            since,
            (x, jnp.zeros(n, jnp.int32)),
            advance,
            lambda carry, due: (zeroed_where(carry[0], due), carry[1]),
        )
        return x, status, since

    def step(
        self, stream: Stream, cloud: Cloud, p: Params, unit: Series, index: jax.Array
    ) -> tuple[Cloud, StepReport, jax.Array]:
        """Resample, then assimilate. Also returns each particle's ancestor."""
        cloud, ancestors = self.resample(stream, cloud)
        return *self.assimilate(stream, cloud, p, unit, index), ancestors


def reweight(before: jax.Array, gain: jax.Array, status: jax.Array) -> tuple[jax.Array, StepReport]:
    """Return the log weights `before + gain`, scaled to average 1,
    with none for paths in trouble.
    """
    alive = before > -jnp.inf
    scored = compute_once(jnp.where(alive, before + gain, -jnp.inf))
    log_weights = jnp.where((status <= 0) & ~jnp.isnan(scored), scored, -jnp.inf)
    top = jax.lax.stop_gradient(jnp.max(log_weights))
    possible = top > -jnp.inf
    weights = jnp.exp(log_weights - jnp.where(possible, top, 0))
    total = jnp.sum(weights)
    estimate = top + jnp.log(total / len(weights))

    def inspect() -> tuple:
        cut = alive & ((status == Status.EVENT_BUDGET) | (status == Status.OVERFLOW))
        lost = log_mean_exp(jnp.where(cut & ~jnp.isnan(scored), scored, -jnp.inf))
        codes = jnp.where((status <= 0) & jnp.isnan(scored), Status.NOT_A_NUMBER, status)
        fault = jnp.max(jnp.where(alive & ~cut, codes, 0))
        imprecise = alive & (status == Status.IMPRECISE)
        matters = (
            (jnp.sum(jnp.where(imprecise, weights, 0)) > NEGLIGIBLE_SHARE * total)
            | (jnp.any(imprecise) & ~possible)  # rounding may be why none could give the count
            | jnp.any(cut & (status == Status.OVERFLOW))
        )
        if total.dtype == jnp.float32:
            fault = jnp.where((fault <= 0) & matters, Status.IMPRECISE, jnp.maximum(fault, 0))
        return (
            jnp.sum(cut, dtype=jnp.int32),
            jax.lax.stop_gradient(lost),
            fault.astype(jnp.int32),
        )

    # Trouble is rare, so the passes that describe it are skipped when there is none.
    cut, cut_weight, fault = jax.lax.cond(
        jnp.any((status != 0) | jnp.isnan(scored)),
        inspect,
        lambda: (jnp.int32(0), jnp.full_like(total, -jnp.inf), jnp.int32(0)),
    )
    ess = jnp.where(possible, total**2 / jnp.sum(weights**2), 0)
    step = StepReport(estimate, ess, cut, cut_weight, fault)
    # After an impossible count the cloud goes on unweighted, so that later ones are still reported.
    return jnp.where(possible, log_weights - estimate, 0), step
