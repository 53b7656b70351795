"""The Metropolis-within-Gibbs sampler of Gillespie and Golightly (2010, section 3, appendix B).

It samples the same joint posterior as `nuts`, and is the independent check on it. That is why
`_Sweep` writes out the closure's transition density for itself, as the paper does, with the hidden
counts on their own scale. A fault in the Gaussian filter or in `likelihoods/joint.py` would make
the two samplers disagree, which tests/methods/mcmc/test_gibbs.py looks for. Only the moment
equations and their integrator are shared, and the filter serves only to start the chains and to
check their draws.
"""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from jaxpop.base.calls import entry_point
from jaxpop.base.devices import compiled, map_items, sequential_float64
from jaxpop.base.errors import JaxpopError, require_choice, require_whole
from jaxpop.data.counts import Counts
from jaxpop.filters.gaussian import hidden_species
from jaxpop.likelihoods.choice import choose_likelihood
from jaxpop.likelihoods.joint import JointClosure
from jaxpop.methods.audits.solver import again_if_too_coarse
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.draw_checks import make_checked_fit
from jaxpop.methods.driver import Job, interruption
from jaxpop.methods.posterior import Posterior
from jaxpop.methods.starts.mode import start_chains
from jaxpop.methods.traces import kept_draws, record_chunk, whole_chunks
from jaxpop.model.binding import bind_priors
from jaxpop.model.model import Model
from jaxpop.model.process import each_path
from jaxpop.model.series import Span
from jaxpop.processes.integrate import integrate_span
from jaxpop.processes.moments import solved_process
from jaxpop.random.distributions import draw
from jaxpop.random.streams import Stream
from jaxpop.results.fit import Fit

_CHUNK = 25
_AIMED_ACCEPTANCE = 0.23
_STUCK_ACCEPTANCE = 0.01


