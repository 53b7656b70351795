"""Plans are pure functions of a few facts, and following one needs no model."""

import dataclasses
import itertools

import numpy as np
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, DATA, PRIORS, counting_compilations, exact_arrivals
from oracles import assert_posterior
from zoo import ZOO

import jaxpop as jp
from jaxpop.core.deadline import StoppedError
from jaxpop.inference import routes
from jaxpop.inference.facts import Facts, LikelihoodFacts
from jaxpop.inference.job import Job
from jaxpop.inference.maxima import routes as maximum_routes
from jaxpop.inference.plan import Fallback, Plan
from jaxpop.inference.runner import Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stage import Stage, Verdict
from jaxpop.likelihoods.interface import TooLargeError

CHEAP = LikelihoodFacts("a cheap one", 100)
FILTER = LikelihoodFacts("a filter", 1e5, simulates=True, is_costly=True)
SMALL_BOX = LikelihoodFacts("a box", 1e4, is_costly=True, n_states=60)
LARGE_BOX = dataclasses.replace(SMALL_BOX, n_states=5000)
SLOW_BOX = dataclasses.replace(SMALL_BOX, work=1e6)
QUICK_BOX = dataclasses.replace(LARGE_BOX, is_costly=False)
ROUGH = dataclasses.replace(CHEAP, is_differentiable=False)
WEIGHTED = "ImportanceSample AuditSolver"
CHAINS = "FindModes Nuts AuditSolver"
CORRECTED = f"{CHAINS} ChooseForUnits CorrectUnits Nuts AuditSolver"


def names(stages):
    return " ".join(type(stage).__name__ for stage in stages)


@pytest.mark.parametrize(
    ("facts", "stages"),
    [
        (Facts(3, exact=(CHEAP,)), f"Temper SeekOtherModes {WEIGHTED}"),
        (Facts(12, exact=(CHEAP,)), f"Temper SeekOtherModes {WEIGHTED}"),
        (Facts(13, exact=(CHEAP,)), f"{CHAINS} BridgeEvidence"),
        (Facts(13, exact=(CHEAP,), is_proper=False), CHAINS),
        (Facts(13, exact=(ROUGH,)), f"Temper SeekOtherModes {WEIGHTED}"),
        (Facts(3, learns_scales=True, exact=(CHEAP,)), f"{CHAINS} BridgeEvidence"),
        (Facts(30, exact=(FILTER,)), f"Temper ChooseExact {WEIGHTED}"),
        (Facts(30, exact=(QUICK_BOX, FILTER)), f"{CHAINS} BridgeEvidence"),
        (
            Facts(30, approximation=CHEAP, exact=(SLOW_BOX, FILTER)),
            f"{CHAINS} BridgeEvidence ChooseExact WeighChains AuditSolver",
        ),
        (
            Facts(3, approximation=CHEAP, exact=(SMALL_BOX, FILTER)),
            f"Temper SeekOtherModes ImportanceSample ChooseExact MeasureGap {WEIGHTED}",
        ),
        (Facts(30, approximation=CHEAP, exact=(FILTER, SMALL_BOX)), f"{CHAINS} BridgeEvidence"),
        (
            Facts(30, 9, approximation=CHEAP, exact=(LARGE_BOX, FILTER)),
            f"{CORRECTED} BridgeEvidence ConfirmCorrection",
        ),
    ],
)
def test_the_facts_decide_the_stages_of_a_fit(facts, stages):
    assert names(Plan.choose(routes.ROUTES, facts, Settings()).stages) == stages


@pytest.mark.parametrize(
    ("facts", "stages", "n_fallbacks"),
    [
        (Facts(3, exact=(CHEAP,)), "Newton", 1),
        (Facts(3, exact=(CHEAP, FILTER)), "Newton", 2),
        (Facts(3, exact=(FILTER,)), "SearchByParticles ClimbSurface", 0),
        (Facts(3, approximation=CHEAP, exact=(FILTER,)), "Newton CheckMaximum", 3),
        (
            Facts(16, approximation=CHEAP, exact=(SMALL_BOX,)),
            "Newton NewtonExactly CheckMaximum",
            2,
        ),
    ],
)
def test_the_facts_decide_the_stages_of_a_maximum(facts, stages, n_fallbacks):
    plan = Plan.choose(maximum_routes.ROUTES, facts, Settings())
    assert (names(plan.stages), len(plan.fallbacks)) == (stages, n_fallbacks)


