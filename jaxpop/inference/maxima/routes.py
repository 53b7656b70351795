"""The routes of `jp.maximize`, each with its fallbacks. The first that suits the facts is taken."""

from jaxpop.inference.facts import Facts
from jaxpop.inference.maxima.by_particles import ClimbSurface, SearchByParticles
from jaxpop.inference.maxima.climbing import Newton, NewtonExactly
from jaxpop.inference.maxima.correction import CheckMaximum, CorrectMaximum
from jaxpop.inference.plan import Fallback, Route
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Verdict


def _suits_a_surface(facts: Facts, settings: Settings) -> bool:
    return facts.n_coordinates <= settings.most_coordinates_for_a_surface


def _has_a_filter(facts: Facts, settings: Settings) -> bool:
    return any(each.simulates for each in facts.exact) and _suits_a_surface(facts, settings)


_BY_PARTICLES = [SearchByParticles(), ClimbSurface()]
_WHEN_NO_START_IS_POSSIBLE = Fallback(Verdict.APPROXIMATION_FAILED, _BY_PARTICLES)

ROUTES = [
    Route(
        lambda facts, settings: facts.approximation is not None,
        "The approximation is quick to climb, and an exact likelihood then checks its maximum.",
        [Newton(), NewtonExactly(), CheckMaximum()],
        [
            _WHEN_NO_START_IS_POSSIBLE,
            Fallback(Verdict.HAS_MOVED, [CorrectMaximum()]),
            Fallback(Verdict.TOO_ROUGH, _BY_PARTICLES, _suits_a_surface),
        ],
    ),
    Route(
        lambda facts, settings: not facts.exact[0].is_costly,
        "The exact likelihood has no noise, and is quick to climb.",
        [Newton()],
        [_WHEN_NO_START_IS_POSSIBLE, Fallback(Verdict.TOO_LARGE, _BY_PARTICLES, _has_a_filter)],
    ),
    Route(lambda facts, settings: True, "Only particles can score this model.", _BY_PARTICLES),
]
