"""The Metropolis-within-Gibbs sampler of Gillespie and Golightly (2010, section 3, appendix B).

It samples the same joint posterior as `nuts`, and is the independent check on it. That is why
`_Sweep` writes out the closure's transition density for itself, as the paper does, with the hidden
counts on their own scale. A fault in the Gaussian filter or in the joint likelihood would make the
two samplers disagree, which the tests look for. Only the moment equations and their integrator are
shared, and the filter serves only to start the chains and to check their draws.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from jaxpop.core.codes import Code
from jaxpop.core.devices import compiled, map_items
from jaxpop.core.errors import JaxpopError
from jaxpop.data.counts import Counts
from jaxpop.distributions.interface import draw
from jaxpop.inference.algorithms.traces import Chains, whole_chunks
from jaxpop.inference.knowledge import Knowledge, Sample
from jaxpop.inference.landscape import Landscape
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import Runner
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.likelihoods.gaussian.joint import JointClosure
from jaxpop.likelihoods.gaussian.kernel import hidden_species
from jaxpop.model.model import Model
from jaxpop.model.process import each_path
from jaxpop.model.series import Span
from jaxpop.processes.integrate import integrate_span
from jaxpop.processes.moments import solved_process
from jaxpop.random.streams import Stream

CHUNK = 25  # draws that are kept, in one call
_AIMED_ACCEPTANCE = 0.23  # Roberts, Gelman and Gilks (1997)
_STUCK_ACCEPTANCE = 0.01  # at which a hidden count moves once in five draws, at the usual thinning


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
        """Return the means, variances and covariance of (counted, hidden) after each interval."""
        likelihood, row = self.posterior.likelihood, self.row
        times, p = likelihood.series.times.T, self.posterior.point_at(u).params
        p = {k: jnp.broadcast_to(v, times[1:].shape).ravel() for k, v in p.items()}
        units = np.tile(np.arange(likelihood.n_units), len(times) - 1)
        p |= jax.tree.map(lambda table: jnp.asarray(table)[units], likelihood.series.known)
        starts = [self.counts[:-1].ravel(), hidden[:-1].ravel()]
        y = self.equations.pack(jnp.stack(starts if row else starts[::-1]))
        span = Span(times[:-1].ravel(), times[1:].ravel(), zero_at={})
        y = integrate_span(
            likelihood.model, self.equations, y, p, span, likelihood.steps, likelihood.is_implicit
        )
        mean, cov = self.equations.unpack(y.reshape(-1, *times[1:].shape))
        return mean[1 - row], mean[row], cov[1 - row, 1 - row], cov[row, row], cov[0, 1]

    def given_count(self, moments: tuple, n: jax.Array, c: jax.Array, share: float = 1.0) -> tuple:
        """Return the hidden count's mean and sd given the real one, for a Normal about (n, c)."""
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
        lambda item: jax.lax.scan(kept, item[1], item[0].split((CHUNK,))), (streams, chains)
    )


_advance_compiled = compiled(_advance, static=("bridge",))


def require_the_papers_form(model: Model, data: Counts) -> None:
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


@dataclasses.dataclass(frozen=True)
class _State(Chains):
    chains: dict[str, np.ndarray]  # each one's "u" and "hidden"
    blocks: np.ndarray  # a row for each block, with the sd of its walk in each coordinate


@dataclasses.dataclass(frozen=True)
class Gibbs(Stage[Knowledge]):
    n_draws: int
    n_warmup: int
    thin: int
    bridge: bool

    @property
    def summary(self) -> str:
        return "Update the parameters and the hidden counts in turn"

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        posterior = known.posterior
        begin = functools.partial(self._begin, known)
        state = runner.repeat("running chains", begin, functools.partial(self._step, posterior))
        trace = state.kept(self.n_draws)
        rates = trace["latent_acceptance"].mean(axis=(0, 1))
        n_stuck = np.sum(rates < _STUCK_ACCEPTANCE)
        (name,) = hidden_species(runner.job.model)
        # With the hidden counts integrated out, the draws get the same checks as those of `nuts`.
        sample = Sample(
            posterior,
            trace["u"],
            is_finished=state.is_finished,
            states={name: np.swapaxes(trace["hidden"], 2, 3)},
            diagnostics={"latent_acceptance": float(rates.mean())},
            cautions=[Code.STUCK_HIDDEN_COUNTS(n=n_stuck, total=rates.size)] if n_stuck else [],
            kind=JointClosure.build(runner.job.model, runner.job.data).kind,
        )
        return known.replace(latest=sample), Verdict.of_a_loop(state.is_finished)

    def _begin(self, known: Knowledge, _: Stream) -> _State:
        posterior, landscape = known.posterior, known.note(Landscape)
        assert landscape is not None
        mode = landscape.modes[0]
        space = posterior.space
        (name,) = hidden_species(posterior.likelihood.model)
        hidden = posterior.details(known.points)[0].mean[name].swapaxes(1, 2)
        terms = np.concatenate([np.arange(size) for size in space.sizes])
        block = np.where(space.shared, 0, 1 + terms)
        conditional_sds = np.sum(np.linalg.inv(mode.factor) ** 2, axis=0) ** -0.5
        return _State(
            {"u": known.points, "hidden": hidden},
            (block == np.unique(block)[:, None]) * conditional_sds,
            n_warmup=self.n_warmup,
            total=self.n_warmup + whole_chunks(self.n_draws, CHUNK),
        )

    def _step(self, posterior: Posterior, stream: Stream, state: _State) -> _State:
        arguments = posterior, stream, state.chains, state.blocks, self.thin
        chains, chunk = jax.device_get(_advance_compiled(*arguments, bridge=self.bridge))
        state = state.recording(chunk).replace(chains=chains)
        if not state.is_warming_up:
            return state
        excess = chunk["block_acceptance"].mean(axis=(0, 1)) - _AIMED_ACCEPTANCE
        return state.replace(blocks=state.blocks * np.exp(2 * excess)[:, None])