def test_every_plan_prints_and_has_one_fallback_for_a_verdict():
    sorts = [(CHEAP,), (FILTER,), (SMALL_BOX, FILTER), (LARGE_BOX, FILTER), ()]
    for size, units, approximation, exact in itertools.product(
        [2, 40], [1, 9], [None, CHEAP], sorts
    ):
        facts = Facts(size, units, approximation=approximation, exact=exact)
        plan = Plan.choose(routes.ROUTES, facts, Settings())
        verdicts = [each.verdict for each in plan.fallbacks]
        assert len(set(verdicts)) == len(verdicts)
        assert (Verdict.COSTLY in verdicts) == bool(approximation and size < 13 and units > 3)
        assert all(stage.summary in " ".join(repr(plan).split()) for stage in plan.stages)


@dataclasses.dataclass(frozen=True)
class Says(Stage):
    """It ends with the first of its verdicts, and then with each later one in turn."""

    summary: str = ""
    verdicts: tuple = (Verdict.DONE,)

    def run(self, runner, known):
        verdict = self.verdicts[min(known.count(self.summary), len(self.verdicts) - 1)]
        if not isinstance(verdict, Verdict):
            raise verdict
        return known + self.summary, verdict


def followed(key, stages, fallbacks=()):
    with Runner.open(Job("test", key, ARRIVALS, PRIORS, DATA, {})) as runner:
        known, record = Plan(stages, fallbacks).follow(runner, "")
    return known, [stage.verdict for stage in record]


def test_a_verdict_puts_its_fallback_in_place_of_the_stages_to_come(key):
    a, b, far = Says("a"), Says("b"), Says("f", (Verdict.FAR,))
    assert followed(key, [a, Says("u", (Verdict.UNFINISHED,)), b])[0] == "aub"
    assert followed(key, [a, far, b]) == ("af", ["done", "far"])
    assert followed(key, [a, far, a], [Fallback(Verdict.FAR, [b, far, a])])[0] == "afbf"
    twice = Says("c", (Verdict.TOO_COARSE, Verdict.TOO_COARSE, Verdict.DONE))
    assert followed(key, [a, twice, b], [routes.WHEN_TOO_COARSE])[0] == "acacacb"


def test_a_stage_that_is_stopped_leaves_what_was_known(key):
    a, b = Says("a"), Says("b")
    rescue = [Fallback(Verdict.STOPPED, [b]), Fallback(Verdict.TOO_LARGE, [b, b])]
    assert followed(key, [a, Says("x", (StoppedError,)), a], rescue)[0] == "ab"
    assert followed(key, [a, Says("x", (TooLargeError,)), a], rescue)[0] == "abb"
    assert followed(key, [a, Says("x", (KeyboardInterrupt,)), a], rescue)[0] == "a"
    with pytest.raises(TooLargeError):
        followed(key, [Says("x", (TooLargeError,))])


def test_a_plan_says_why_and_compiles_no_likelihood():
    jp.plan(ARRIVALS, PRIORS, DATA)
    with counting_compilations() as compiled:
        text = repr(jp.plan(ARRIVALS, PRIORS, jp.Counts({"count": [4, 40, 9]}, [1, 2, 3])))
    assert not compiled
    for words in "1 unknown(s)", "Approximate: a moment closure", "the master equation", "If a few":
        assert words in text
    with pytest.raises(jp.JaxpopError, match="Did you mean 'most_refits'"):
        jp.plan(ARRIVALS, PRIORS, DATA, settings={"most_refit": 1})


def test_a_plan_for_another_model_is_refused(key):
    family = ZOO["Logistic ODE"]
    other = jp.plan(family.model, family.priors, DATA)
    with pytest.raises(jp.JaxpopError, match="for a model with other likelihoods"):
        jp.fit(key, ARRIVALS, PRIORS, DATA, plan=other)
    with pytest.raises(jp.JaxpopError, match="must be a NumPyro distribution"):
        jp.plan(ARRIVALS, {"alpha": (1, 2), "mu": dist.Normal()}, DATA)


@dataclasses.dataclass(frozen=True)
class Thin(Stage):
    """A whole new stage, as it would stand in a file of its own."""

    summary = "Keep every second draw"

    def run(self, runner, known):
        sample = known.sample.replace(u=known.sample.u[:, ::2], sample_stats={}, states={})
        return known.amended(sample), Verdict.DONE


def test_a_new_stage_is_one_class_and_one_entry(key, monkeypatch):
    with_thinning = [each._replace(stages=[*each.stages, Thin()]) for each in routes.ROUTES]
    monkeypatch.setattr("jaxpop.inference.recipes.fit.ROUTES", with_thinning)
    assert "8. Keep every second draw." in repr(jp.plan(ARRIVALS, PRIORS, DATA))
    fit = jp.fit(key, ARRIVALS, PRIORS, DATA)
    assert fit.plan[-1] == ("Thin", Thin.summary, "done")
    assert np.shape(fit.draws["alpha"]) == (1, 2000)
    assert_posterior(fit, *exact_arrivals()[1:])
