"""Moving the particles of a step with an eye on the next count.

A guide is a Laplace approximation to a step given the count. It can miss an atom, a tail or a
second mode, so a share of the particles is drawn from the step's own law, and every particle is
weighted against that mixture. The estimate is then unbiased however poor the guide, and no weight
is more than the bootstrap filter's divided by the share. For a step that is a function of a
Normal the share is an eighth, or a half where there are signs of a second peak. For any other, a
trial round, which is thrown away, chooses it at each count, and may leave the guide out altogether.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.errors import JaxpopError, listing
from jaxpop.core.fusion import compute_once
from jaxpop.distributions.interface import as_drawn, draw, is_discrete, is_random, log_density
from jaxpop.distributions.introspection import layers, lost_fields, name_of, support_of
from jaxpop.distributions.normal_scores import Scores
from jaxpop.likelihoods.particle.proposals.defensive_mixture import (
    PLAIN_SPACING,
    log_weight_of_mixture,
    unguided_lanes,
)
from jaxpop.likelihoods.particle.proposals.guide_fit import Guide, fit_guide
from jaxpop.model.covariate import as_written
from jaxpop.model.model import Model
from jaxpop.model.process import Params, Schedule, State, each_path
from jaxpop.processes.maps import DiscreteProcess
from jaxpop.random.streams import Stream
from jaxpop.steps.form import has_laws, next_laws

Proposal = Callable[[State, Params, jax.Array, State], Mapping[str, Any]]

#: One particle in so many ignores the guide. The first serves when the trial shows nothing.
_SPACINGS = np.array([2, 1, 8, 32], np.uint32)
_WARY_SPACING = np.uint32(2)
_FIRST_STEERED_CHILD = 2**20  # of a path's stream, whose lower children draw the other states


class GuidableStates(NamedTuple):
    """The random states that a count says something about."""

    pinned: list[str]  # seen exactly, so the guide sets them to their counts
    continuous: list[str]
    inexact: list[str]  # whose laws are no plain function of a Normal, so that a guide may misfit

    @property
    def has_exact_scores(self) -> bool:
        return not set(self.inexact) & set(self.steered)

    @property
    def steered(self) -> list[str]:
        """Return those that the guide draws towards their counts."""
        return [name for name in self.continuous if name not in self.pinned]


def guidable_states(model: Model) -> GuidableStates:
    return _guidable_states(jax.tree.structure(model))


# Finding them takes longer than a small filter. A model's structure changes with what it computes.
@functools.lru_cache(maxsize=64)
def _guidable_states(structure: Any) -> GuidableStates:
    model = structure.unflatten([])
    found = GuidableStates([], [], [])
    if not has_laws(model):
        return found

    def note(name: str, law: Any) -> None:
        if not _has_density(law):
            return
        if name in model.traits.exactly_observed.values():
            found.pinned.append(name)
        elif not _has_scores(law):
            return
        if not is_discrete(law):
            found.continuous.append(name)
            if not Scores.of(law).is_exact:
                found.inexact.append(name)

    def look(p: Params) -> None:
        t = jnp.zeros(())
        x = model.draw_start(
            Stream.from_key(jax.random.key(0)), p, t, dict.fromkeys(model.initial, t)
        )
        for name, law in next_laws(model, jax.lax.optimization_barrier(x), p, t).items():
            if name in model.traits.observed_states and not x[name].shape:
                note(name, as_drawn(law))

    jax.eval_shape(look, model.trial_values(1.0))
    return found


def _has_density(law: Any) -> bool:
    """Say whether a law has a density.

    A state whose law can only be drawn from is left to that law.
    """
    if not is_random(law):
        return False
    try:
        log_density(law, jnp.ones(()))
    except (NotImplementedError, JaxpopError):
        return False
    return True


def _has_scores(law: Any) -> bool:
    """Say whether a law's range is known, and it can be taken apart and rebuilt as a pytree."""
    return all(support_of(layer) is not None and not lost_fields(layer) for layer in layers(law))


def can_guide(model: Model) -> bool:
    found = guidable_states(model)
    return bool(found.pinned or found.continuous)


