"""The finding, against fits whose draws are known, so that its every figure has a closed form."""

import re

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxpop as jp
from jaxpop.checks.learning import little_learnt
from jaxpop.data.naming import Naming
from jaxpop.modelfile.read import model_of_text
from jaxpop.priors.describe import describe
from jaxpop.priors.recorded import distribution_of
from jaxpop.report.meanings import meanings_of

UNITS = {"Water": ["dry", "wet"] * 2, "Net": ["a", "a", "b", "b"], "Dose": [0.5, 0.5, 0.5, 2.5]}
DATA = jp.Counts({"count": np.full((4, 3), 5)}, [0, 1, 2], UNITS)
ARRIVING = jp.Model(
    jp.Gillespie(jp.Network("0 -> N @ a")),
    {"N": 0},
    lambda x, p: {"count": dist.Poisson(p["q"] * x["N"])},
)


def fit_of(priors, **terms):
    """Each term's draws are Normal, with the given mean and sd."""
    rng, draws, units = np.random.default_rng(0), {}, {}
    for name, own in terms.items():
        table = np.stack([rng.normal(*law, (4, 1000)) for law in own.values()], axis=-1)
        draws[name] = table if "Intercept" in own else table[..., 0]
        units |= {name: np.exp(table[..., :1]).repeat(4, -1)} if "Intercept" in own else {}
    names = {name: list(own) for name, own in terms.items() if "Intercept" in own}
    return jp.Fit("fit", DATA, describe(priors), {}, [0], draws, names, units)


@pytest.mark.slow
def test_treatments_differ_by_what_their_rates_imply(key):
    """With arrivals alone, the peak and the load are both in proportion to the rate."""
    priors = {"a": jp.Effects("Water + Net + Dose", link="log"), "q": jp.Effects("Net", link="log")}
    a = {
        "Intercept": (4, 0.1),
        "Water[wet]": (0.4, 0.1),
        "Net[b]": (0.02, 0.1),
        "Dose": (-0.2, 0.02),
    }
    found = jp.finding(
        key, ARRIVING, fit_of(priors, a=a, q={"Intercept": (0, 0.1), "Net[b]": (1, 0.1)})
    )
    table = found.comparisons.set_index(["column", "measure", "of"])
    for subject in ("peak", "N"), ("load", "N"), ("parameter", "a"):
        for column, (mean, sd) in {
            "Water": (0.4, 0.1),
            "Net": (0.02, 0.1),
            "Dose": (-0.4, 0.04),
        }.items():
            row = table.loc[column, *subject]
            logs = np.log1p(row[["percent_low", "percent", "percent_high"]].to_numpy(float) / 100)
            # Of 400 draws, an outer quantile has an error of 0.13 sd.
            np.testing.assert_allclose(logs, mean + 1.96 * sd * np.array([-1, 0, 1]), atol=0.5 * sd)
    assert table.loc["Net", "peak", "N"]["chance_higher"] == pytest.approx(0.58, abs=0.1)
    assert found.headline == (
        "Each of Water and Dose clearly changes the peak and load. Net clearly changes q (in the "
        "counting), but not clearly the peak or load."
    )
    assert "not clear" in found.details[2] and found.details[4].startswith("Dose 2.5 against 0.5")


@pytest.mark.slow
def test_without_treatments_it_gives_the_course_and_each_parameter(key):
    fit = fit_of(
        {"a": dist.Normal(50, 0.1), "q": dist.Normal(0, 5)}, a={"": (50, 0.1)}, q={"": (1, 0.1)}
    )
    found = jp.finding(key, ARRIVING, fit)
    peak = re.match(r"N peaks at (\d+) \((\d+) to (\d+)\) at the last count", found.headline)
    # Of 3,200 paths an outer quantile has an error of 0.5, and the figures are rounded.
    expected = stats.poisson.ppf([0.5, 0.025, 0.975], 100)
    assert list(map(float, peak.groups())) == pytest.approx(expected, abs=2)
    assert found.details[0].startswith("a (in the rate of 0 -> N): 50 individuals per unit of time")
    assert found.little_learnt == [("a", "")] and "said little about a," in found.notes[0]


def test_a_posterior_that_moved_or_narrowed_has_learnt_something():
    prior = jp.Effects("Water + Net", link="log", baseline=dist.LogNormal(1, 2))
    terms = {"Intercept": (1, 1.9), "Water[wet]": (2, 0.95), "Net[b]": (0.1, 0.95)}
    fit = fit_of(
        {"a": prior, "q": dist.Normal(0, 1), "angle": dist.VonMises(0.0, 1.0)},
        a=terms,
        q={"": (0, 0.3)},
        angle={"": (0, 0.1)},
    )
    assert little_learnt(fit) == [("a", "Intercept"), ("a", "Net[b]")]


def test_only_the_very_prior_is_made_again_from_its_record():
    for law in dist.Gamma(2.0, 3.0), dist.TruncatedNormal(1.0, 2.0, low=0.0), dist.Beta(1.0, 4.0):
        assert distribution_of(describe(law)).log_prob(0.5) == law.log_prob(0.5)
    for record in {"eval": {}}, {"util": {}}, {"Normal": {"loc": 0.0, "tails": 3}}, 2.0:
        assert distribution_of(record) is None


@pytest.mark.parametrize(
    ("body", "units"),
    [
        (
            'reactions = """N -> 2 N @ r * N * (1 - N / K) * (t > tau)\n0 -> N @ a\n'
            'N -> 0 @ m * N * (N - 1)"""',
            {"r": "per week", "K": "individuals", "tau": "weeks", "a": "individuals per week",
             "m": "per individual per week"},
        ),
        # The 763 may be anything, so it would be a guess to give b a unit.
        ('reactions = "N -> 0 @ b * N^2 / 763\\nN -> 0 @ a * N"', {"b": "", "a": "per week"}),
        ('reactions = "N -> 0 @ r * N * exp(-N)"', {"r": ""}),
        ('step.N = "N * exp(r - N / K + Normal(0, s))"',
         {"r": "no unit", "K": "units of N", "s": "no unit"}),
    ],
)  # fmt: skip
def test_units_are_worked_out_only_where_the_formulas_settle_them(body, units):
    priors = "\n".join(f"priors.{name} = 1" for name in units)
    model, _ = model_of_text(f"{body}\ninitial.N = 1\n{priors}", "m.toml")
    meanings = meanings_of(model, Naming(time_unit="weeks"))
    assert {name: meanings[name].unit for name in units} == units


def test_the_same_key_gives_the_same_finding():
    fit = fit_of(
        {"a": jp.Effects("Water", link="log"), "q": 1.0},
        a={"Intercept": (2, 0.1), "Water[wet]": (0, 0.1)},
    )
    first, second = (repr(jp.finding(jax.random.key(1), ARRIVING, fit)) for _ in range(2))
    assert first == second and first.startswith("Water makes no clear difference.")


def test_a_state_that_can_be_negative_gets_plain_differences(key):
    model, _ = model_of_text('step.X = "m"\ninitial.X = "m"\nobserve.count = "X"\npriors.m = 1', "")
    prior = jp.Effects("Water", baseline=dist.Normal(0, 9))
    fit = fit_of({"m": prior}, m={"Intercept": (-3, 1e-4), "Water[wet]": (2, 1e-4)})
    found = jp.finding(key, model, fit)
    assert "peak +2 (+2 to +2; over 99% sure), load +4 (" in found.details[0]
    assert "plain difference" in repr(found)
