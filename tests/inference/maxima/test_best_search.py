import numpy as np
import numpyro.distributions as dist
import pytest

import jaxpop as jp
from jaxpop.inference.maxima.searches import RefineLeaders, Searches
from jaxpop.likelihoods.particle.likelihood import Particles
from jaxpop.priors.box import Box
from jaxpop.random.streams import Stream

WALK = jp.Model(
    jp.Map(lambda x, p, t: {"x": dist.Normal(x["x"] + p["drift"], 0.3)}),
    {"x": "start"},
    lambda x, p: {"count": dist.Normal(x["x"] + p["offset"], 1.0)},
)
ONE_FREE = {"drift": (-2, 2), "start": 0.0, "offset": 0.0}
THREE_FREE = {"drift": (-2, 2), "start": (-2, 2), "offset": (-2, 2)}
DATA = jp.Counts({"count": [0.4, 1.3, 1.9, 3.2]}, [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("box", "heights", "variances", "wanted_particles"),
    [
        # Each halving of the 128 particles doubles their variance, and the rounds that can be had.
        pytest.param(ONE_FREE, [0, -1, -1, -2], [2, 0.05, 0.02, 0.05], 32, id="leader misjudged"),
        pytest.param(ONE_FREE, [0, -50, -60, -70], [0.05, 9, 9, 9], 32, id="noisy far down"),
        pytest.param(ONE_FREE, [0, -1, -1, -2], [0.1, 3, 3, 3], 128, id="noisy at the top"),
        pytest.param(ONE_FREE, [0, -1, -1, -2], [0.1] * 4, 64, id="32 points, halved once"),
        pytest.param(THREE_FREE, [0, -1, -1, -2], [0.3] * 4, 32, id="64 points, halved twice"),
    ],
)
def test_the_refinements_particles_follow_the_noise_near_the_top(
    key, box, heights, variances, wanted_particles
):
    starts = Box.build(Stream.from_key(key), WALK, box, DATA, 4)
    known = Searches(starts, Particles.build(WALK, DATA, 128), n_replicates=8)
    known = known.replace(values=np.array(heights, float), errors=np.sqrt(np.array(variances) / 8))
    assert RefineLeaders(budget=4 * 64 * 128)._particles(known, agreement=5) == wanted_particles
