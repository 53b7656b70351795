import json

import jax.numpy as jnp
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, DATA, PRIORS
from numpyro.distributions import constraints, transforms

import jaxpop as jp
from jaxpop.priors.describe import describe


def halves(share=0.5):
    return dist.Categorical(jnp.array([share, 1 - share]))


def mixture(mean):
    return dist.MixtureSameFamily(halves(), dist.Gamma(4.0, 4 / jnp.array([mean, 2 * mean])))


def passed_through(transform):
    return dist.TransformedDistribution(dist.Exponential(), transform)


class Stretched(dist.Exponential):
    def __init__(self, stretch):
        self.stretch = stretch
        super().__init__()


VARIED = {
    "components": mixture,
    "weights": lambda c: dist.MixtureGeneral(halves(c), [dist.Normal(), dist.Cauchy()]),
    "one component": lambda c: dist.MixtureGeneral(halves(), [dist.Normal(), dist.Cauchy(c)]),
    "power": lambda c: passed_through(transforms.PowerTransform(c)),
    "composed": lambda c: passed_through(
        transforms.ComposeTransform([transforms.PowerTransform(c)])
    ),
    "inverse": lambda c: passed_through(transforms.AffineTransform(0.0, c).inv),
    "mask": lambda c: dist.Normal().mask(c > 0.5),
    "flat": lambda c: dist.ImproperUniform(constraints.greater_than(c), (), ()),
    "flat vector": lambda c: dist.ImproperUniform(constraints.greater_than(c), (), (2,)),
    "power law": lambda c: dist.LowerTruncatedPowerLaw(-1 - c, 1.0),
    "truncated": lambda c: dist.TruncatedGamma(c, 1.0, high=2.0),
    "censored": lambda c: dist.LeftCensoredDistribution(dist.Normal(c), False),
    "hurdle": lambda c: dist.HurdleDistribution(dist.Gamma(c), gate=0.5),
    "a user's class": Stretched,
    "in Effects": lambda c: jp.Effects(baseline=mixture(c)),
}


@pytest.mark.parametrize("name", VARIED)
def test_descriptions_agree_only_if_the_priors_do(name):
    first, again, other = (json.dumps(describe(VARIED[name](c))) for c in (0.25, 0.25, 0.75))
    assert first == again != other


def test_a_description_does_not_change_with_use():
    law = dist.MixtureGeneral(halves(), [passed_through(transforms.PowerTransform(2.0))] * 2)
    before = describe(law)
    law.log_prob(1.0)
    assert describe(law) == before


def test_plain_priors_are_described_as_saved_fits_have_them():
    assert describe(dist.LogNormal(1.0, 2.0)) == {"LogNormal": {"loc": 1.0, "scale": 2.0}}
    assert describe(dist.Pareto(1.0, 2.0)) == {"Pareto": {"scale": 1.0, "alpha": 2.0}}
    assert describe(passed_through(transforms.AffineTransform(1.0, 2.0))) == {
        "TransformedDistribution": {
            "transforms": [{"AffineTransform": {"loc": 1.0, "scale": 2.0}}],
            "base_dist": {"Exponential": {"rate": 1.0}},
        }
    }


@pytest.mark.filterwarnings("ignore::jaxpop.JaxpopWarning")  # so short a fit is unreliable
@pytest.mark.study
def test_a_checkpoint_of_another_mixture_is_refused(key, tmp_path):
    def fit(mean):
        priors = PRIORS | {"alpha": mixture(mean)}
        jp.smc2(key, ARRIVALS, priors, DATA, n_draws=64, n_runs=2, checkpoint=tmp_path / "mix.npz")

    fit(5.0)
    with pytest.raises(jp.JaxpopError, match="priors"):
        fit(7.0)
