import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, DATA
from oracles import assert_posterior
from scipy import stats

import jaxpop as jp
from jaxpop.likelihoods import choice
from jaxpop.likelihoods.interface import Details, Likelihood
from jaxpop.likelihoods.kind import LikelihoodKind

NETWORK = ARRIVALS.process.network
CENSUS = jp.Counts({"count": [5, 3, 9]}, [1, 2, 3])


def seen_exactly(x, p):
    return {"count": x["N"]}


def mapped(law):
    return jp.Model(jp.Map(lambda x, p, t: {"N": law(x["N"], p["a"])}), {"N": 4}, seen_exactly)


COHORT = ARRIVALS.replace(observe=seen_exactly)
CURVE = ARRIVALS.replace(process=jp.ODE(NETWORK))
CURVE_FROM_A_GUESS = CURVE.replace(initial={"N": dist.Poisson(4.0)})
SPRAYED = ARRIVALS.replace(
    process=jp.Gillespie(jp.Network(f"{NETWORK.text}\nwhen N > 9 then N = 1"))
)


@pytest.mark.parametrize(
    ("model", "name", "said"),
    [
        (ARRIVALS, "auto", "closure (approximate, a mass, differentiable)"),
        (ARRIVALS, "particles", "particles (unbiased, a mass, not differentiable)"),
        (COHORT, "closure", "closure (approximate, a density, differentiable)"),
        (COHORT, "joint", "joint (approximate, a density, differentiable)"),
        (COHORT, "particles", "particles (unbiased, a mass, not differentiable)"),
        (SPRAYED, "auto", "particles (unbiased, a mass, not differentiable)"),
        (CURVE, "auto", "noiseless (exact, a mass, differentiable)"),
        (CURVE, "closure", "noiseless (exact, a mass, differentiable)"),
        (CURVE, "particles", "particles (exact, a mass, differentiable)"),
        (CURVE_FROM_A_GUESS, "auto", "particles (unbiased, a mass, not differentiable)"),
        (jp.catalog.logistic(), "auto", "noiseless (exact, a density, differentiable)"),
        (jp.catalog.gompertz(), "particles", "particles (unbiased, a density, differentiable)"),
        (mapped(dist.Normal), "particles", "particles (unbiased, a density, differentiable)"),
        (mapped(dist.Normal), "auto", "direct (exact, a density, differentiable)"),
        (mapped(dist.NegativeBinomial2), "auto", "direct (exact, a mass, differentiable)"),
        (mapped(dist.NegativeBinomial2), "forward", "forward (exact, a mass, differentiable)"),
        (
            mapped(dist.NegativeBinomial2),
            "moments",
            "moments (approximate, a density, differentiable)",
        ),
        (
            mapped(dist.NegativeBinomial2),
            "particles",
            "particles (unbiased, a mass, not differentiable)",
        ),
    ],
)
def test_a_likelihood_says_what_it_is(model, name, said):
    assert repr(choice.choose_likelihood(model, CENSUS, name, may_simulate=True).kind) == said


def test_a_likelihood_that_does_not_suit_is_refused_with_the_remedy(key):
    priors = {"alpha": dist.LogNormal(), "mu": 1}
    for model, name, message in [
        (ARRIVALS, "noiseless", "needs a deterministic model"),
        (ARRIVALS, "particles", "Unknown likelihood 'particles'"),
        (SPRAYED, "auto", "cross a threshold.*pmmh"),
        (CURVE_FROM_A_GUESS, "auto", "random whole number.*pmmh"),
    ]:
        with pytest.raises(jp.JaxpopError, match=message):
            jp.nuts(key, model, priors, DATA, likelihood=name)


WALK = jp.Model(
    jp.Map(lambda x, p, t: {"N": dist.Normal(x["N"] + p["drift"], 2.0)}), {"N": 0}, seen_exactly
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Increments(Likelihood):
    """A whole new likelihood, as it would stand in a file of its own."""

    name = "increments"

    @classmethod
    def suits(cls, model, data):
        return model.process is WALK.process

    @property
    def kind(self):
        return LikelihoodKind(self.name, "exact", ("count",), differentiable=True)

    def details(self, stream, point):
        rises = jnp.diff(self.series.counts["count"], prepend=0)
        drift = jnp.reshape(point.params["drift"], (-1, 1))
        return Details(jax.scipy.stats.norm.logpdf(rises, drift, 2.0))


def test_a_new_likelihood_needs_no_change_to_any_method(key, monkeypatch, tmp_path):
    monkeypatch.setattr(choice, "LIKELIHOODS", [Increments, *choice.LIKELIHOODS])
    rises = np.random.default_rng(0).normal(1, 2, (5, 4))
    data, priors = (
        jp.Counts({"count": rises.cumsum(axis=1)}, [1, 2, 3, 4]),
        {"drift": dist.Normal()},
    )

    def exact(rises):
        precision = 1 + rises.size / 4
        return rises.sum() / 4 / precision, precision**-0.5

    assert "Exact: the increments likelihood" in repr(jp.plan(WALK, priors, data))
    for method in jp.fit, jp.nuts, jp.metropolis:
        fit = method(key, WALK, priors, data)
        assert_posterior(fit, *exact(rises))
        assert fit.likelihood.name == "increments"
    assert jp.log_density(WALK, priors, data).likelihood == fit.likelihood

    fit.save(tmp_path / "fit.nc")
    found = jp.loo(key, {"walk": (WALK, jp.load(tmp_path / "fit.nc"))}).attrs["units"]["walk"]
    for unit, elpd in enumerate(found["elpd"]):
        mean, sd = exact(np.delete(rises, unit, axis=0))
        law = stats.multivariate_normal([mean] * 4, 4 * np.eye(4) + sd**2)
        assert elpd == pytest.approx(law.logpdf(rises[unit]), abs=0.1)