class _Step(NamedTuple):
    """The last step before a count. Its methods are for one path."""

    model: Model
    start: jax.Array
    seen_at: jax.Array
    counts: State

    def laws(self, x: State, p: Params) -> Mapping[str, Any]:
        laws = next_laws(self.model, x, p, self.start)
        return {name: as_drawn(law) for name, law in laws.items()}

    def score(self, x: State, p: Params) -> jax.Array:
        return self.model.score(x, p, self.seen_at, self.counts)

    @property
    def is_blind(self) -> jax.Array:
        return jnp.all(jnp.isnan(jnp.stack(list(self.counts.values()))))


def guided_move(
    model: Model,
    proposal: Proposal | None,
    stream: Stream,
    x: State,
    p: Params,
    schedule: Schedule,
    counts: State,
) -> tuple[State, jax.Array]:
    """Return the particles at the next count, with the log ratio of the model's density to the
    proposal's.

    Only the last step before the count is guided. With no `proposal`, a state that is seen exactly
    is set to its count, and continuous ones are drawn from a Laplace approximation.
    """
    process = model.process
    assert isinstance(process, DiscreteProcess)
    n, seen_at = len(next(iter(x.values()))), schedule.times[0]
    first, last = (process.steps_until(schedule.origin, t) for t in (schedule.start, seen_at))
    lanes = stream.split((n,))
    before = process.run(lanes, x, p, schedule.origin, first, last - 1)
    step = _Step(model, schedule.origin + (last - 1) * process.dt, seen_at, counts)
    lanes = lanes.fold(last - 1)
    if proposal:
        moved, ratio = each_path(lambda *path: _propose(step, proposal, *path), p, lanes, before)
    else:
        guidable = guidable_states(model)
        moved, ratio = each_path(lambda *path: _pin(step, guidable, *path), p, lanes, before)
        if guidable.steered:
            moved, ratio = _steer(step, guidable, p, lanes, stream, before, moved, ratio)
    stepped = last > first
    return {name: jnp.where(stepped, moved[name], x[name]) for name in x}, jnp.where(
        stepped, ratio, 0
    )


def _propose(
    step: _Step, proposal: Proposal, p: Params, stream: Stream, x: State
) -> tuple[State, jax.Array]:
    """Make one path's move by the user's own proposal."""
    laws, offered = step.laws(x, p), proposal(x, as_written(p, step.start), step.start, step.counts)
    if not isinstance(offered, Mapping) or set(offered) - set(x):
        raise JaxpopError(f"A proposal returns distributions for some of the states {listing(x)}.")
    moved, ratio = {}, jnp.zeros(())
    for i, name in enumerate(sorted(x)):
        moved[name] = draw(stream.fold(i), laws[name])
        if name in offered:
            _require_same_kind(name, laws[name], offered[name])
            value = draw(stream.fold(i), offered[name])
            gain = log_density(laws[name], value) - log_density(as_drawn(offered[name]), value)
            moved[name] = jnp.where(step.is_blind, moved[name], value)
            ratio += jnp.where(step.is_blind, 0, gain)
    return moved, ratio


def _require_same_kind(name: str, law: Any, offered: Any) -> None:
    if is_random(law) and is_random(offered) and is_discrete(law) is not is_discrete(offered):
        raise JaxpopError(
            f"The proposal draws {name!r} from {name_of(offered)}, but the step draws it from "
            f"{name_of(law)}. They do not give a chance to the same single values, so the weights "
            "would be wrong. Propose from the step's own family, or use proposal='auto'."
        )


def _pin(
    step: _Step, guidable: GuidableStates, p: Params, stream: Stream, x: State
) -> tuple[State, jax.Array]:
    """Return one path's states that are not steered: set to their exact counts,
    or else just drawn.
    """
    laws, ratio = step.laws(x, p), jnp.zeros(())
    moved = {
        name: draw(stream.fold(i), laws[name])
        for i, name in enumerate(sorted(x))
        if name not in guidable.steered
    }
    for name in guidable.pinned:
        seen = jnp.array(False)
        for variable, state in step.model.traits.exactly_observed.items():
            if state == name and variable in step.counts:
                missing = jnp.isnan(step.counts[variable])
                moved[name] = jnp.where(missing, moved[name], step.counts[variable])
                seen |= ~missing
        ratio += jnp.where(seen, log_density(laws[name], moved[name]), 0)
    return moved, ratio


class _Offer(NamedTuple):
    """A draw from the mixture of a guide and the step's own law."""

    values: State
    log_guide: jax.Array  # the log of the guide's density over the law's
    kept: jax.Array

    def log_weight(self, spacing: Any) -> jax.Array:
        """Return the log of the law's density over the mixture's, if one in `spacing` follows the
        law.
        """
        share = 1 / jnp.asarray(spacing, self.log_guide.dtype)
        log_guide = jnp.where(share == 1, 0, self.log_guide)
        return jnp.where(self.kept, log_weight_of_mixture(log_guide, share), -jnp.inf)