class _Sweep:
    """One iteration. `hidden` is (times, units), and the transitions are (times - 1, units)."""

    def __init__(self, posterior: Posterior, bridge: bool) -> None:
        self.posterior, self.bridge, model = posterior, bridge, posterior.likelihood.model
        self.equations = solved_process(model, "gibbs").equations
        (self.name,) = hidden_species(model)
        self.row = self.equations.network.species.index(self.name)
        series = posterior.likelihood.series
        (counts,) = series.counts.values()
        self.counts = counts.T.at[0].set(series.first[self.equations.network.species[1 - self.row]])

    def moments(self, u: jax.Array, hidden: jax.Array) -> tuple:
        """Means and variances of (counted, hidden) after each interval, and their covariance."""
        likelihood, row = self.posterior.likelihood, self.row
        times, p = likelihood.series.times.T, self.posterior.point_at(u).params
        p = {k: jnp.broadcast_to(v, times[1:].shape).ravel() for k, v in p.items()}
        units = np.tile(np.arange(likelihood.n_units), len(times) - 1)
        p |= jax.tree.map(lambda table: jnp.asarray(table)[units], likelihood.series.known)
        starts = [self.counts[:-1].ravel(), hidden[:-1].ravel()]
        y = self.equations.pack(jnp.stack(starts if row else starts[::-1]))
        span = Span(times[:-1].ravel(), times[1:].ravel(), zero_at={})
        y = integrate_span(likelihood.model, self.equations, y, p, span, likelihood.steps)
        mean, cov = self.equations.unpack(y.reshape(-1, *times[1:].shape))
        return mean[1 - row], mean[row], cov[1 - row, 1 - row], cov[row, row], cov[0, 1]

    def given_count(self, moments: tuple, n: jax.Array, c: jax.Array, share: float = 1.0) -> tuple:
        """The hidden count's mean and sd given the real one, for a Normal centred on (n, c)."""
        _, _, nn, cc, nc = moments
        return c + nc / nn * (self.counts[1:] - n), jnp.sqrt(share * (cc - nc**2 / nn))

    def scores(self, moments: tuple, hidden: jax.Array) -> jax.Array:
        counted = norm.logpdf(self.counts[1:], moments[0], jnp.sqrt(moments[2]))
        return counted + norm.logpdf(hidden[1:], *self.given_count(moments, *moments[:2]))

    def parameters(
        self, stream: Stream, u: jax.Array, hidden: jax.Array, blocks: jax.Array
    ) -> tuple:
        def density(u: jax.Array) -> jax.Array:
            return self.posterior.space.constrain(u)[1] + jnp.sum(
                self.scores(self.moments(u, hidden), hidden)
            )

        def update(carry: tuple, inputs: tuple) -> tuple:
            (u, value), (stream, sds) = carry, inputs
            trial = u + sds * stream.normal(jnp.arange(len(u)))
            trial_value = density(trial)
            accepted = trial_value - value > jnp.log(stream.uniforms(0, 1)[0])
            return (
                jnp.where(accepted, trial, u),
                jnp.where(accepted, trial_value, value),
            ), accepted

        (u, _), accepted = jax.lax.scan(
            update, (u, density(u)), (stream.split((len(blocks),)), blocks)
        )
        return u, accepted

    def latents(self, stream: Stream, u: jax.Array, hidden: jax.Array, parity: int) -> tuple:
        """Update every second time at once, since each depends only on its two neighbours."""
        model, series = self.posterior.likelihood.model, self.posterior.likelihood.series
        moments, lanes = self.moments(u, hidden), stream.split(hidden.shape)
        noise, last = lanes.normal()[1:], jnp.arange(1, len(hidden))[:, None] == len(hidden) - 1
        centre, sd = self.given_count(moments, *moments[:2])
        if self.bridge:
            n, c = ((x[:-1] + jnp.roll(x, -1, axis=0)[1:]) / 2 for x in (self.counts, hidden))
            centre, sd = map(
                jnp.where, (last, last), (centre, sd), self.given_count(moments, n, c, 0.5)
            )
        later = centre + sd * noise
        correction = norm.logpdf(hidden[1:], centre, sd) - norm.logpdf(later, centre, sd)
        if not self.bridge:
            later = jnp.where(last, later, hidden[1:] + 2 * sd * noise)
            correction = jnp.where(last, correction, 0)
        # The start is proposed from its prior, which then cancels.
        opening = each_path(
            lambda p, lane, t, first: model.start(
                p, t, first, lambda _, law: draw(lane.fold(0), law)
            )[self.name],
            series.known,
            Stream(lanes.key0[0], lanes.key1[0]),
            series.start,
            series.first,
        )
        due = jnp.arange(len(hidden))[:, None] % 2 == parity
        trial = jnp.where(due, jnp.vstack([opening, later]), hidden)
        change = self.scores(self.moments(u, trial), trial) - self.scores(moments, hidden)
        gain = jnp.pad(change + correction, ((1, 0), (0, 0))) + jnp.pad(change, ((0, 1), (0, 0)))
        accepted = due & (gain > jnp.log(lanes.uniforms(0, 1)[0]))
        return jnp.where(accepted, trial, hidden), accepted


def _advance(
    posterior: Posterior, stream: Stream, chains: dict, blocks: jax.Array, thin: Any, bridge: bool
) -> tuple:
    sweep = _Sweep(posterior, bridge)

    def kept(chain: dict, stream: Stream) -> tuple:
        def iteration(number: jax.Array, carry: tuple) -> tuple:
            u, hidden, taken, moved = carry
            own = stream.fold(number)
            u, accepted = sweep.parameters(own.fold(2), u, hidden, blocks)
            for parity in (0, 1):
                hidden, changed = sweep.latents(own.fold(parity), u, hidden, parity)
                moved += changed[1:-1]
            return u, hidden, taken + accepted, moved

        start = (
            chain["u"],
            chain["hidden"],
            jnp.zeros(len(blocks)),
            jnp.zeros_like(chain["hidden"][1:-1]),
        )
        u, hidden, taken, moved = jax.lax.fori_loop(0, thin, iteration, start)
        chain = {"u": u, "hidden": hidden}
        return chain, chain | {"block_acceptance": taken / thin, "latent_acceptance": moved / thin}

    streams = stream.split((len(chains["u"]),))
    return map_items(
        lambda item: jax.lax.scan(kept, item[1], item[0].split((_CHUNK,))), (streams, chains)
    )


_advance_compiled = compiled(_advance, static=("bridge",))


def _require_the_papers_form(model: Model, data: Counts) -> None:
    traits, counts = model.traits, next(iter(data.values.values()))
    counted = traits.exactly_observed.get(next(iter(data.values)))
    if not (
        len(model.initial) == 2
        and len(data.values) == 1
        and len(hidden_species(model)) == 1
        and counted in model.first_counts
        and counted not in traits.random_starts
        and not (traits.start_reads_parameters or traits.deterministic or model.reset)
        and data.times.shape[1] > 2
        and (counts > 0).all()
    ):
        raise JaxpopError(
            "gibbs needs the cotton paper's form: two species, one counted exactly from a "
            "FirstCount, a start free of parameters, and three or more counts in every unit, "
            "none zero or missing. Use jp.nuts for other models."
        )


