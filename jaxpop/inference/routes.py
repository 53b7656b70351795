"""The routes of `jp.fit`, each with its fallbacks. The first that suits the facts is the plan.

An approximation goes first, where the model has one, because it finds the posterior for next to
nothing. Then an exact likelihood corrects it: by weights where they will do, by a regression for
each unit where units are many, and by Markov chains where neither is reliable.
"""

from jaxpop.inference.facts import Facts
from jaxpop.inference.plan import Fallback, Route
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Verdict
from jaxpop.inference.stages.choice import ChooseExact, ChooseForUnits, MeasureGap
from jaxpop.inference.stages.correction import ConfirmCorrection, CorrectUnits, DropCorrection
from jaxpop.inference.stages.evidence import BridgeEvidence
from jaxpop.inference.stages.importance import ImportanceSample
from jaxpop.inference.stages.metropolis import Metropolis
from jaxpop.inference.stages.mode import FindMode
from jaxpop.inference.stages.nuts import Nuts
from jaxpop.inference.stages.solver import AuditSolver
from jaxpop.inference.stages.tempering import Temper
from jaxpop.inference.stages.twisting import Twist


def _is_too_large_for_weights(facts: Facts, settings: Settings) -> bool:
    return facts.learns_scales or facts.n_coordinates > settings.most_coordinates_for_weights


def _suits_exact_gradients(facts: Facts, settings: Settings) -> bool:
    has_gradient = any(each.suits_gradients(settings) for each in facts.exact)
    return has_gradient and _is_too_large_for_weights(facts, settings)


def _suits_approximate_gradients(facts: Facts, settings: Settings) -> bool:
    has_gradient = facts.approximation is not None and facts.approximation.is_differentiable
    return has_gradient and _is_too_large_for_weights(facts, settings)


def _has_an_approximation(facts: Facts, settings: Settings) -> bool:
    return facts.approximation is not None


def _may_outgrow(facts: Facts, settings: Settings) -> bool:
    truncates = any(each.n_states > 1 for each in facts.exact)
    return truncates and any(each.simulates for each in facts.exact)


def _has_many_units(facts: Facts, settings: Settings) -> bool:
    return facts.n_units >= settings.fewest_units_to_correct


# By weights

_EXACT_WEIGHTS = ImportanceSample(exactly=True)
_SEARCH_EXACTLY = [Temper(exactly=True), Twist(), ChooseExact(after_search=True), _EXACT_WEIGHTS]
_SEARCH_BY_PARTICLES = [Temper(exactly=True, by_particles=True), *_SEARCH_EXACTLY[1:]]
_CORRECT_AND_WEIGHT = [CorrectUnits(), ImportanceSample(in_overtime=True), ConfirmCorrection()]

_WHEN_EXACT_WEIGHTS_FAIL = [
    Fallback(Verdict.UNRELIABLE, [Metropolis(exactly=True), BridgeEvidence()]),
    Fallback(Verdict.TOO_LARGE, _SEARCH_BY_PARTICLES, _may_outgrow),
]
_WHEN_AN_APPROXIMATION_FAILS = [
    Fallback(Verdict.APPROXIMATION_FAILED, _SEARCH_EXACTLY),
    Fallback(Verdict.FAR, _SEARCH_EXACTLY),
    Fallback(Verdict.FAR_AND_COSTLY, [Temper(exactly=True, from_sample=True), _EXACT_WEIGHTS]),
    Fallback(Verdict.COSTLY, [ChooseForUnits(), *_CORRECT_AND_WEIGHT], _has_many_units),
    Fallback(Verdict.WILL_MOVE, [ImportanceSample(), *_CORRECT_AND_WEIGHT], _has_many_units, True),
    Fallback(Verdict.HAS_MOVED, _CORRECT_AND_WEIGHT, _has_many_units, True),
    Fallback(Verdict.TOO_ROUGH, [DropCorrection(), _EXACT_WEIGHTS], _has_many_units),
]

# By gradients

_LAST_NUTS = [Nuts(in_overtime=True), AuditSolver(may_refine=False), BridgeEvidence()]
_CORRECT_AND_SAMPLE = [CorrectUnits(), *_LAST_NUTS, ConfirmCorrection()]
_APPROXIMATE_THEN_CORRECT = [
    FindMode(will_correct=True),
    Nuts(is_pilot=True),
    AuditSolver(),
    ChooseForUnits(),
    *_CORRECT_AND_SAMPLE,
]

WHEN_TOO_COARSE = Fallback(Verdict.TOO_COARSE, None, repeats=True)
_WHEN_A_CORRECTION_FAILS = [
    Fallback(Verdict.WILL_MOVE, [Nuts(is_pilot=True), *_CORRECT_AND_SAMPLE], repeats=True),
    Fallback(Verdict.HAS_MOVED, _CORRECT_AND_SAMPLE, repeats=True),
    Fallback(Verdict.TOO_ROUGH, [DropCorrection(), *_LAST_NUTS]),
    Fallback(Verdict.OUT_OF_REACH, [DropCorrection(), *_LAST_NUTS]),
    Fallback(Verdict.STOPPED, [DropCorrection(), *_LAST_NUTS]),
]
_WHEN_EXACT_GRADIENTS_FAIL = [
    each._replace(applies=_suits_approximate_gradients)
    for each in [Fallback(Verdict.TOO_LARGE, _APPROXIMATE_THEN_CORRECT), *_WHEN_A_CORRECTION_FAILS]
]

ROUTES = [
    Route(
        _suits_exact_gradients,
        "Weights would degenerate among so many unknowns, or with effects whose sd is learnt. An "
        "exact likelihood has a gradient for NUTS to follow.",
        [FindMode(exactly=True), Nuts(), AuditSolver(), BridgeEvidence()],
        [WHEN_TOO_COARSE, *_WHEN_EXACT_GRADIENTS_FAIL],
    ),
    Route(
        _suits_approximate_gradients,
        "Weights would degenerate among so many unknowns, or with effects whose sd is learnt. Only "
        "the approximation has a cheap gradient, so each unit's gap from it is learnt.",
        _APPROXIMATE_THEN_CORRECT,
        [WHEN_TOO_COARSE, *_WHEN_A_CORRECTION_FAILS],
    ),
    Route(
        _has_an_approximation,
        "The approximation finds the posterior cheaply, and weights by an exact likelihood then "
        "correct it.",
        [Temper(), ImportanceSample(), ChooseExact(), MeasureGap(), _EXACT_WEIGHTS],
        [*_WHEN_AN_APPROXIMATION_FAILS, *_WHEN_EXACT_WEIGHTS_FAIL],
    ),
    Route(
        lambda facts, settings: True,
        "No approximation is needed, or none suits this model, so an exact likelihood makes the "
        "search too.",
        _SEARCH_EXACTLY,
        _WHEN_EXACT_WEIGHTS_FAIL,
    ),
]