def _offer(stream: Stream, scores: dict[str, Scores], guide: Guide, unguided: jax.Array) -> _Offer:
    unguided = unguided | ~guide.found
    noise = stream.normal(jnp.arange(len(scores)))
    z = jnp.where(unguided, noise, guide.draw(noise))
    placed = [
        each.settle(stream.fold(_FIRST_STEERED_CHILD + k), z[k], unguided)
        for k, each in enumerate(scores.values())
    ]
    values, z_settled, ratios, regulars = zip(*placed, strict=True)
    # Irregular values, such as an atom, are left wholly to the law: the guide's get no weight.
    regular = jnp.stack(regulars).all()
    log_guide = jnp.where(regular, guide.log_ratio(jnp.stack(z_settled)) - sum(ratios), -jnp.inf)
    named = dict(zip(scores, values, strict=True))
    return _Offer(named, jnp.where(guide.found, log_guide, 0), unguided | regular)


def _steer(
    step: _Step,
    guidable: GuidableStates,
    p: Params,
    lanes: Stream,
    shared: Stream,
    before: State,
    moved: State,
    ratio: jax.Array,
) -> tuple[State, jax.Array]:
    """Add the steered states to those already `moved`, for every particle."""
    names = guidable.steered

    def scores_of(x: State, p: Params) -> dict[str, Scores]:
        laws = step.laws(x, p)
        return {name: Scores.of(laws[name]) for name in names}

    def fit(p: Params, x: State, moved: State) -> Guide:
        scores = scores_of(x, p)

        def target(z: jax.Array) -> jax.Array:
            values, ratios = zip(*map(Scores.place, scores.values(), z), strict=True)
            state = moved | dict(zip(names, values, strict=True))
            return sum(ratios) - jnp.sum(z**2) / 2 + step.score(state, p)

        guide = fit_guide(target, len(names))
        return guide._replace(found=guide.found & ~step.is_blind)

    def offer_all(p: Params, lanes: Stream, before: State, spacing: Any) -> _Offer:
        def one(p: Params, stream: Stream, x: State, guide: Guide, unguided: jax.Array) -> _Offer:
            return _offer(stream, scores_of(x, p), guide, unguided)

        return each_path(one, p, lanes, before, guides, unguided_lanes(shared, len(ratio), spacing))

    # Any fixed mixture gives a right gradient, so none needs to flow through the choice of one.
    still_p, still_x, still_moved, still_ratio = jax.lax.stop_gradient((p, before, moved, ratio))
    guides = each_path(fit, still_p, still_x, still_moved)
    if guidable.has_exact_scores:
        spacing = jnp.where(guides.doubtful, _WARY_SPACING, PLAIN_SPACING)
    else:
        trials = offer_all(still_p, lanes.fold(len(before)), still_x, _WARY_SPACING)
        fits = each_path(lambda p, x: step.score(x, p), still_p, still_moved | trials.values)
        spacing = _best_spacing(trials, fits + still_ratio)
    offers = offer_all(p, lanes, before, spacing)
    return moved | offers.values, ratio + offers.log_weight(spacing)


def _best_spacing(trials: _Offer, fits: jax.Array) -> jax.Array:
    """Return the spacing that would give the weights the least mean square,
    by the trial's draws.
    """
    squares = 2 * fits + trials.log_weight(_WARY_SPACING)
    squares, log_guide = compute_once(jnp.stack([squares, trials.log_guide]))
    shares = jnp.asarray(1 / _SPACINGS, fits.dtype)[:, None]
    # Each draw's term is exp(squares) / (share + (1 - share) guide), scaled so as not to overflow.
    scale = jnp.maximum(log_guide, 0)
    squares = jnp.where(jnp.isfinite(squares - scale), squares - scale, -jnp.inf)
    mixtures = shares * jnp.exp(-jnp.minimum(scale, 40)) + (1 - shares) * jnp.exp(log_guide - scale)
    terms = jnp.where(squares > -jnp.inf, jnp.exp(squares - jnp.max(squares)) / mixtures, 0)
    return compute_once(jnp.asarray(_SPACINGS)[jnp.argmin(terms.sum(axis=1))])
