import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform, ExpTransform
from scipy import stats

import jaxpop as jp
from jaxpop.distributions.interface import is_discrete, mean_and_variance, moments_or_nan

HALVES = dist.Categorical(np.array([0.5, 0.5]))


@pytest.mark.slow
def test_moments_that_numpyro_lacks_or_rounds_away():
    cases = [
        (dist.FoldedDistribution(dist.Normal(-1.0, 2.0)), stats.foldnorm(0.5, scale=2).stats()),
        (dist.FoldedDistribution(dist.Normal(1e5, 2.0)), (1e5, 4)),
        (dist.Categorical(np.array([0.25, 0.5, 0.25])), (1, 0.5)),
        (dist.ZeroInflatedPoisson(0.0, 1e7), (1e7, 1e7)),
        (dist.LogNormal(0.0, 1e-4), stats.lognorm(1e-4).stats()),
        (dist.LeftCensoredDistribution(dist.Normal(3.0, 2.0), False), (3, 4)),
    ]
    found = jax.jit(lambda laws: list(map(moments_or_nan, laws)))([law for law, _ in cases])
    np.testing.assert_allclose(found, [exact for _, exact in cases], rtol=1e-5)


@pytest.mark.parametrize(
    "law",
    [dist.Cauchy(), dist.VonMises(0.0, 1.0), dist.FoldedDistribution(dist.StudentT(3.0))],
    ids=["Cauchy", "VonMises", "FoldedDistribution"],
)
def test_a_law_without_moments_gives_nan_or_is_refused_by_name(law):
    assert np.isnan(moments_or_nan(law)).all()
    with pytest.raises(jp.JaxpopError, match=f"{type(law).__name__}.*pmmh"):
        mean_and_variance(law)


def test_masses_and_densities_are_told_apart_through_wrappers():
    count, real = dist.Poisson(2.0), dist.Normal()
    masses = [
        count.mask(False).expand((2,)).to_event(),
        dist.TransformedDistribution(count, AffineTransform(1, 2)),
        dist.RightCensoredDistribution(count, True),
        dist.HurdlePoisson(0.2, 2.0),
        dist.Mixture(HALVES, dist.Poisson(jnp.ones(2))),
        3.0,
    ]
    densities = [
        dist.TransformedDistribution(real, ExpTransform()),
        dist.LeftCensoredDistribution(real, False),
        dist.Mixture(HALVES, [real, dist.Cauchy()]),
    ]
    mixed = [
        dist.HurdleGamma(0.2, 2.0),
        dist.LeftCensoredDistribution(real, True),
        dist.MixtureGeneral(HALVES, [dist.Delta(0.0), real], support=real.support),
    ]
    for laws, kind in (masses, True), (densities, False), (mixed, None):
        assert [is_discrete(law) for law in laws] == [kind] * len(laws)
