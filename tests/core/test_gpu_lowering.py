import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxpop as jp
from jaxpop.core import devices
from jaxpop.inference.algorithms.gradient_kernel import _blank_rows, run_rows
from jaxpop.inference.algorithms.metropolis import Innovations
from jaxpop.inference.maxima import adam as gradient_ascent
from jaxpop.inference.maxima import iterated_filtering as if2
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.stages import gibbs, sis
from jaxpop.inference.stages.metropolis import Metropolis, advance
from jaxpop.inference.stages.smc2 import filter_draws
from jaxpop.likelihoods.gaussian.closure import Closure
from jaxpop.likelihoods.particle.cloud import ParticleFilter
from jaxpop.likelihoods.particle.likelihood import Particles
from jaxpop.likelihoods.particle.smoothing import _smooth
from jaxpop.random.streams import Stream


def kernels():
    """Each kernel as a function of a key, with small arguments."""
    network = jp.Network("0 -> N @ a * (t < 2)\nN -> 0 @ N\nwhen t >= 1 then N = N / 2")
    base = jp.Model(
        jp.Gillespie(network), {"N": 9}, lambda x, p: {"y": dist.NegativeBinomial2(x["N"], 3.0)}
    )
    mapped = base.replace(process=jp.Map(lambda x, p, t: {"N": dist.Gamma(x["N"], p["a"])}))
    coded = jp.Simulator(
        lambda key, x, p, t: {
            "N": jp.random.euler_multinomial(key, x["N"], p["a"] * np.ones(2), 1.0)[0]
        }
    )
    dense = jp.Gillespie(jp.Network("N -> 0 @ a * N\n" * 50))
    data = jp.Counts({"y": [[3, 4, 5]] * 2}, [1, 2, 3])
    p = {"a": 1.0}
    priors = {"a": dist.LogNormal()}
    processes = [
        base.process,
        dense,
        jp.TauLeap(network),
        jp.Langevin(network),
        jp.ODE(network),
        jp.MomentClosure(network),
        mapped.process,
        coded,
    ]
    for process in processes:
        model = base.replace(process=process)
        yield (
            type(process).__name__,
            lambda key, model=model: jp.simulate(key, model, p, [1.0, 2.0], 64),
        )
    for scheme in ("systematic", "stratified", "residual", "multinomial"):
        yield (
            scheme,
            lambda key, scheme=scheme: jp.particle_filter(
                key, base, p, data, 64, resampling=scheme, n_replicates=2
            ),
        )
    yield "guided", lambda key: jp.particle_filter(key, mapped, p, data, 64, proposal="guided")
    yield (
        "gaussian",
        lambda key: jax.grad(lambda a: jp.gaussian_filter(base, {"a": a}, data).log_likelihood)(
            jax.random.uniform(key)
        ),
    )

    smooth = Posterior.build(Closure.build(base, data), priors, data)
    noisy = Posterior.build(Particles.build(base, data, 8), priors, data)
    u, eye, stream = np.zeros((2, 1), np.float32), np.eye(1, dtype=np.float32), Stream.from_key
    unit = jax.tree.map(lambda table: jax.numpy.asarray(table[0]), noisy.likelihood.series)
    space = noisy.space
    climbers = {"u": u, "safe": u, "adam": {"count": np.zeros(2, np.int32), "mu": u, "nu": u}}
    yield "backward", lambda key: _smooth(key, ParticleFilter(mapped, 8), p, unit, 4)
    yield (
        "nuts",
        lambda key: run_rows(smooth.packed, _blank_rows(1)[0], eye, jax.random.uniform(key)),
    )
    many = Metropolis(n_chains=2, n_draws=50)._begin(noisy, u, stream(jax.random.key(0)))
    innovations = Innovations(np.ones((2, 3), bool), np.ones((2, 3, 1)), np.zeros((2, 3)))
    moves = many.chains, innovations, many.mixture.log_density, 50.0, np.ones(2, bool)
    yield "pmmh", lambda key: advance(noisy, stream(key), *moves)
    with_paths = noisy.replace(draws_paths=True)
    yield "smc2", lambda key: filter_draws(with_paths, stream(key), u, None, 0, np.array([3, 3]))
    yield "sis", lambda key: sis._runs(noisy, stream(key).split((2,)), 0.1, 0.1)
    yield (
        "if2",
        lambda key: if2.iterate(
            noisy.likelihood,
            space,
            stream(key),
            np.zeros((2, 1, 8), np.float32),
            {},
            u,
            u[:, 0] == 0,
        ),
    )
    yield (
        "ascent",
        lambda key: gradient_ascent.climb(
            Particles.build(mapped, data, 8, "bootstrap"),
            space,
            stream(key),
            climbers,
            {},
            u[:, 0],
        ),
    )
    for name in ("closure", "particles"):
        target = jp.log_density(base, priors, data, likelihood=name)
        yield f"log_density by {name}", lambda key, target=target: target(u[0], key)
    plots = jp.Counts({"count": [9, 20, 30]}, [0, 1, 2])
    aphids = Posterior.build(
        Closure.build(jp.catalog.aphid(), plots), {"lam": dist.LogNormal(), "mu": 0.01}, plots
    )
    chains = {"u": u, "hidden": np.ones((2, 3, 1), np.float32)}
    yield (
        "gibbs",
        lambda key: gibbs._advance_compiled(aphids, stream(key), chains, eye, 2, bridge=True),
    )


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda_in_float32_with_no_host_callback(key, monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    jax.clear_caches()
    for name, kernel in kernels():
        export = jax.export.export(
            jax.jit(lambda key, kernel=kernel: jax.tree.leaves(kernel(key))), platforms=["cuda"]
        )
        text = export(key).mlir_module()
        operations = "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))
        assert "callback" not in operations and "f64>" not in operations, name
        assert all("HIGHEST" in line for line in matrix_products(text)), name


def matrix_products(text):
    return [line for line in text.splitlines() if "stablehlo.dot_general" in line]


def test_a_models_own_matrix_products_keep_full_precision_on_a_gpu(key):
    def step(x, p, t):
        return {"n": dist.Normal(p["a"] * np.array([[0, 2.0], [0.5, 0]]) @ x["n"], 1.0)}

    model = jp.Model(jp.Map(step), {"n": np.ones(2)}, lambda x, p: {"y": dist.Normal(x["n"][0])})
    data = jp.Counts({"y": [2, 1]}, [1, 2])
    score = jax.grad(lambda a: jp.particle_filter(key, model, {"a": a}, data, 8).log_likelihood)
    text = jax.export.export(jax.jit(score), platforms=["cuda"])(1.0).mlir_module()
    assert matrix_products(text) and all("HIGHEST" in line for line in matrix_products(text))
