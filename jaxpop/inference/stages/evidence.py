"""The evidence of a posterior that Markov chains have sampled, and the weights of its modes."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, softmax

from jaxpop.core.deadline import StoppedError
from jaxpop.inference.algorithms.bridge_sampling import bridge_evidence
from jaxpop.inference.algorithms.gradient_kernel import log_densities
from jaxpop.inference.algorithms.mixture import Mixture, fit_mixture
from jaxpop.inference.algorithms.weights import concatenated, nan_to_neg_inf
from jaxpop.inference.candidates import Candidate
from jaxpop.inference.facts import Facts
from jaxpop.inference.knowledge import Knowledge, Sample
from jaxpop.inference.runner import Runner
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.random.streams import Stream
from jaxpop.results.standing import casts_doubt

_PROPOSALS = 4096  # which leave the evidence an error of about 0.02
_WORK_OF_A_QUICK_POINT = 1e4  # at which their gradients take about a second
LEAST_SHARE = 1e-3  # of the posterior, for a mode's draws and warnings to be kept
_LIGHT_TAILS = 1000.0  # degrees of freedom


def _log_densities(stream: Stream, sample: Sample, points: np.ndarray) -> np.ndarray:
    """Score the points. After NUTS, its own kernel may do that sooner than another compiles."""
    posterior = sample.posterior
    if (
        "n_steps" in sample.sample_stats
        and Candidate.priced(posterior).work < _WORK_OF_A_QUICK_POINT
    ):
        with posterior.precision():
            return log_densities(posterior, points)
    return posterior.score(stream, points).lp


def evidence_of(
    stream: Stream, sample: Sample, is_inside: Callable[[np.ndarray], np.ndarray] | None = None
) -> tuple[float, float] | None:
    """Return the log evidence and its error, of the whole posterior or of the part `is_inside`.

    Half of the chains shape the proposal, and the others meet it, so as not to flatter it.
    """
    rng = stream.numpy()
    tables = [sample.u, sample.sample_stats["lp"]]
    if len(sample.u) == 1:
        half = sample.u.shape[1] // 2
        tables = [np.stack([table[0, :half], table[0, -half:]]) for table in tables]
    shaping, meeting = np.array_split(tables[0], 2)
    mixture = fit_mixture(rng, np.concatenate(shaping))
    if sample.factor is not None:
        # In many dimensions, a shape that was learnt from gradients is far the more precise.
        centre, freedom = shaping.mean(axis=(0, 1))[None], np.array([_LIGHT_TAILS])
        mixture = mixture.beside(Mixture(np.ones(1), centre, sample.factor[None], freedom), 0.5)
    log_proposal = mixture.log_density
    proposals = mixture.draw(rng, _PROPOSALS)
    lp = nan_to_neg_inf(_log_densities(stream, sample, proposals))
    lp = np.where(is_inside(proposals), lp, -np.inf) if is_inside else lp
    at_draws = tables[1][len(shaping) :] - np.array([log_proposal(u) for u in meeting])
    return bridge_evidence(at_draws, lp - log_proposal(proposals))


def combined(rng: np.random.Generator, samples: list[Sample], n_draws: int | None) -> Sample:
    """Join the samples of a posterior's cells, each with its evidence, by their weights.

    Each chain takes its draws from the same chain of every cell, and shuffles them.
    """
    levels, errors = np.array([each.evidence or (-np.inf, 0) for each in samples]).T
    weights = softmax(levels)
    kept = [(w, each) for w, each in zip(weights, samples, strict=True) if w >= LEAST_SHARE]
    largest = samples[weights.argmax()]
    n_chains = len(largest.u)
    # With no number of draws laid down, there are as many as the largest mode's can be a share of.
    n_draws = n_draws or int(largest.u.shape[1] / weights.max())
    # All the draws are shared out at once, so that a small mode's share is not rounded away.
    places = (np.arange(n_chains * n_draws) + rng.random()) / (n_chains * n_draws)
    shares = np.array([weight for weight, _ in kept])
    owners = np.searchsorted(np.cumsum(shares / shares.sum())[:-1], places)
    chains = []
    for chain in range(n_chains):
        parts = []
        for number, (_, each) in enumerate(kept):
            n = np.sum(owners[chain::n_chains] == number)
            rows = np.linspace(0, each.u.shape[1] - 1, n).round().astype(int)
            parts.append({k: v[chain, rows] for k, v in {"u": each.u, **each.sample_stats}.items()})
        order = rng.permutation(n_draws)
        chains.append({name: table[order][None] for name, table in concatenated(parts).items()})
    tables = concatenated(chains)
    # A mean's variance comes from each cell's draws, and from the error in its weight.
    variance = sum(w**2 / min(each.ess, max(w * n_chains * n_draws, 1)) for w, each in kept)
    variance += np.sum(weights * (1 - weights) * errors**2) / 2
    # Of the modes' warnings of one kind, the gravest stands for all.
    cautions = sorted((caution for _, each in kept for caution in each.cautions), key=casts_doubt)
    return largest.replace(
        u=tables.pop("u"),
        sample_stats=tables,
        ess=1 / variance,
        route=f"{largest.route}, in each of {len(kept)} modes" if len(kept) > 1 else largest.route,
        is_resampled=True,
        has_weighed_modes=True,
        evidence=(float(logsumexp(levels)), float(np.linalg.norm(weights * errors))),
        cautions=list({caution.code: caution for caution in cautions}.values()),
    )


@dataclasses.dataclass(frozen=True)
class BridgeEvidence(Stage[Knowledge]):
    @property
    def summary(self) -> str:
        return "Find the evidence by bridge sampling"

    def applies(self, facts: Facts) -> bool:
        return facts.is_proper

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        sample, stream = known.sample, runner.stream()
        if sample.evidence or not sample.is_finished:
            return known, Verdict.of_a_loop(sample.is_finished)
        try:
            return known.amended(sample.replace(evidence=evidence_of(stream, sample))), Verdict.DONE
        except StoppedError:  # the draws stand without it
            return known.amended(sample.replace(is_finished=False)), Verdict.UNFINISHED
