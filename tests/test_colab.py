"""The notebooks' first cell, in a real kernel that has the packages of Colab's GPU image."""

import json
import os
import subprocess
import sys
import zipfile

import pytest
from jupyter_client import KernelManager
from refresh import NOTEBOOKS, ROOT

# From googlecolab/backend-info, pip-freeze.gpu.txt, of 19 August 2026.
COLAB = ["numpy==2.1.3", "jax[cuda12]==0.7.2", "ipykernel", "matplotlib", "pandas"]
USE = """
import importlib.metadata, jax, jaxpop as jp, jax_plugins.xla_cuda12, scipy.stats
model = jp.Model(jp.Gillespie(jp.Network("0 -> N @ 50")), {"N": 0})
mean = jp.simulate(jax.random.key(0), model, {}, [1], 10_000).states["N"].mean()
versions = set(map(importlib.metadata.version, ["jaxlib", "jax-cuda12-plugin", "jax-cuda12-pjrt"]))
print(len(versions), round(float(mean)))
"""


def install_cell():
    (source,) = {"".join(json.loads(k.read_text())["cells"][2]["source"]) for k in NOTEBOOKS}
    return source


def printed_by(kernel, code):
    """What a cell prints, and whether it ran to its end."""
    client, texts = kernel.blocking_client(), []
    client.start_channels()
    try:
        client.wait_for_ready(timeout=60)
        reply = client.execute_interactive(
            code, timeout=1500, output_hook=lambda each: texts.append(each["content"].get("text"))
        )
    finally:
        client.stop_channels()
    return "".join(filter(None, texts)), reply["content"]["status"] == "ok"


def test_every_notebook_has_the_same_first_cell_which_leaves_an_installed_jaxpop_alone(monkeypatch):
    commands = []
    monkeypatch.setattr("subprocess.run", commands.append)
    exec(install_cell(), {})
    assert not commands


@pytest.mark.study
@pytest.mark.timeout(3000)
def test_the_first_cell_works_on_colabs_packages_and_keeps_the_gpu_plugin(tmp_path, monkeypatch):
    """It downloads 3 GB of CUDA libraries. JAXPOP_COLAB_PYTHON names Colab's Python, 3.13."""
    if not (base := os.environ.get("JAXPOP_COLAB_PYTHON")):
        pytest.skip("set JAXPOP_COLAB_PYTHON to a Python 3.13")
    monkeypatch.delenv("PYTHONPATH", raising=False)
    python, content = tmp_path / "colab" / "bin" / "python", tmp_path / "content"
    subprocess.run([base, "-m", "venv", tmp_path / "colab"], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *COLAB], check=True)
    content.mkdir()
    with zipfile.ZipFile(content / "jaxpop.zip", "w") as archive:
        for path in [*ROOT.glob("jaxpop/**/*.py*"), *ROOT.glob("*.md"), ROOT / "pyproject.toml"]:
            archive.write(path, "jaxpop" / path.relative_to(ROOT))
    monkeypatch.setattr(sys, "executable", str(python))  # which a kernel is started with
    kernel = KernelManager()
    kernel.start_kernel(cwd=content)
    try:
        assert printed_by(kernel, "import numpy, pandas; print(numpy.__version__)")[0] == "2.1.3\n"
        printed, has_finished = printed_by(kernel, install_cell())
        assert "Restarting, since" in printed and "numpy" in printed and not has_finished
        kernel.provisioner.process.wait(60)  # it ends by itself, and Colab then starts another
        kernel.restart_kernel()
        assert printed_by(kernel, install_cell()) == ("", True)
        assert printed_by(kernel, USE)[0].splitlines()[-1] == "1 50"
    finally:
        kernel.shutdown_kernel(now=True)
