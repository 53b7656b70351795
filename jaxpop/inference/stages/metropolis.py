"""Metropolis-Hastings chains that learn their proposal in warm-up, for exact or noisy densities.

With a particle filter for the likelihood, this is particle marginal Metropolis-Hastings (Andrieu,
Doucet and Holenstein 2010).
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.devices import compiled, float_type, map_wanted
from jaxpop.core.pacing import in_parts
from jaxpop.inference.algorithms.metropolis import Innovations, Population, move, next_jump_share
from jaxpop.inference.algorithms.mixture import Mixture, MixtureDensity, fit_mixture
from jaxpop.inference.algorithms.traces import Chains, mixing_of, whole_chunks
from jaxpop.inference.audits.failures import Failures
from jaxpop.inference.knowledge import Knowledge, Sample
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import Runner
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.random.streams import Stream

CHUNK = 50  # moves of a few chains in one call, after which they learn from them
_REFIT_EVERY = 25  # moves, at least
#: Many chains are too short to judge one by one, so they are laid end to end in this many groups.
_GROUPS = 4
_MOST_KEPT = 20  # draws for each effective one, beyond which many chains are thinned
_OUT_OF_REACH = 5  # a proposal so many log units below its chain is all but never accepted
_FIRST_JUMP_SHARE = 0.4


@compiled
def advance(
    posterior: Posterior,
    stream: Stream,
    chains: Population,
    innovations: Innovations,
    log_proposal: MixtureDensity,
    abandoned_gap: jax.Array,
    wanted: jax.Array,
) -> tuple[tuple[Population, dict[str, Any]], jax.Array]:
    """Run a chunk of each chain. A chain is a population of one, whose `extras` are its scores."""

    def step(chain: Population, inputs: tuple) -> tuple:
        stream, innovations = inputs
        floor = jnp.minimum(chain.extras["log_likelihood"][0], 0) - abandoned_gap

        def evaluate(u: jax.Array) -> Population:
            return jax.tree.map(lambda leaf: leaf[None], _member(posterior, stream, u[0], floor))

        chain, accepted, tried = move(chain, innovations, log_proposal, evaluate, xp=jnp)
        row = {"u": chain.u, "lp": chain.log_ratio, "states": chain.extras["states"]}
        row |= {"accepted": accepted, "jumped": innovations.jumps, "tried": tried.extras["faults"]}
        return chain, jax.tree.map(lambda leaf: leaf[0], row)

    def run(item: tuple) -> tuple:
        stream, chain, innovations = item
        streams = stream.split((len(innovations.jumps),))
        rows = jax.tree.map(lambda leaf: leaf[:, None], innovations)
        chain, chunk = jax.lax.scan(
            step, jax.tree.map(lambda leaf: leaf[None], chain), (streams, rows)
        )
        return jax.tree.map(lambda leaf: leaf[0], chain), chunk

    items = stream.split((len(chains.u),)), chains, innovations
    return map_wanted(run, items, wanted, lanes_each=posterior.likelihood.lanes)


def _member(posterior: Posterior, stream: Stream, u: jax.Array, floor: Any) -> Population:
    scores = posterior.evaluate(stream, u, floor, posterior.likelihood.first_guess)
    extras = {
        "states": scores.states,
        "log_likelihood": jnp.sum(scores.by_unit),
        "faults": (scores.lp, scores.lp_if_uncut, jnp.asarray(scores.cut)),
    }
    return Population(
        u, jnp.zeros(()), jnp.where(jnp.isfinite(scores.lp), scores.lp, -jnp.inf), extras
    )


@dataclasses.dataclass(frozen=True)
class _State(Chains):
    chains: Population
    mixture: Mixture
    jump_share: float = _FIRST_JUMP_SHARE


def _is_far_behind(lp: np.ndarray, leaders: float, size: int) -> np.ndarray:
    """Say which are lower than a draw from the posterior would be, in `size` dimensions."""
    return lp < leaders - 8 - size


def _grouped(table: np.ndarray) -> np.ndarray:
    return table.reshape(_GROUPS, -1, *table.shape[2:])


@dataclasses.dataclass(frozen=True)
class Metropolis(Stage[Knowledge]):
    """The stage of Metropolis chains.

    By default it runs a whole batch of short chains, until the effective size is reached.
    """

    exactly: bool = False
    n_chains: int | None = None
    n_warmup: int = 200
    n_draws: int | None = None  # of each chain, in place of an effective size

    gives_an_answer = True

    @property
    def summary(self) -> str:
        return "Run Metropolis chains"

    @property
    def _chunk(self) -> int:
        """Return the moves that one call takes.

        A batch of chains takes one move in a call, so that it can keep to a time limit.
        """
        return CHUNK if self.n_chains else 1

    @property
    def _most_components(self) -> int:
        """Return the most components that the proposal may have.

        A few chains see one mode, and too few distinct points for more than its shape.
        """
        return 1 if self.n_chains else 8

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        posterior = known.posterior
        if self.exactly:
            posterior = known.candidates[0].posterior.replace(draws_paths=False)
        # A density can make up lost ground, so a filter that scores one is never given up.
        gap = np.inf if posterior.kind.densities else runner.settings.abandoned_gap
        with posterior.precision():
            state = runner.repeat(
                "running chains",
                functools.partial(self._begin, posterior, known.points),
                functools.partial(self._step, posterior, gap, known.ess),
            )
        sample = self._as_sample(posterior, state, known.ess, runner.settings.share_that_matters)
        known = known.with_sample(sample, runner.settings)
        return known, Verdict.of_a_loop(state.is_finished)

    def _begin(self, posterior: Posterior, points: np.ndarray, stream: Stream) -> _State:
        """Start the chains.

        With no density yet, each chain takes the first possible point that it tries.
        """
        n = self.n_chains or posterior.batch
        u = np.resize(points, (n, points.shape[1])).astype(float_type())
        like = jax.eval_shape(_member, posterior, stream, u[0], float_type().type(0))
        blank = jax.tree.map(lambda leaf: np.zeros((n, *leaf.shape), leaf.dtype), like)
        unknown = np.full(n, -np.inf, float_type())
        states = {name: table * np.nan for name, table in blank.extras["states"].items()}
        extras = blank.extras | {"log_likelihood": unknown, "states": states}
        return _State(
            Population(u, blank.log_base, unknown, extras),
            fit_mixture(stream.numpy(), points, most_components=self._most_components),
            n_warmup=self.n_warmup,
            total=self.n_warmup + whole_chunks(self.n_draws or self.n_warmup, self._chunk),
        )

    def _step(
        self, posterior: Posterior, gap: float, ess: float, stream: Stream, state: _State
    ) -> _State:
        rng, n = stream.numpy(), len(state.chains.u)
        drawn = Innovations.draw(rng, state.mixture, n * self._chunk, state.jump_share)
        innovations = Innovations(*(k.reshape(n, self._chunk, *k.shape[1:]) for k in drawn))
        if not state.done:  # the first move stays put, and so scores the start
            innovations.jumps[:, 0] = innovations.vectors[:, 0] = 0
        log_proposal = state.mixture.padded(self._most_components).log_density
        arguments = posterior, stream, state.chains, innovations, log_proposal, np.float64(gap)
        sort = "moves", posterior.sort_of_work
        chains, chunk = in_parts(functools.partial(advance, *arguments), np.ones(n, bool), sort)
        state = state.recording(chunk).replace(chains=chains)
        if state.is_warming_up:
            return self._retuned(rng, state) if state.done % _REFIT_EVERY == 0 else state
        if self.n_draws or not (ess and state.is_finished):
            return state
        columns = posterior.columns(np.concatenate(state.kept()["u"]))
        return state.extended(*mixing_of(columns.values(), _GROUPS), ess, self._chunk)

    def _retuned(self, rng: np.random.Generator, state: _State) -> _State:
        u, lp, jumped, accepted = map(state.recent, ("u", "lp", "jumped", "accepted"))
        size = u.shape[1]
        leaders = np.sort(lp)[3 * len(lp) // 4]
        # A few draws of the last proposal keep every direction open while few points are distinct.
        points = u[~_is_far_behind(lp, leaders, size)]
        offsets = state.mixture.steps(rng, 2 * size)[1]
        points = np.concatenate([points, rng.choice(points, len(offsets)) + offsets])
        mixture = fit_mixture(rng, points, most_components=self._most_components)
        state = state.replace(mixture=mixture, jump_share=next_jump_share(jumped, accepted))
        if state.done > state.n_warmup / 2:
            return state
        # Chains that are still far from the posterior take the state of the best one.
        lp = state.chains.log_ratio
        sources = np.where(_is_far_behind(lp, lp.max(), size), lp.argmax(), np.arange(len(lp)))
        return state.replace(chains=state.chains.take(sources))

    def _as_sample(
        self, posterior: Posterior, state: _State, ess: float, share_that_matters: float
    ) -> Sample:
        trace = state.kept(self.n_draws)
        figures = {"acceptance_rate": float(trace["accepted"].mean())}
        lp, lp_if_uncut, cut = trace["tried"]
        # Only the random walk shows NaN beside the posterior, since jumps reach into far tails.
        has_holes = np.isnan(lp[~trace["jumped"]]).mean() > share_that_matters
        failures = Failures.among(lp, lp_if_uncut, cut, trace["lp"] - _OUT_OF_REACH)
        kept = {name: trace[name] for name in ("u", "lp", "accepted")}
        reached = np.nan
        if self.n_chains:
            reached = mixing_of(
                posterior.columns(np.concatenate(trace["u"])).values(), self.n_chains
            )[0]
        elif ess:
            reached = mixing_of(posterior.columns(np.concatenate(trace["u"])).values(), _GROUPS)[0]
            every = max(trace["lp"].size // int(_MOST_KEPT * ess), 1)
            kept = {name: _grouped(table[:, ::every]) for name, table in kept.items()}
        route = "ran Metropolis chains"
        route += "" if posterior.likelihood.is_corrected else f" on {posterior.likelihood.title}"
        sample = Sample(
            posterior,
            kept.pop("u"),
            0 if state.is_warming_up else reached,
            route + ", since weights were unreliable" * self.exactly,
            state.is_finished,
            states=trace["states"],
            sample_stats=kept,
            diagnostics=figures,
        )
        if self.n_chains and not posterior.likelihood.simulates:
            return sample  # whose solver is audited instead
        return sample.adding(*failures.report(warns_of_nan=has_holes))
