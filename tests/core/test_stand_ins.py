"""Machines that the tests do not run on: one with only a GPU, a small GPU, and a container."""

from types import SimpleNamespace

import jax
import numpyro.distributions as dist
import pytest

import jaxpop as jp
from jaxpop.core import devices, memory

DECAY = jp.Model(
    jp.ODE(jp.Network("N -> 0 @ mu * N")), {"N": 100}, lambda x, p: {"y": dist.Poisson(x["N"])}
)


def test_nothing_needs_a_cpu_back_end(monkeypatch):
    def local_devices(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    jax.devices()  # JAX has started, so the number of its devices stays as it is
    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert jp.use_all_cores() == 0
    with devices.sequential_float64(1):
        assert devices.float_type() == "float64" and devices.platform() == "gpu"


def test_a_result_must_fit_on_the_gpu(key, monkeypatch):
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 10**9})
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    with pytest.raises(jp.JaxpopError, match=r"over half of the GPU's 1\.0 GB"):
        jp.simulate(key, DECAY, {"mu": 1}, range(1, 101), 10**6)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "1000000000"}),
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": "1000000000"}),
        ("5:cpu:/\n4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "1000000000"}),
    ],
)
def test_a_result_must_fit_in_the_container(key, monkeypatch, tmp_path, membership, files):
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    with pytest.raises(jp.JaxpopError, match=r"over half of this container's 1\.0 GB"):
        jp.simulate(key, DECAY, {"mu": 1}, range(1, 101), 10**6)
