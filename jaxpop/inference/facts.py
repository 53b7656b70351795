"""The few facts about a model and its counts from which a plan is made. They are plain numbers."""

import dataclasses

import jax

from jaxpop.inference.candidates import Candidate, Likelihoods
from jaxpop.inference.settings import Settings
from jaxpop.model.model import Model
from jaxpop.steps.form import form_of, is_in_steps, why_unreadable


@dataclasses.dataclass(frozen=True)
class LikelihoodFacts:
    title: str
    work: float  # of one point
    simulates: bool = False
    is_costly: bool = False
    is_differentiable: bool = True
    n_states: int = 1

    @classmethod
    def of(cls, candidate: Candidate) -> "LikelihoodFacts":
        likelihood = candidate.posterior.likelihood
        return cls(
            title=likelihood.title,
            work=candidate.work,
            simulates=likelihood.simulates,
            is_costly=likelihood.is_costly,
            is_differentiable=bool(candidate.posterior.kind.differentiable),
            n_states=likelihood.n_states,
        )

    def suits_gradients(self, settings: Settings) -> bool:
        is_small = self.n_states <= settings.most_states_for_gradients
        is_quick = not self.is_costly or (
            is_small and self.work <= settings.most_work_for_gradients
        )
        return self.is_differentiable and is_quick and not self.simulates


def _draws_in_words(model: Model) -> tuple[str, ...]:
    if not is_in_steps(model):
        return ()
    with jax.enable_x64(True):  # in which its likelihoods have read it already
        if obstacle := why_unreadable(model):
            return (f"The step could not be read, so only particles can score it: {obstacle}.",)
        return tuple(form_of(model).words)


@dataclasses.dataclass(frozen=True)
class Facts:
    n_coordinates: int
    n_units: int = 1
    #: Whether the sd of some effects is learnt, which makes a funnel that no mixture follows.
    learns_scales: bool = False
    is_proper: bool = True  # whether the priors are, so that there is an evidence
    approximation: LikelihoodFacts | None = None
    #: The exact and unbiased likelihoods, with the likeliest to be the cheapest first.
    exact: tuple[LikelihoodFacts, ...] = ()
    #: The effective number of draws that is wanted.
    ess: float = 1000
    #: For a model in steps: a line on each draw, or on the part that could not be read.
    draws: tuple[str, ...] = ()

    @classmethod
    def of(cls, found: Likelihoods, exact: tuple[Candidate, ...], ess: float = 0) -> "Facts":
        space = (found.cheap or exact[0].posterior).space
        approximation = None
        if found.cheap and found.cheap.is_approximate:
            approximation = LikelihoodFacts.of(Candidate.priced(found.cheap))
        return cls(
            n_coordinates=space.size,
            n_units=found.data.n_units,
            learns_scales=any(each.groups or each.shrinkage for each in space.regressions),
            is_proper=space.is_proper,
            approximation=approximation,
            exact=tuple(map(LikelihoodFacts.of, exact)),
            ess=ess,
            draws=_draws_in_words(found.model),
        )

    def work(self, exactly: bool) -> float:
        """Return the work of one point, by the first exact likelihood or by the approximation."""
        likelihoods = self.exact if exactly else (self.approximation,)
        return next((each.work for each in likelihoods if each), 0.0)
