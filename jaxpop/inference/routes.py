"""The routes of `jp.fit`, each with its fallbacks. The first that suits the facts is the plan.

An approximation goes first, where the model has one, because it finds the posterior for next to
nothing. Then an exact likelihood corrects it: by weights where they will do, by a regression for
each unit where units are many, and by Markov chains where neither is reliable.
"""

import dataclasses

from jaxpop.inference.facts import Facts
from jaxpop.inference.plan import Fallback, Route
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.inference.stages.choice import ChooseExact, ChooseForUnits, MeasureGap
from jaxpop.inference.stages.correction import ConfirmCorrection, CorrectUnits, DropCorrection
from jaxpop.inference.stages.evidence import BridgeEvidence
from jaxpop.inference.stages.importance import ImportanceSample
from jaxpop.inference.stages.metropolis import Metropolis
from jaxpop.inference.stages.mode import FindModes
from jaxpop.inference.stages.nuts import Nuts
from jaxpop.inference.stages.other_modes import SeekOtherModes
from jaxpop.inference.stages.solver import AuditSolver
from jaxpop.inference.stages.tempering import Temper
from jaxpop.inference.stages.weighing import WeighChains


def _is_too_large_for_weights(facts: Facts, settings: Settings) -> bool:
    return facts.learns_scales or facts.n_coordinates > settings.most_coordinates_for_weights


def _suits_exact_gradients(facts: Facts, settings: Settings) -> bool:
    has_gradient = any(each.suits_gradients(settings) for each in facts.exact)
    return has_gradient and _is_too_large_for_weights(facts, settings)


def _suits_approximate_gradients(facts: Facts, settings: Settings) -> bool:
    has_gradient = facts.approximation is not None and facts.approximation.is_differentiable
    return has_gradient and _is_too_large_for_weights(facts, settings)


def _suits_weighted_chains(facts: Facts, settings: Settings) -> bool:
    is_one_whole = bool(facts.exact) and not _has_many_units(facts, settings)
    return is_one_whole and _suits_approximate_gradients(facts, settings)


def _has_an_approximation(facts: Facts, settings: Settings) -> bool:
    return facts.approximation is not None


def _truncates(facts: Facts, settings: Settings) -> bool:
    return any(each.n_states > 1 for each in facts.exact)


def _may_outgrow(facts: Facts, settings: Settings) -> bool:
    return _truncates(facts, settings) and any(each.simulates for each in facts.exact)


def _has_many_units(facts: Facts, settings: Settings) -> bool:
    return facts.n_units >= settings.fewest_units_to_correct


# By weights

_AUDIT = AuditSolver(after_gradients=False)
_LAST_AUDIT = AuditSolver(after_gradients=False, may_refine=False)
_EXACT_WEIGHTS = [ImportanceSample(exactly=True), _AUDIT]
_AFTER_A_SEARCH = [ChooseExact(after_search=True), *_EXACT_WEIGHTS]
_SEARCH_EXACTLY = [Temper(exactly=True), SeekOtherModes(), *_AFTER_A_SEARCH]
_SEARCH_BY_PARTICLES = [Temper(exactly=True, by_particles=True), *_AFTER_A_SEARCH]
_TEMPER_FROM_THE_SAMPLE = [Temper(exactly=True, from_sample=True), *_EXACT_WEIGHTS]
_WEIGHT_EXACTLY = [ChooseExact(), MeasureGap(), *_EXACT_WEIGHTS]
_CORRECT_AND_WEIGHT = [CorrectUnits(), ImportanceSample(), _LAST_AUDIT, ConfirmCorrection()]

_WHEN_WEIGHTS_ARE_UNRELIABLE = Fallback(
    Verdict.UNRELIABLE, [Metropolis(exactly=True), _AUDIT, BridgeEvidence()], repeats=True
)
_WHEN_EXACT_WEIGHTS_FAIL = [
    _WHEN_WEIGHTS_ARE_UNRELIABLE,
    Fallback(Verdict.TOO_LARGE, _SEARCH_BY_PARTICLES, _may_outgrow),
]
_WHEN_THE_BOX_IS_TOO_SMALL = Fallback(Verdict.BOX_TOO_SMALL, _EXACT_WEIGHTS, _truncates, True)
_WHEN_AN_APPROXIMATION_FAILS = [
    Fallback(Verdict.APPROXIMATION_FAILED, _SEARCH_EXACTLY),
    Fallback(Verdict.FAR, _SEARCH_EXACTLY),
    Fallback(Verdict.FAR_AND_COSTLY, _TEMPER_FROM_THE_SAMPLE),
    Fallback(Verdict.COSTLY, [ChooseForUnits(), *_CORRECT_AND_WEIGHT], _has_many_units),
    Fallback(Verdict.WILL_MOVE, [ImportanceSample(), *_CORRECT_AND_WEIGHT], _has_many_units, True),
    Fallback(Verdict.HAS_MOVED, _CORRECT_AND_WEIGHT, _has_many_units, True),
    Fallback(Verdict.TOO_ROUGH, [DropCorrection(), *_EXACT_WEIGHTS], _has_many_units),
    _WHEN_THE_BOX_IS_TOO_SMALL,
    *_WHEN_EXACT_WEIGHTS_FAIL,
]

