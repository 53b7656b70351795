"""Correcting Markov chains on an approximation, by one exact likelihood at each of their draws.

    weight(u) = exact likelihood(u) / approximate likelihood(u).

The exact one may be a noisy, unbiased estimate (Vihola, Helske and Franks 2020). The chains follow
the posterior in any number of dimensions, so the weights vary only as the gap does.
"""

import dataclasses

import numpy as np

from jaxpop.inference.algorithms.adaptive_importance import Draws
from jaxpop.inference.algorithms.weights import concatenated
from jaxpop.inference.audits.failures import with_cut_paths_run_on
from jaxpop.inference.facts import Facts
from jaxpop.inference.knowledge import Knowledge, Sample, ShareKept
from jaxpop.inference.runner import LoopState, Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.importance import ess_worth_having, is_reliable, weighted_sample
from jaxpop.random.streams import Stream

_GROWTH = 0.25  # of the weighted draws in one step, so that reviewing them takes little of the time
_FIRST_REVIEW = 512  # draws, from which the evenness of their weights can be judged
_SPARE = 0.8  # of the share that weights were seen to keep, which further chains count on


@dataclasses.dataclass(frozen=True)
class _State(LoopState):
    """`done` is the effective size so far."""

    draws: Draws | None = None
    is_spent: bool = False  # whether no more of the chains' draws are worth weighting

    @property
    def is_finished(self) -> bool:
        return self.is_spent or super().is_finished


def _effective_size(chains: Sample, draws: Draws, noise: float) -> float:
    """Return the worth of some of the chains' draws, taken at random and weighted.

    The gap's part in the weights is shared by neighbouring draws, and so adds to the chains' own
    error. The `noise` of the filters, as the variance of their logs, is fresh at each draw.
    """
    n, n_taken = len(chains.draws), len(draws.u)
    of_the_gap = max(n_taken / max(draws.ess, 1) * np.exp(-noise), 1)
    return 1 / (of_the_gap * max(1 / chains.ess - 1 / n, 0) + 1 / max(draws.ess, 1))


@dataclasses.dataclass(frozen=True)
class WeighChains(Stage[Knowledge]):
    @property
    def summary(self) -> str:
        return "Weight the chains' draws by the exact likelihood"

    def work(self, facts: Facts, settings: Settings) -> float:
        return settings.draws_for_an_effective_one * facts.ess * facts.work(exactly=True)

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        chains, candidate, settings = known.sample, known.candidates[0], runner.settings
        if not chains.is_finished:
            return known, Verdict.STOPPED
        posterior, order = (
            candidate.posterior,
            runner.stream().numpy().permutation(len(chains.draws)),
        )
        level, level_error = chains.evidence or (0.0, np.nan)
        log_proposal = chains.sample_stats["lp"].ravel() - level

        def step(stream: Stream, state: _State) -> _State:
            n = len(state.draws.u) if state.draws else 0
            rows = order[n : n + posterior.batch * max(int(_GROWTH * n) // posterior.batch, 1)]
            new = Draws.scored(posterior, stream, chains.draws[rows], log_proposal[rows], -np.inf)
            draws = concatenated([state.draws, new]) if state.draws else new
            n = len(draws.u)
            is_uneven = n >= _FIRST_REVIEW and draws.ess < settings.least_share_kept * n
            state = state.replace(draws=draws, is_spent=is_uneven or n == len(order))
            state = state.replace(done=_effective_size(chains, draws, candidate.variance))
            if state.is_finished:
                draws = with_cut_paths_run_on(posterior, draws, settings)[0]
            return state.replace(draws=draws)

        first = _State(total=ess_worth_having(known, candidate, settings))
        state = runner.repeat("weighting draws exactly", lambda _: first, step)
        assert state.draws is not None
        ess, share = (
            _effective_size(chains, state.draws, candidate.variance),
            state.draws.ess / len(state.draws.u),
        )
        is_even = share >= settings.least_share_kept and is_reliable(state.draws, ess, settings)
        if not is_even:
            return known, Verdict.UNEVEN if state.is_finished else Verdict.STOPPED
        route = f"{chains.route}, and weighted its draws by {posterior.likelihood.title}"
        is_finished = state.is_finished or ess >= known.ess
        sample = weighted_sample(
            runner, state.draws, posterior, route, known.ess, is_finished, candidate.variance
        )
        evidence = chains.evidence and sample.evidence
        sample = sample.replace(
            ess=ess, evidence=evidence and (evidence[0], np.hypot(evidence[1], level_error))
        )
        known = known.with_sample(sample.adding(chains.diagnostics, chains.cautions), settings)
        if is_finished and ess < known.ess and not known.note(ShareKept):
            return known.noting(ShareKept(_SPARE * ess / chains.ess)), Verdict.TOO_FEW
        return known, Verdict.of_a_loop(is_finished)
