import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import jaxpop as jp
from jaxpop.priors.box import Box
from jaxpop.random.streams import Stream

GROWTH = jp.Model(
    jp.Map(lambda x, p, t: {"N": x["N"] * jnp.exp(p["r"])}),
    {"N": "n0"},
    lambda x, p: {"count": dist.Poisson(x["N"])},
)
STARTS, TIMES = np.array([5.0, 12, 30, 60]), np.arange(1, 9)
Y = np.random.default_rng(8).poisson(STARTS[:, None] * np.exp(0.2 * TIMES))
CAGES = jp.Counts({"count": Y}, TIMES)


def read(key, entry, n_starts, data=CAGES):
    return Box.build(Stream.from_key(key), GROWTH, {"r": (0.1, 1), "n0": entry}, data, n_starts)


def test_an_array_is_read_by_unit_or_by_search_and_never_by_a_silent_guess(key):
    labelled = jp.Counts({"count": Y}, TIMES, {"stocked": STARTS})
    for entry, n_starts, data, expected in [
        (STARTS[None], 4, CAGES, [STARTS] * 4),
        (STARTS[:, None], 4, CAGES, STARTS),
        (STARTS, 3, CAGES, [STARTS] * 3),
        (STARTS[:3], 3, CAGES, STARTS[:3]),
        (STARTS, 4, labelled, [STARTS] * 4),
    ]:
        box = read(key, entry, n_starts, data)
        np.testing.assert_array_equal(box.fixed["n0"], np.array(expected, "f"), strict=True)
    for entry, words in [
        (STARTS, r"as many units as searches.*\(1, 4\).*\(4, 1\)"),
        (STARTS[:3], r"\(1, 4\).*\(4, 1\)"),
        (jp.Effects("1"), "jp.nuts"),
    ]:
        with pytest.raises(jp.JaxpopError, match=words):
            read(key, entry, 4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jp.gradient_ascent, jp.if2])
@pytest.mark.sweep(1)
def test_known_starts_by_unit_give_the_poisson_regression(key, method, tmp_path):
    exact = optimize.minimize_scalar(
        lambda r: -stats.poisson.logpmf(Y, STARTS[:, None] * np.exp(r * TIMES)).sum(), bounds=(0, 1)
    )
    best = method(key, GROWTH, {"r": (0.05, 0.5), "n0": STARTS[None]}, CAGES, n_starts=4)
    best.save(tmp_path / "best.nc")
    best = jp.load(tmp_path / "best.nc")
    assert best.log_likelihood == pytest.approx(-exact.fun, abs=0.01)
    assert best.summary()["log_likelihood"][0] == best.log_likelihood
    assert best.params["r"] == pytest.approx(exact.x, abs=5e-4)  # a seventh of its standard error
    assert "n0 = 5, 12, 30, 60 by unit" in repr(best)
    table = jp.likelihood_slice(key, GROWTH, best.params, CAGES, {"r": [exact.x]}, 1)
    assert table["log_likelihood"][0] == pytest.approx(-exact.fun, abs=0.01)
