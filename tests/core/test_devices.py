import functools
import json
import socket

import numpy as np
import pytest
from scripts import output_of, python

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


@functools.cache
def on_one_device():
    return result_of(python(SCRIPT, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout", [2, *(pytest.param(k, marks=pytest.mark.study) for k in (8, "two hosts"))]
)
def test_results_do_not_depend_on_the_devices(layout):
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
                n_devices == (2 if layout == "two hosts" else layout)
                and paths == on_one_device()[1]
            )
            np.testing.assert_allclose(figures, on_one_device()[2], rtol=1e-5)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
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
