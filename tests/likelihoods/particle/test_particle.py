import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, GOMPERTZ, RATES, counting_compilations, still
from oracles import (
    assert_mean,
    assert_near,
    gompertz_kalman,
    immigration_death_forward,
)
from scipy import stats
from scripts import output_of, python

import jaxpop as jp
from jaxpop.core import devices
from jaxpop.likelihoods.particle.resampling import SCHEMES

TIMES, COUNTS = [0, 0.4, 1.7, 2, 3.5], [5, 3, np.nan, 8, 6]


@pytest.mark.filterwarnings("ignore:The filter collapsed", "ignore:The log-likelihood is -inf")
def test_eight_particles_are_unbiased_on_the_natural_scale(key):
    data = jp.Counts({"count": COUNTS}, TIMES)
    run = jp.particle_filter(key, ARRIVALS, RATES, data, 8, n_replicates=20_000)
    exact = immigration_death_forward(TIMES, COUNTS, 3, 0.5, 4, stats.poisson.pmf)
    assert_mean(np.exp(np.sum(run.contributions, axis=1) - exact), 1)


@pytest.mark.filterwarnings("ignore:The filter collapsed")
@pytest.mark.parametrize(
    ("scheme", "threshold"),
    [pytest.param(scheme, None, marks=pytest.mark.slow) for scheme in SCHEMES[1:]]
    + [("systematic", 0.6)],
)
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_so_are_they_under_each_other_way_of_resampling(key, scheme, threshold):
    y = np.array([1.2, 1.3, np.nan, 0.9, 1.0])
    run = jp.particle_filter(
        key, jp.catalog.gompertz(), GOMPERTZ, jp.Counts({"count": y}, np.arange(1, 6)), 8,
        resampling=scheme, threshold=threshold, n_replicates=20_000, summaries=False,
    )  # fmt: skip
    exact = gompertz_kalman(y, 0.2, 0.15, 0.1)[0]
    assert_mean(np.exp(np.sum(run.contributions, axis=1) - exact), 1)


# Each variable's distribution, and the mass or density of a count y of n individuals.
OBSERVATIONS = {
    "exact": (lambda n: n, lambda y, n: y == n),
    "binomial": (lambda n: dist.Binomial(2 * n, 0.6), lambda y, n: stats.binom.pmf(y, 2 * n, 0.6)),
    "negative-binomial": (
        lambda n: dist.NegativeBinomial2(n, 3.0),
        lambda y, n: stats.nbinom.pmf(y, 3, 3 / (3 + n)),
    ),
    "normal": (lambda n: dist.Normal(n, 1.5), lambda y, n: stats.norm.pdf(y, n, 1.5)),
    "lognormal": (
        lambda n: dist.LogNormal(jnp.log(n), 0.3),
        lambda y, n: (n > 0) * stats.lognorm.pdf(y, 0.3, scale=np.fmax(n, 1)),
    ),
}
# One model sees them all, and each case leaves the others missing, so they share one kernel.
SEEN_EVERY_WAY = ARRIVALS.replace(
    observe=lambda x, p: {name: law(x["N"]) for name, (law, _) in OBSERVATIONS.items()}
)


@pytest.mark.parametrize("name", OBSERVATIONS)
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_observation_models(key, name):
    counts = [4, *COUNTS[1:]]
    data = jp.Counts(dict.fromkeys(OBSERVATIONS, [np.nan] * 5) | {name: counts}, TIMES)
    run = jp.particle_filter(key, SEEN_EVERY_WAY, RATES, data, 2000, n_replicates=20)
    assert_near(run, immigration_death_forward(TIMES, counts, 3, 0.5, 4, OBSERVATIONS[name][1]))


@pytest.mark.slow
def test_batches_of_parameters_over_ragged_units_with_two_variables(key):
    model = ARRIVALS.replace(observe=lambda x, p: dict.fromkeys("ab", dist.Poisson(x["N"])))
    data = jp.Counts({"a": [[5, np.nan, 2], [7]], "b": [[4, 6, np.nan], [9]]}, [[1, 2, 2.5], [3]])
    alphas = np.array([[2.0, 3.0], [4.0, 5.0]])
    run = jp.particle_filter(key, model, {"alpha": alphas, "mu": 0.5}, data, 1000, n_replicates=20)
    assert run.ess.shape == run.mean["N"].shape == (2, 20, 2, 3)
    for row, (first, second) in enumerate(alphas):
        exact = immigration_death_forward(
            [1, 1, 2, 2.5], [5, 4, 6, 2], first, 0.5, 4, stats.poisson.pmf
        )
        exact += immigration_death_forward([3, 3], [7, 9], second, 0.5, 4, stats.poisson.pmf)
        assert abs(run.log_likelihood[row] - exact) < 4 * run.standard_error[row] < 0.1


