"""The posterior as a pure function, for samplers and optimisers from other libraries."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.devices import compiled, float_type
from jaxpop.core.errors import JaxpopError, listing, require_whole
from jaxpop.data.counts import Counts
from jaxpop.inference.job import Job
from jaxpop.inference.outside.draws import fit_of_draws
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.settings import Settings
from jaxpop.inference.stages.mode import find_modes, with_room
from jaxpop.inference.stages.particle_search import search_with_particles
from jaxpop.likelihoods.choice import choose_likelihood
from jaxpop.likelihoods.integration_steps import settled_steps
from jaxpop.likelihoods.interface import TooLargeError
from jaxpop.likelihoods.kind import LikelihoodKind
from jaxpop.likelihoods.particle.likelihood import Particles
from jaxpop.likelihoods.particle.proposals.guided import Proposal
from jaxpop.model.binding import bind_priors
from jaxpop.model.model import Model
from jaxpop.priors.batches import constrain_all, unconstrain_all
from jaxpop.random.streams import Stream, is_key
from jaxpop.results.fit import Fit


def _evaluate(posterior: Posterior, u: jax.Array, key: Any, choose_steps: bool) -> jax.Array:
    stream = Stream.from_key(key) if posterior.likelihood.simulates else None
    if choose_steps:
        still, as_given = jax.lax.stop_gradient(u), posterior
        steps = settled_steps(lambda n: as_given.with_steps(n).log_density(still, stream))
        posterior = posterior.with_steps(steps)
    return posterior.log_density(u, stream)


_evaluate_compiled = compiled(_evaluate, static=("choose_steps",))


class LogDensity:
    """The result of `jp.log_density`. Call it as `target(u)`, or `target(u, key)` if it is random.

    Attributes:
        likelihood: which likelihood it uses: `name`, `accuracy`, `measure` and `differentiable`.
        needs_key: whether it is a random estimate.
        size: the length of `u`.
    """

    def __init__(
        self,
        model: Model,
        priors: Mapping[str, Any],
        data: Counts,
        likelihood: str,
        steps: int | None,
        options: Mapping[str, Any],
    ) -> None:
        self._model, self._data, self._steps, self._options = model, data, steps, options
        self._priors = dict(priors) if isinstance(priors, Mapping) else priors
        self._built = self._build(likelihood)
        self._built_for = float_type(), model.traits.digest
        if steps is not None and not self._built.likelihood.takes_steps:
            raise JaxpopError(
                f"This model's {self._built.likelihood.name} likelihood takes no fixed steps. "
                "Leave out steps."
            )
        self.likelihood: LikelihoodKind = self._built.likelihood.kind
        self.needs_key: bool = self.likelihood.accuracy == "unbiased"
        self.size: int = self._built.space.size

    def _build(self, name: str) -> Posterior:
        chosen = choose_likelihood(
            self._model, self._data, name, may_simulate=True, **self._options
        )
        chosen = chosen if self._steps is None else chosen.with_steps(self._steps)
        posterior = Posterior.build(chosen, self._priors, self._data)
        if not chosen.truncates:
            return posterior
        with jax.enable_x64(True):  # in float32 the bound on the error is lost in rounding
            wide = Posterior.build(chosen.build(self._model, self._data), self._priors, self._data)
            try:
                settled = with_room(wide).likelihood.record()
            except TooLargeError:
                if name != "auto":
                    raise
                settled = None
        if settled is None:
            return self._build(Particles.name)
        return posterior.as_recorded(settled)

    def _posterior(self) -> Posterior:
        """Return it for the precision now in force, and the values that the model reads now."""
        self._model.refresh()
        unchanged = self._built_for == (float_type(), self._model.traits.digest)
        if unchanged and not callable(self._options["proposal"]):
            return self._built
        return self._build(self.likelihood.name)

    def _job(self, method: str) -> Job:
        """Describe the call.

        The searches and checks here always use the same seed, so that they repeat.
        """
        settings = {"likelihood": self.likelihood.name, "steps": self._steps}
        settings |= {name: value for name, value in self._options.items() if value is not None}
        return Job(method, jax.random.key(0), self._model, self._priors, self._data, settings)

    def __call__(self, u: Any, key: Any = None) -> jax.Array:
        """Return the log prior, its Jacobian, and the log-likelihood, with every constant kept.

        It is -inf where the counts are impossible, and NaN where the model cannot be evaluated.
        """
        if is_key(u) and key is not None:
            u, key = key, u  # every other call of jaxpop takes its key first, so that works too
        if self.needs_key and not is_key(key):
            raise JaxpopError(
                f"The {self.likelihood.name} likelihood is a random estimate, so it needs a key: "
                "target(u, key). Use a new key for each proposal, and keep the accepted value."
            )
        if isinstance(u, Mapping) or jnp.shape(u := jnp.asarray(u, float_type())) != (self.size,):
            raise JaxpopError(
                f"The target takes one vector of {self.size} unconstrained number(s), like "
                "target.start. For parameters by name use target.unconstrain, and for many points "
                "jax.vmap."
            )
        posterior = self._posterior()
        choose_steps = self._steps is None and posterior.likelihood.takes_steps
        if key is None and posterior.likelihood.simulates:
            key = jax.random.key(0)  # a model with one path uses none of its numbers
        return _evaluate_compiled(posterior, u, key, choose_steps=choose_steps)

    @property
    def start(self) -> jax.Array:
        """Return a point at or near the mode, from which to sample.

        The first use searches for it.
        """
        return jnp.asarray(self._start, float_type())

    @functools.cached_property
    def _start(self) -> np.ndarray:
        with jax.core.eval_context():  # the search must really run, even under the caller's `jit`
            stream, posterior = self._job("log_density").stream, self._posterior()
            if posterior.likelihood.simulates:
                return search_with_particles(stream, posterior, self._data, Settings())[1][0]
            return find_modes(stream, posterior, self._data, bool(self._steps))[1].modes[0].u

    def constrain(self, u: Any) -> dict[str, jax.Array]:
        """Return the parameters that are not fixed, as in `fit.draws`.

        `u` may have leading axes.
        """
        u, space = jnp.asarray(u, float_type()), self._posterior().space
        if u.shape[-1:] != (self.size,):
            raise JaxpopError(f"u must end in an axis of length {self.size}, not be {u.shape}.")
        return constrain_all(space, u)

    def unconstrain(self, values: Mapping[str, Any]) -> jax.Array:
        """Turn parameters into `u`, which is the inverse of `constrain`.

        A value outside its prior gives NaN.
        """
        return unconstrain_all(self._posterior().space, values)

    def to_fit(
        self,
        draws: Any,
        *,
        method: str = "another sampler",
        sample_stats: Mapping[str, Any] | None = None,
    ) -> Fit:
        """Make a `jp.Fit` of draws from this target, judged as jaxpop's own are.

        Args:
            draws: after warm-up, an array of `u` with the shape (chains, draws, size), or a dict of
                each parameter's (chains, draws). Leave out the first axis for a single chain.
            method: the sampler's name, for the report.
            sample_stats: the sampler's records, each (chains, draws). Give a Hamiltonian sampler's
                divergences as "diverging".
        """
        return fit_of_draws(self._job(method), self._posterior(), draws, sample_stats or {})

    def __repr__(self) -> str:
        call = "target(u, key)" if self.needs_key else "target(u)"
        return (
            f"LogDensity: {call} of {self.size} number(s) for "
            f"{listing(self._built.space.reported_names)}, with the likelihood {self.likelihood}"
        )


def log_density(
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    likelihood: str = "auto",
    steps: int | None = None,
    n_particles: int | None = None,
    proposal: str | Proposal | None = None,
) -> LogDensity:
    """Return the log posterior as a pure function of one unconstrained vector `u`.

        target = jp.log_density(model, priors, data)
        jax.grad(target)(target.start), target.constrain(target.start), target.likelihood

    It works under `jit`, `vmap` and `grad`, in the caller's precision. Making it compiles nothing,
    except with "master" or "forward". `target.to_fit(draws)` turns a sampler's draws into a fit.

    Args:
        likelihood: by default the first of these that takes the model. "noiseless" is exact for a
            deterministic model. "closure" approximates a stochastic network. "direct" is exact for
            steps whose draws the counts fix. "laplace" approximates a map with continuous noise,
            and is exact for any steps that are linear and Gaussian. "forward" is exact for steps
            with few whole-number states. "particles" is unbiased for any model, and needs a key.
            Three are used only if named: "joint" is the closure with the hidden species in `u`,
            "master" is exact for a network with few states, and "moments" approximates any steps.
        steps: Runge-Kutta steps between counts. By default each call doubles them until its value
            settles. A fixed number is faster, and `to_fit` then checks that it was enough.
        n_particles: for "particles", by default 1,000.
        proposal: for "particles", as in `jp.particle_filter`. By default "auto".
    """
    model = bind_priors(model, priors, data)
    require_whole(steps=1 if steps is None else steps)
    options = {"n_particles": n_particles, "proposal": proposal}
    return LogDensity(model, priors, data, likelihood, steps, options)
