"""The route for a posterior of many dimensions: NUTS, and then a correction if it needs one."""

import contextlib
from collections.abc import Iterator

from jaxpop.base.errors import JaxpopError
from jaxpop.methods.audits.truncation import with_room
from jaxpop.methods.automatic.by_correction import corrected_samples, exact_options, shuffled
from jaxpop.methods.automatic.correction import correctable
from jaxpop.methods.automatic.exact import master_equation, words_for
from jaxpop.methods.automatic.gradients import completed, follow_gradients, gradient_sample
from jaxpop.methods.automatic.readings import closure_signs
from jaxpop.methods.automatic.samples import Sample
from jaxpop.methods.automatic.targets import Target
from jaxpop.methods.journal import USUAL_TIME_LIMIT, Journal, StoppedError

_MOST_STATES_FOR_GRADIENTS = 300


def by_gradients(journal: Journal, ess: float, first: Target) -> Iterator[Sample]:
    master = master_equation(journal.job) if first.kind.accuracy != "exact" else None
    if master and master.target.likelihood.box.n_states <= _MOST_STATES_FOR_GRADIENTS:
        with contextlib.suppress(JaxpopError), master.target.precision():
            first = Target(with_room(master.target.posterior), in_float64=True)
    is_exact, stream = first.kind.accuracy == "exact", journal.stream("evidence")
    target = first if is_exact else correctable(first)
    with journal.patiently():
        state = follow_gradients(journal, "gradients", target, ess, is_last=is_exact)
    rough = gradient_sample(state, target, f"ran NUTS on {words_for(first)}")
    if is_exact:
        yield completed(stream, rough)
        return
    signs = closure_signs(rough.target, shuffled(journal, rough))
    options, rough = exact_options(journal, rough, signs)

    def sampler(name: str, target: Target, _: Sample, is_last: bool) -> Sample:
        nonlocal state
        # Only the chains' places carry over, since a fence may have forced a small step on them.
        state = follow_gradients(journal, name, target, ess, tuned | {"u": state["u"]}, is_last)
        sample = gradient_sample(state, target, "ran NUTS")
        return completed(stream, sample) if is_last else sample

    sample, tuned = rough, state
    yield sample
    with contextlib.suppress(StoppedError):
        if options and rough.is_finished:
            for sample in corrected_samples(journal, ess, rough, options, sampler):
                yield sample
    if sample.target.kind.accuracy == "approximate" and rough.is_finished:
        with journal.limited_to(journal.elapsed + USUAL_TIME_LIMIT):
            state = follow_gradients(journal, "more gradients", rough.target, ess, tuned)
        whole = gradient_sample(state, rough.target, rough.route)
        yield completed(stream, whole).but(gap=sample.gap, obstacle=sample.obstacle)