@entry_point
def gibbs(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    latent_update: str = "random_walk",
    n_draws: int = 1000,
    n_warmup: int = 250,
    thin: int = 20,
    n_chains: int = 4,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Fit:
    """The cotton paper's own sampler, which keeps one iteration in `thin`.

    The same term of each parameter moves as one block, by a random walk tuned to accept 23%.
    `latent_update` is "random_walk" or the paper's "bridge", which aims between the neighbours.
    """
    model = bind_priors(model, priors, data)
    require_choice("latent_update", latent_update, ("random_walk", "bridge"))
    require_whole(n_draws=n_draws, n_warmup=n_warmup, thin=thin, n_chains=n_chains)
    warmup = whole_chunks(n_warmup, _CHUNK)
    settings = {
        "latent_update": latent_update,
        "n_draws": n_draws,
        "n_warmup": warmup,
        "thin": thin,
        "n_chains": n_chains,
    }
    job = Job("gibbs", key, model, priors, data, settings)
    with sequential_float64(getattr(data, "n_units", 1)):
        posterior = Posterior.build(choose_likelihood(model, data, "closure"), priors, data)
        _require_the_papers_form(model, data)
        space, (name,) = posterior.space, hidden_species(model)

        def begin(steps: int | None = None) -> RunState:
            found, (u, _, _) = start_chains(job, posterior, n_chains, steps)
            tuned = posterior.with_steps(found.steps)

            def filtered_mean(u: jax.Array) -> jax.Array:
                return tuned.likelihood.details(None, tuned.point_at(u)).mean[name].T

            hidden = jax.jit(jax.vmap(filtered_mean))(u)
            block = np.where(
                space.shared, 0, 1 + np.concatenate([np.arange(size) for size in space.sizes])
            )
            conditional_sds = np.sum(np.linalg.inv(found.factor) ** 2, axis=0) ** -0.5
            blocks = (block == np.unique(block)[:, None]) * conditional_sds
            chains = {"u": u, "hidden": np.asarray(hidden)}
            total = warmup + whole_chunks(n_draws, _CHUNK)
            return {
                "chains": chains,
                "blocks": blocks,
                "steps": found.steps,
                "modes": found.all_modes,
                "done": 0,
                "total": total,
            }

        def step(stream: Stream, state: RunState) -> RunState:
            tuned, bridge = posterior.with_steps(state["steps"]), latent_update == "bridge"
            chains, chunk = jax.device_get(
                _advance_compiled(
                    tuned, stream, state["chains"], state["blocks"], thin, bridge=bridge
                )
            )
            if state["done"] < warmup:
                state["blocks"] = (
                    state["blocks"]
                    * np.exp(2 * (chunk["block_acceptance"].mean(axis=(0, 1)) - _AIMED_ACCEPTANCE))[
                        :, None
                    ]
                )
            return record_chunk(state, chunk) | {"chains": chains}

        reviewed = again_if_too_coarse(posterior, begin, step, warmup)
        state = job.run(begin, reviewed, progress, checkpoint)
        trace, troubles = kept_draws(state, warmup, n_draws), interruption(state)
        rates = trace["latent_acceptance"].mean(axis=(0, 1))
        if (stuck := int(np.sum(rates < _STUCK_ACCEPTANCE))) > 0:
            troubles.append(
                f"{stuck} of {rates.size} hidden counts almost never moved, so this is not the "
                "posterior. The bridge fails where a path bends between counts: use "
                "latent_update='random_walk'."
            )
        # With the hidden counts integrated out, the draws get the same checks as those of `nuts`.
        fit = make_checked_fit(
            job,
            posterior.with_steps(state["steps"]),
            trace["u"],
            troubles,
            sample_stats={},
            diagnostics={"likelihood": "joint", "latent_acceptance": float(rates.mean())},
            remedy="Raise thin.",
            modes=state["modes"],
        )
        return dataclasses.replace(
            fit,
            states={name: np.swapaxes(trace["hidden"], 2, 3)},
            likelihood=JointClosure.build(model, data).kind,
        )
