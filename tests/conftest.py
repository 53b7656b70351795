import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest

matplotlib.use("Agg")
os.environ["JAXPOP_CACHE"] = "off"
# Workers inherit this. Their BLAS threads would otherwise spin on one another's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000)  # tracing makes many objects and little garbage

SHARED = Path(os.environ.get("JAXPOP_DATA") or Path(__file__).parents[2] / "shared" / "data")


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture(scope="session")
def shared():
    """Finds a file of other people's data, which this project does not ship."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"{name} is not shipped: set JAXPOP_DATA to a folder that holds it")
        return SHARED / name

    return find


@pytest.fixture
def published_data(shared, monkeypatch):
    shared("blowfly/blowfly.csv"), shared("cotton/aphids.RData")
    monkeypatch.setenv("JAXPOP_DATA", str(SHARED))


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def x64(request):
    with jax.enable_x64(request.param):
        yield request.param


@pytest.fixture(autouse=True, scope="module")
def forget_compiled_code():
    # Thousands of live executables would exhaust the process's memory mappings.
    yield
    jax.clear_caches()
