"""The way to a maximum by particles alone, for a model that no approximation serves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpop.base.errors import ImpossibleCountsError, withheld_warnings
from jaxpop.methods.automatic.exact import candidates, choose_exact, words_for
from jaxpop.methods.automatic.newton import Climb
from jaxpop.methods.automatic.noise import power_of_two
from jaxpop.methods.automatic.summit import Summit, best_starts, heights_of
from jaxpop.methods.driver import Job
from jaxpop.methods.journal import Journal
from jaxpop.methods.maximum import surface
from jaxpop.methods.maximum.if2 import if2
from jaxpop.priors.batches import unconstrain_all
from jaxpop.random.streams import Stream
from jaxpop.results.maximum import Maximum

_SURFACE_VARIANCE = 0.25  # of the log-likelihood, so that its bias hardly tilts a surface
_IF2_ITERATIONS = 50


def _searched_by_if2(stream: Stream, job: Job, box: Mapping, n: int, progress: bool) -> Maximum:
    with withheld_warnings():  # its ends are judged again, once they are refined
        return if2(
            stream.to_key(), job.model, box, job.data, n_starts=n, n_iterations=_IF2_ITERATIONS,
            refine=False, progress=progress,
        )  # fmt: skip


def by_particles(
    journal: Journal,
    name: str,
    job: Job,
    box: Mapping,
    rough: Summit | None,
    n: int,
    progress: bool,
) -> Summit:
    """With no approximation to lean on: iterated filtering, and then a surface through filters."""
    options = list(rough.options) if rough else candidates(job)
    if not options:
        raise ImpossibleCountsError(
            "No start in the box could have given these counts. Check the box, or allow for "
            "counting error."
        )
    first, has_effects = options[0].target, bool(options[0].target.space.regressions)

    def search(stream: Stream) -> dict[str, Any]:
        if has_effects:  # which iterated filtering cannot take
            u, values = (
                (rough.u[None], np.zeros(1))
                if rough
                else best_starts(stream, first, np.zeros(0), n)
            )
            if not len(u):
                raise ImpossibleCountsError(
                    "No start could have given these counts. Check each baseline."
                )
            return {"paths": u[:, None], "heights": values[:, None]}
        found = _searched_by_if2(stream, job, box, n, progress)
        if found.interrupted:
            raise KeyboardInterrupt
        values = np.nan_to_num(found.extras["log_likelihood"], nan=-np.inf)
        order = np.argsort(-values)[: np.isfinite(values).sum()]
        with first.precision():
            paths = np.array(unconstrain_all(first.space, found.draws), float)[order]
        trace = found.extras["log_likelihood_trace"][order]
        return {
            "paths": np.nan_to_num(paths, posinf=15, neginf=-80),
            "heights": np.column_stack([trace, values[order]]),
        }

    found = journal.once(f"{name}, search", "iterated filtering", search)
    start = found["paths"][0, -1]
    chosen = choose_exact(journal, f"{name}, choice again", options, np.tile(start, (128, 1)))
    wanted = chosen.n_particles * chosen.variance / _SURFACE_VARIANCE
    target = chosen.with_particles(power_of_two(wanted, chosen.most_particles)).target

    def polish(stream: Stream) -> dict[str, Any]:
        u, precision = surface.refine(stream.numpy(), heights_of(target, stream), start)
        return {"u": u, "precision": precision}

    top = journal.once(f"{name}, surface", "fitting a surface", polish)
    climbs = [
        Climb(path, heights, np.zeros(0), True)
        for path, heights in zip(found["paths"], found["heights"], strict=True)
    ]
    source = "a search of the baselines" if has_effects else "iterated filtering"
    route = f"{source}, finished on a surface through {words_for(target)}"
    return Summit(target, target, climbs, top["u"], top["precision"], route)