@pytest.mark.slow
def test_incidence_resets_at_each_count(key):
    model = jp.Model(
        jp.Gillespie(jp.Network("0 -> new @ 4")),
        {"new": 0},
        lambda x, p: {"y": x["new"]},
        reset=["new"],
    )
    run = jp.particle_filter(
        key, model, {}, jp.Counts({"y": [3, 9, 1]}, [1, 3, 3.5]), 2000, n_replicates=20
    )
    assert_near(run, stats.poisson.logpmf([3, 9, 1], [4, 8, 2]).sum())


@pytest.mark.slow
def test_the_particle_gradient_matches_kalmans(key, gompertz_data):
    y, data = gompertz_data

    def estimate(point, key):
        params = dict(zip(("r", "sigma", "tau"), point, strict=True)) | {"K": 1.0}
        return jp.particle_filter(key, jp.catalog.gompertz(), params, data, 4000).log_likelihood

    point, gradient = np.array([0.3, 0.12, 0.13]), jax.jit(jax.grad(estimate))
    exact = [
        (gompertz_kalman(y, *(point + h))[0] - gompertz_kalman(y, *(point - h))[0]) / 2e-5
        for h in 1e-5 * np.eye(3)
    ]
    assert_mean([gradient(point, own) for own in jax.random.split(key, 60)], exact)


@pytest.mark.slow
def test_failures_are_told_apart_and_named(key):
    data = jp.Counts({"count": [[4, 3], [4, 77]]}, [0, 2], {"plot": ["a", "b"]})
    with pytest.warns(jp.JaxpopWarning, match=r"-inf.*time 2 in plot=b \(count = 77\)"):
        exact = ARRIVALS.replace(observe=lambda x, p: {"count": x["N"]})
        run = jp.particle_filter(key, exact, RATES, data, proposal="bootstrap")
        assert run.log_likelihood == -np.inf
    with pytest.warns(jp.JaxpopWarning, match="is NaN.*time 0 in plot=a.*own functions"):
        broken = ARRIVALS.replace(observe=lambda x, p: {"count": dist.Normal(x["N"], -p["mu"])})
        assert np.isnan(jp.particle_filter(key, broken, RATES, data).log_likelihood)
    with pytest.warns(jp.JaxpopWarning, match="ran out of event budget"):
        tight = ARRIVALS.replace(process=jp.Gillespie(ARRIVALS.process.network, max_events=14))
        assert 0 < jp.particle_filter(key, tight, RATES, data.select([0])).cut_paths[1] < 1000
    with pytest.raises(jp.JaxpopError, match="2.5 at time 1.*not a whole number"):
        jp.particle_filter(key, ARRIVALS, RATES, jp.Counts({"count": [2.5]}, [1]))


@pytest.mark.slow
def test_new_values_and_keys_never_recompile(key):
    model = jp.catalog.gompertz().replace(
        observe=lambda x, p: {"count": dist.Normal(x["N"], p["tau"])}
    )
    jp.particle_filter(key, model, GOMPERTZ, jp.Counts({"count": [1.1, np.nan, 0.9]}, [1, 2, 3]))
    with counting_compilations() as compilations:
        jp.particle_filter(
            jax.random.key(5),
            model,
            {"K": 1, "tau": np.float64(0.4), "sigma": 0.1, "r": 2},
            jp.Counts({"count": [0.8, 1, np.nan]}, [1, 2, 4]),
        )
    assert not compilations


@pytest.mark.study
def test_a_million_particles_keep_no_history():
    script = """
import resource, jax, jaxpop as jp
data, point = jp.Counts({"count": [1.1] * 300}, range(1, 301)), dict(r=0.1, sigma=0.1, tau=0.1, K=1)
jp.particle_filter(jax.random.key(0), jp.catalog.gompertz(), point, data, 10**6, summaries=False)
print([line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line][0])
"""
    if not devices.os.path.exists("/proc/self/status"):
        pytest.skip("reads peak memory from /proc")
    assert int(output_of(python(script))) < 10**6


@pytest.mark.slow
def test_as_many_values_as_units_are_refused_with_both_shapes(key):
    data, values = jp.Counts({"y": [[1.0], [5.0]]}, [0]), np.array([1.0, 5.0])

    def score(theta):
        return jp.particle_filter(key, still(1.0), {"theta": theta}, data, 1).log_likelihood

    with pytest.raises(jp.JaxpopError, match=r"shape \(1, 2\).*\(2, 1\)"):
        score(values)
    np.testing.assert_allclose(score(values[:, None]), -np.log(2 * np.pi) - 8, rtol=1e-6)
    assert score(values[None]) == pytest.approx(-np.log(2 * np.pi))
