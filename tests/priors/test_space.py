import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxpop as jp
from jaxpop.priors.space import Space

PRODUCT = jp.Model(
    jp.Map(lambda x, p, t: {"N": p["r"] * p["area"]}),
    {"N": 1.0},
    lambda x, p: {"count": dist.Poisson(x["N"])},
)
THREE_UNITS = jp.Counts({"count": [[2], [7], [30]]}, [1])


@pytest.mark.parametrize("shape", [(3,), (1, 3)])
def test_a_known_value_for_each_unit(shape):
    areas = np.array([1.0, 4.0, 9.0])
    priors = {"r": dist.LogNormal(), "area": areas.reshape(shape)}
    found = jp.log_density(PRODUCT, priors, THREE_UNITS)(np.log([2.0]))
    exact = stats.poisson.logpmf([2, 7, 30], 2 * areas).sum() + stats.norm.logpdf(np.log(2))
    assert found == pytest.approx(exact, abs=1e-4)
    with pytest.raises(jp.JaxpopError, match="one for each of the 3 units"):
        jp.log_density(PRODUCT, priors | {"area": areas[:2]}, THREE_UNITS)


def test_a_single_number_is_checked_before_a_long_array_whatever_their_names():
    step = jp.Map(lambda x, p, t: {"N": p["a"].sum() * p["z"]})
    model = PRODUCT.replace(process=step, shapes={"a": (200,)})
    priors = {"a": dist.LogNormal(np.zeros(200), 1), "z": dist.LogNormal()}
    space = Space.build(model, priors, THREE_UNITS)
    assert space.labels[space.foremost_first[0]] == "z" == space.labels[-1]
