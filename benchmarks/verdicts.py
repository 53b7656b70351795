"""How often the check of fit passes a right model, and catches a wrong one, in a single series."""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxpop as jp
from benchmarks.harness import Row
from jaxpop.report.judgement import Suitability, judge_model

TIMES = 1 + np.arange(48)
PRIOR_SD = 0.3

# Each layout blanks some of the same times, so that all share the compiled code.
LAYOUTS: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "48 counts": lambda rng: TIMES > 0,
    "32, with gaps": lambda rng: rng.permutation(TIMES) > 16,
    "First 12": lambda rng: TIMES <= 12,
}


def poisson(n, p):
    return dist.Poisson(n)


def counted(process, start, law=poisson, **options):
    return jp.Model(process, {"N": start}, lambda x, p: {"count": law(x["N"], p)}, **options)


def growth(noise):
    def step(x, p, t):
        centre = jnp.log(x["N"]) + p["r"] * (1 - x["N"] / p["K"])
        return {"N": dist.LogNormal(centre, noise) if noise else jnp.exp(centre)}

    return jp.Map(step)


def following(course):
    """Poisson counts around `K` times a function of time."""
    return counted(jp.Map(lambda x, p, t: {"N": p["K"] * course(t)}), "K")


STEADY = jp.Map(lambda x, p, t: dict(x))
TURNOVER = jp.Gillespie(jp.Network("0 -> N @ r * K\nN -> 0 @ r * N"))
CURVE, WANDERING, LEVEL = counted(growth(0), 20), counted(growth(0.2), 20), counted(STEADY, "K")
PATCHY = counted(STEADY, "K", lambda n, p: dist.ZeroInflatedPoisson(0.3, n))
ARRIVALS, CENSUS = counted(TURNOVER, 3), counted(TURNOVER, 3, lambda n, p: n)
COHORT = counted(jp.Gillespie(jp.Network("N -> 0 @ r / K * N")), 50, lambda n, p: n)
CASES = counted(jp.Gillespie(jp.Network("0 -> N @ K")), 0, reset={"N": "count"})
CYCLING = following(lambda t: 1 + 0.3 * jnp.sin(2 * np.pi * t / 8))
DECLINING = following(lambda t: 0.98**t)

NUTS = functools.partial(jp.nuts, n_chains=2, n_draws=800)
IF2 = functools.partial(jp.if2, n_starts=2, n_iterations=20, n_particles=300)


class Case(NamedTuple):
    simulated: jp.Model
    fitted: jp.Model
    method: functools.partial
    capacity: float  # the prior median of K
    n_series: int = 15  # in each layout


TABLE = {
    "Right: a growth curve": Case(CURVE, CURVE, NUTS, 100, 8),
    "Right: rare counts, mean 0.5": Case(LEVEL, LEVEL, NUTS, 0.5),
    "Right: zero-inflated counts": Case(PATCHY, PATCHY, NUTS, 10),
    "Right: immigration and death, mean 3": Case(ARRIVALS, ARRIVALS, NUTS, 3, 8),
    "Right: the same, counted exactly": Case(CENSUS, CENSUS, NUTS, 3, 8),
    "Right: a dying cohort, counted exactly": Case(COHORT, COHORT, NUTS, 20, 8),
    "Right: new cases, by `reset`": Case(CASES, CASES, NUTS, 5, 8),
    "Right: growth with process noise": Case(WANDERING, WANDERING, IF2, 100),
    "Wrong: that noise left out": Case(WANDERING, CURVE, NUTS, 100, 8),
    "Wrong: a 30% cycle of period 8, mean 30": Case(CYCLING, LEVEL, NUTS, 30),
    "Wrong: a decline of 2% a step, from 30": Case(DECLINING, LEVEL, NUTS, 30),
}


def _answer(seed: int, case: Case, layout: str) -> Suitability:
    """The verdict on one series, simulated at a draw from the priors."""
    keys, rng = jax.random.split(jax.random.key(seed), 3), np.random.default_rng(seed)
    centres = {"r": np.log(0.3), "K": np.log(case.capacity)}
    truth = {name: rng.lognormal(centres[name], PRIOR_SD) for name in case.simulated.parameters}
    kept = LAYOUTS[layout](rng)
    # Simulated only where it is counted, so that a reset state tallies across each gap.
    clock = np.maximum.accumulate(TIMES * kept)
    counts = np.asarray(jp.simulate(keys[0], case.simulated, truth, clock).observations["count"])
    data = jp.Counts({"count": np.where(kept, counts.ravel(), np.nan)}, TIMES)
    priors = {name: dist.LogNormal(centres[name], PRIOR_SD) for name in case.fitted.parameters}
    fit = case.method(keys[1], case.fitted, priors, data, progress=False)
    return judge_model(keys[2], case.fitted, fit).answer


def _flagged(answers: list[Suitability]) -> str:
    misfits = answers.count(Suitability.MISFIT)
    return f"{misfits} of {misfits + answers.count(Suitability.NO_MISFIT)}"


def verdicts() -> Iterator[Row]:
    seeds, right = itertools.count(), collections.defaultdict(list)
    for label, case in TABLE.items():
        row = {"Model": label, "Method": f"`{case.method.func.__name__}`"}
        for layout in LAYOUTS:
            answers = [_answer(next(seeds), case, layout) for _ in range(case.n_series)]
            right[layout] += answers if case.fitted is case.simulated else []
            row[layout] = _flagged(answers)
        yield row
    yield {"Model": "All the right models", "Method": ""} | {
        layout: _flagged(answers) for layout, answers in right.items()
    }
