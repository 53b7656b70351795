"""The evidence of a posterior that Markov chains have sampled."""

import dataclasses

import numpy as np

from jaxpop.inference.algorithms.bridge_sampling import bridge_evidence
from jaxpop.inference.algorithms.mixture import fit_mixture
from jaxpop.inference.algorithms.weights import nan_to_neg_inf
from jaxpop.inference.facts import Facts
from jaxpop.inference.knowledge import Knowledge
from jaxpop.inference.runner import Runner
from jaxpop.inference.stage import Stage, Verdict

_PROPOSALS = 4096  # which leave the evidence an error of about 0.02


@dataclasses.dataclass(frozen=True)
class BridgeEvidence(Stage[Knowledge]):
    """Half of the chains shape the proposal, and the others meet it, so as not to flatter it."""

    @property
    def summary(self) -> str:
        return "Find the evidence by bridge sampling"

    def applies(self, facts: Facts) -> bool:
        return facts.is_proper

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        sample, stream = known.sample, runner.stream()
        if not sample.is_finished:
            return known, Verdict.UNFINISHED
        rng = stream.numpy()
        shaping, meeting = np.array_split(sample.u, 2)
        mixture = fit_mixture(rng, np.concatenate(shaping))
        log_proposal = mixture.log_density
        proposals = mixture.draw(rng, _PROPOSALS)
        evidence = bridge_evidence(
            sample.sample_stats["lp"][len(shaping) :]
            - np.array([log_proposal(u) for u in meeting]),
            nan_to_neg_inf(sample.posterior.score(stream, proposals).lp) - log_proposal(proposals),
        )
        return known.amended(sample.replace(evidence=evidence)), Verdict.DONE
