import jax
import numpy as np
from scipy import special, stats

from jaxpop.distributions.normal_tail import log_ndtr
from jaxpop.random.logarithm import log1p_less_itself, positive_log


def grid(values, x64):
    rounded = np.asarray(values, np.float64 if x64 else np.float32)
    return rounded, rounded.astype(float), np.finfo(rounded.dtype).eps


def test_the_log_of_a_positive_number(x64):
    x, exact, eps = grid([*np.geomspace(1e-37, 1e38, 9999), *np.linspace(0.5, 2, 9999)], x64)
    np.testing.assert_allclose(positive_log(x), np.log(exact), rtol=8 * eps)


def test_log1p_less_itself_keeps_its_digits_near_zero(x64):
    x, exact, eps = grid([*-np.geomspace(1e-15, 0.9, 999), *np.geomspace(1e-15, 1e9, 999)], x64)
    series = -sum((-np.clip(exact, -0.3, 0.3)) ** k / k for k in range(40, 1, -1))
    expected = np.where(np.abs(exact) < 0.3, series, np.log1p(exact) - exact)
    np.testing.assert_allclose(log1p_less_itself(x), expected, rtol=64 * eps)


def test_the_normal_tail_and_its_slope(x64):
    z, exact, eps = grid([*-np.geomspace(1e-3, 1e6, 999), 0, *np.linspace(1e-3, 8, 999)], x64)
    # Above zero the result is near exp(-z**2 / 2), which magnifies the rounding of z**2.
    allowed = (3e-14 if x64 else 4e-6) * (1 + np.maximum(exact, 0) ** 2)
    assert (np.abs(log_ndtr(z) / special.log_ndtr(exact) - 1) < allowed).all()
    near = np.abs(exact) < 8
    slopes = np.exp(stats.norm.logpdf(exact) - special.log_ndtr(exact))[near]
    np.testing.assert_allclose(jax.vmap(jax.grad(log_ndtr))(z[near]), slopes, rtol=256 * eps)
    np.testing.assert_array_equal(log_ndtr(grid([-np.inf, np.inf], x64)[0]), [-np.inf, 0])
