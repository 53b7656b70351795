"""The list of likelihoods, and the rules that choose among them."""

import inspect
from collections.abc import Mapping
from typing import Any

from jaxpop.core.errors import JaxpopError, require_choice
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.direct import Direct
from jaxpop.likelihoods.forward.likelihood import Forward
from jaxpop.likelihoods.gaussian.closure import Closure
from jaxpop.likelihoods.gaussian.joint import JointClosure
from jaxpop.likelihoods.gaussian.moments import Moments
from jaxpop.likelihoods.interface import Likelihood
from jaxpop.likelihoods.laplace.likelihood import Laplace
from jaxpop.likelihoods.master.likelihood import Master
from jaxpop.likelihoods.noiseless import Noiseless
from jaxpop.likelihoods.particle.likelihood import Particles
from jaxpop.model.model import Model
from jaxpop.model.series import require_counts
from jaxpop.processes.maps import Map
from jaxpop.processes.moment_closure import MomentClosure
from jaxpop.steps.form import is_in_steps, why_unreadable

#: In order of preference: when the user names none, the first that suits the model is used.
#: A plan considers every one.
LIKELIHOODS: list[type[Likelihood]] = [
    Noiseless, JointClosure, Closure, Direct, Laplace, Forward, Moments, Master, Particles,
]  # fmt: skip


def likelihood_named(name: str) -> type[Likelihood] | None:
    """Return the likelihood with this name, or None for a name from a file that a later version
    wrote.
    """
    return next((each for each in LIKELIHOODS if each.name == name), None)


def choose_likelihood(
    model: Model,
    data: Counts,
    name: str = "auto",
    *,
    may_simulate: bool = False,
    may_be_joint: bool = False,
    **options: Any,
) -> Likelihood:
    """Return the likelihood with this name or, for "auto", the first that suits the model and the
    data.

    Args:
        may_simulate: whether the caller can use a likelihood that needs random numbers.
        may_be_joint: whether "auto" may give one that has the hidden path sampled too.
        options: for its `build`. Those that are None are left out.
    """
    offered = {each.name: each for each in LIKELIHOODS if may_simulate or not each.simulates}
    require_choice("likelihood", name, ["auto", *offered])
    require_counts(model, data)
    given = {option: value for option, value in options.items() if value is not None}
    if name == "auto":
        candidates = [each for each in offered.values() if may_be_joint or not each.is_joint]
        return _first_that_suits(candidates, model, data, given)
    chosen = offered[name]
    if issubclass(chosen, Closure) and model.traits.deterministic:
        chosen = Noiseless  # with no noise, there is nothing to approximate
    chosen.require(model)
    return _built(chosen, model, data, given)


def _built(
    chosen: type[Likelihood], model: Model, data: Counts, given: Mapping[str, Any]
) -> Likelihood:
    for option in sorted(given.keys() - inspect.signature(chosen.build).parameters.keys()):
        raise JaxpopError(
            f"The {chosen.name} likelihood does not use {option}. Leave it out, or name a "
            f"likelihood that does, as in likelihood={Particles.name!r}."
        )
    return chosen.build(model, data, **given)


def _first_that_suits(
    candidates: list[type[Likelihood]], model: Model, data: Counts, given: Mapping[str, Any]
) -> Likelihood:
    """Return the first that is cheap, or else a filter if the caller can simulate."""
    may_simulate, refusals = any(each.simulates for each in candidates), []
    # To such a caller, an approximation is the default only where its manual says so.
    may_approximate = not may_simulate or not is_in_steps(model) or isinstance(model.process, Map)
    for candidate in candidates:
        is_passed_over = candidate is Master or (candidate is Moments and may_simulate)
        if is_passed_over or not candidate.suits(model, data):
            continue
        if candidate.simulates:
            return _built(candidate, model, data, given)
        if given and candidate in (Direct, Laplace, Forward):  # since they are a filter's options
            continue
        try:
            candidate.require(model)
            built = candidate.build(model, data)
        except JaxpopError as refusal:
            refusals.append(refusal)
            continue
        if not built.is_costly and (may_approximate or built.kind.accuracy == "exact"):
            return _built(candidate, model, data, given) if given else built
    if not refusals:
        raise JaxpopError(
            f"Only particles can score this model, since {why_unreadable(model)}. Use jp.fit or "
            "jp.pmmh."
        )
    raise refusals[-1]  # the last is the most general, so its remedy is the one that is left


def likelihood_to_climb(model: Model, data: Counts, n_particles: int) -> Likelihood:
    """Return a differentiable likelihood of the parameters alone, by the model's own process.

    A maximum has no further variables to sample, so a random start goes to the particles. And a
    network that the user chose to simulate is not swapped for its closure.
    """
    if model.traits.has_one_path or isinstance(model.process, MomentClosure):
        return choose_likelihood(model, data)
    likelihood = Particles.build(model, data, n_particles, "bootstrap")
    model.require_gradient()
    return likelihood
