"""Looking for any mode that a tempered population has lost, or never found."""

import dataclasses

import numpy as np

from jaxpop.inference.algorithms.weights import nan_to_neg_inf
from jaxpop.inference.audits.propriety import require_a_posterior
from jaxpop.inference.facts import Facts
from jaxpop.inference.knowledge import Knowledge
from jaxpop.inference.landscape import explored, peak_search
from jaxpop.inference.runner import Runner
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.random.streams import Stream


@dataclasses.dataclass(frozen=True)
class SeekOtherModes(Stage[Knowledge]):
    """A population loses a mode by chance in many dimensions, and misses a narrow one in any."""

    @property
    def summary(self) -> str:
        return "Look for other modes, by lone climbers and scans"

    def applies(self, facts: Facts) -> bool:
        return bool(facts.approximation) or not (
            facts.is_proper and all(each.is_costly for each in facts.exact)
        )

    def run(self, runner: Runner, known: Knowledge) -> tuple[Knowledge, Verdict]:
        posterior, settings = known.sample.posterior, runner.settings
        if posterior.likelihood.is_costly:
            stream = runner.stream()
            require_a_posterior(
                posterior.space,
                lambda u: nan_to_neg_inf(posterior.score(stream, u).lp),
                known.points[0],
            )
            return known, Verdict.DONE

        def seek(stream: Stream) -> tuple:
            search = peak_search(stream, posterior, settings, by_gradient=False)
            some = known.points[: posterior.batch]
            search.climb_from(some[search.log_density(some).argmax()])
            first = search.peaks[0].u
            landscape = explored(stream, posterior, search, settings)
            return landscape, len(landscape.mixture.shares) > 1 or search.have_a_valley(
                landscape.modes[0].u, first
            )

        landscape, is_news = runner.once("looking for other modes", seek)
        if not is_news:
            return known, Verdict.DONE
        mixture = landscape.mixture
        points = np.concatenate(
            [known.points, mixture.draw(runner.stream().numpy(), len(known.points))]
        )
        shuffled = runner.stream().numpy().permutation(points)
        return known.replace(points=shuffled).noting(landscape, landscape.listed), Verdict.DONE
