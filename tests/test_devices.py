import json
import socket

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import output_of, python

import jaxpop as jp
from jaxpop.base import devices
from jaxpop.filters.cloud import Filter
from jaxpop.filters.smoothing import _smooth
from jaxpop.inference import adaptive_chains, ascent, gibbs, if2, nuts, sis, smc2_stage
from jaxpop.inference.particle_posterior import ParticlePosterior
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.proposals import Mover
from jaxpop.random.streams import Stream

SCRIPT = """
import hashlib, json, sys, warnings, jax, numpy as np, numpyro.distributions as dist
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if sys.argv[2:]:
    jax.distributed.initialize(sys.argv[2], 2, int(sys.argv[3]),
                               cluster_detection_method="deactivate",
                               coordinator_bind_address=sys.argv[2])
import jaxpop as jp
warnings.simplefilter("ignore")
key, network = jax.random.key(0), jp.Network("0 -> N @ alpha\\nN -> 0 @ 0.5 * N")
model = jp.Model(jp.Gillespie(network), {"N": dist.Poisson(9)},
                 lambda x, p: {"y": dist.Poisson(x["N"])})
data, paths = jp.Counts({"y": [9, 12, 7]}, [1, 2, 3]), []
for each in model, model.replace(process=jp.TauLeap(network, 0.1)):
    states = jp.simulate(key, each, {"alpha": 5}, [1, 9], 1237).states["N"]
    paths.append(hashlib.sha256(np.asarray(states).tobytes()).hexdigest())
priors = {"alpha": dist.Gamma(2.0, 0.4)}
fit = jp.smc2(key, model, priors, data, n_draws=13, n_runs=3, n_particles=64)
run = jp.particle_filter(key, model, {"alpha": 5}, data, 1237)
figures = [run.log_likelihood, fit.log_evidence, fit.draws["alpha"].mean()]
print(json.dumps([jax.device_count(), paths, list(map(float, figures))]))
"""


def result_of(process):
    return json.loads(output_of(process).splitlines()[-1])


@pytest.fixture(scope="module")
def on_one_device():
    return result_of(python(SCRIPT, 1))


@pytest.mark.parametrize(
    "layout", [2, *(pytest.param(each, marks=pytest.mark.slow) for each in (8, "two hosts"))]
)
def test_results_do_not_depend_on_the_devices(on_one_device, layout):
    if layout == "two hosts":
        if not socket.gethostbyname(socket.gethostname()).startswith("127."):
            pytest.skip(
                "JAX would join the processes by this machine's name, which is not loopback"
            )
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        processes = [python(SCRIPT, 1, address, rank, no_proxy="127.0.0.1") for rank in (0, 1)]
    else:
        processes = [python(SCRIPT, layout)]
    try:
        for n_devices, paths, figures in map(result_of, processes):
            assert (
                n_devices == (2 if layout == "two hosts" else layout) and paths == on_one_device[1]
            )
            np.testing.assert_allclose(figures, on_one_device[2], rtol=1e-5)
    finally:
        for process in processes:
            process.kill()


def test_importing_is_light_and_changes_no_setting():
    script = """
import sys, jaxpop
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
[getattr(jaxpop, name) for name in jaxpop.__all__]
print(all(jax.config.values[name] == value for name, value in before.items()))
"""
    assert output_of(python(script)).strip() == "True"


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

    smooth = Posterior.build(base, priors, data, "filter")
    noisy = ParticlePosterior.build(base, priors, data, 8, "auto")
    u, eye, stream = np.zeros((2, 1), np.float32), np.eye(1, dtype=np.float32), Stream.from_key
    unit = jax.tree.map(lambda table: jax.numpy.asarray(table[0]), noisy.series)
    space, series = noisy.space, noisy.series
    walkers = {"u": u, "lp": u[:, 0]}
    climbers = {"u": u, "safe": u, "adam": {"count": np.zeros(2, np.int32), "mu": u, "nu": u}}
    yield "backward", lambda key: _smooth(key, Filter(mapped, 8), p, unit, 4)
    yield "nuts", lambda key: nuts.advance_chains(smooth, stream(key), (u, u[:, 0], u), eye, 0.1)
    yield (
        "pmmh",
        lambda key: adaptive_chains.advance_walkers(
            noisy,
            stream(key),
            walkers,
            Mover.around(u[0], eye, 1, 0.5),
        ),
    )
    yield (
        "smc2",
        lambda key: smc2_stage.filter_draws(noisy, stream(key), u, None, 0, np.array([3, 3])),
    )
    yield "sis", lambda key: sis._runs(noisy, stream(key).split((2,)), 0.1, 0.1)
    yield (
        "if2",
        lambda key: if2.iterate(
            noisy.method, space, series, stream(key), np.zeros((2, 1, 8), np.float32), {}, u
        ),
    )
    yield (
        "ascent",
        lambda key: ascent.climb(
            Filter(mapped, 8, differentiable=True),
            space,
            series,
            1,
            stream(key),
            climbers,
            {},
            u[:, 0],
        ),
    )
    plots = jp.Counts({"count": [9, 20, 30]}, [0, 1, 2])
    aphids = Posterior.build(
        jp.catalog.aphid(), {"lam": dist.LogNormal(), "mu": 0.01}, plots, "filter"
    )
    chains = {"u": u, "hidden": np.ones((2, 3, 1), np.float32)}
    yield (
        "gibbs",
        lambda key: gibbs._advance_compiled(aphids, stream(key), chains, eye, 2, bridge=True),
    )


def test_every_kernel_lowers_for_cuda_in_float32_with_no_host_callback(key, monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    jax.clear_caches()
    for name, kernel in kernels():
        export = jax.export.export(
            jax.jit(lambda key, kernel=kernel: jax.tree.leaves(kernel(key))), platforms=["cuda"]
        )
        with jax.default_matmul_precision("highest"):
            text = export(key).mlir_module()
        operations = "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))
        assert "callback" not in operations and "f64>" not in operations, name