# By chains

WHEN_TOO_COARSE = Fallback(Verdict.TOO_COARSE, None, repeats=True)


def _routes_by_chains(
    search: FindModes, chains: Stage, pilot: Stage, audit: AuditSolver
) -> list[Route]:
    """Return the two routes for a posterior that is too large for weights."""
    # Whatever error the steps leave is part of the gap that is corrected, so they then stay.
    last_audit = dataclasses.replace(audit, may_refine=False)
    correct_and_sample = [CorrectUnits(), chains, last_audit, BridgeEvidence(), ConfirmCorrection()]
    approximate_then_correct = [
        dataclasses.replace(search, will_correct=True),
        pilot,
        audit,
        ChooseForUnits(),
        *correct_and_sample,
    ]
    approximate_alone = [DropCorrection(), chains, last_audit]
    when_a_correction_fails = [
        Fallback(Verdict.WILL_MOVE, [pilot, *correct_and_sample], repeats=True),
        Fallback(Verdict.HAS_MOVED, correct_and_sample, repeats=True),
        Fallback(Verdict.TOO_ROUGH, [*approximate_alone, ChooseExact(), *_TEMPER_FROM_THE_SAMPLE]),
        Fallback(Verdict.OUT_OF_REACH, approximate_alone),
        Fallback(Verdict.STOPPED, approximate_alone),
        _WHEN_WEIGHTS_ARE_UNRELIABLE,
        _WHEN_THE_BOX_IS_TOO_SMALL,
    ]
    when_exact_gradients_fail = [
        each._replace(applies=_suits_approximate_gradients)
        for each in [
            Fallback(Verdict.TOO_LARGE, approximate_then_correct),
            *when_a_correction_fails,
        ]
        if each.verdict is not Verdict.STOPPED
    ]
    return [
        Route(
            _suits_exact_gradients,
            "Weights would degenerate among so many unknowns, or with effects whose sd is learnt. "
            "An exact likelihood has a gradient to follow.",
            [dataclasses.replace(search, exactly=True), chains, audit, BridgeEvidence()],
            [WHEN_TOO_COARSE, *when_exact_gradients_fail],
        ),
        Route(
            _suits_approximate_gradients,
            "Weights would degenerate among so many unknowns, or with effects whose sd is learnt. "
            "Only the approximation has a cheap gradient, so each unit's gap from it is learnt.",
            approximate_then_correct,
            [WHEN_TOO_COARSE, *when_a_correction_fails],
        ),
    ]


def routes_that_correct(
    search: FindModes, chains: Stage, pilot: Stage, audit: AuditSolver
) -> list[Route]:
    """Return the routes of a named method whose chains would follow an approximation."""
    by_weights = Route(
        _has_an_approximation,
        "Chains sample the approximation, and weights by an exact likelihood then correct it.",
        [search, chains, audit, *_WEIGHT_EXACTLY],
        [WHEN_TOO_COARSE, *_WHEN_AN_APPROXIMATION_FAILS],
    )
    return [*_routes_by_chains(search, chains, pilot, audit), by_weights]


def _with_weighted_chains(by_exact_gradients: Route, by_a_correction: Route) -> list[Route]:
    """Put between them the route for few units, which falls back on the correction."""
    chains = [Nuts(will_be_weighted=True), AuditSolver(), BridgeEvidence()]
    weights = [WeighChains(), _LAST_AUDIT]
    after_the_pilot = by_a_correction.stages[by_a_correction.stages.index(ChooseForUnits()) :]
    by_weights = Route(
        _suits_weighted_chains,
        "A mixture would not follow so many unknowns, or effects whose sd is learnt. So chains "
        "sample the approximation, and an exact likelihood then weights each of their draws.",
        [FindModes(will_weigh=True), *chains, ChooseExact(for_chains=True), *weights],
        [
            Fallback(Verdict.TOO_FEW, [*chains, *weights]),
            Fallback(Verdict.UNEVEN, after_the_pilot),
            *by_a_correction.fallbacks,
        ],
    )
    return [by_exact_gradients, by_weights, by_a_correction]


ROUTES = [
    *_with_weighted_chains(
        *_routes_by_chains(FindModes(), Nuts(), Nuts(is_pilot=True), AuditSolver())
    ),
    Route(
        _has_an_approximation,
        "The approximation finds the posterior cheaply, and weights by an exact likelihood then "
        "correct it.",
        [Temper(), SeekOtherModes(), ImportanceSample(), *_WEIGHT_EXACTLY],
        _WHEN_AN_APPROXIMATION_FAILS,
    ),
    Route(
        lambda facts, settings: True,
        "No approximation is needed, or none suits this model, so an exact likelihood makes the "
        "search too.",
        _SEARCH_EXACTLY,
        [
            WHEN_TOO_COARSE._replace(stages=_SEARCH_EXACTLY),
            _WHEN_THE_BOX_IS_TOO_SMALL,
            *_WHEN_EXACT_WEIGHTS_FAIL,
        ],
    ),
]
