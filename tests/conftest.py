import collections
import gc
import os
import tempfile
import types
from pathlib import Path

import jax
import matplotlib
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, DATA, GOMPERTZ, PRIORS
from filelock import FileLock
from oracles import gompertz_kalman

import jaxpop as jp
from jaxpop.inference.recipes.fit import USUAL_TIME_LIMIT

matplotlib.use("Agg")
os.environ["JAXPOP_CACHE"] = "off"
# Workers inherit this. Their BLAS threads would otherwise spin on one another's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000)  # tracing makes many objects and little garbage

SHARED = Path(os.environ.get("JAXPOP_DATA") or Path(__file__).parents[2] / "shared" / "data")


def pytest_configure(config):
    """Have the workers, and the scripts that tests start, share each kernel that one has compiled.

    The folder lasts for one run, unless JAX_COMPILATION_CACHE_DIR names one to keep.
    """
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxpop-kernels-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Make studies of all but a few evenly spaced cases of each sweep. Every study is slow."""
    sweeps = collections.defaultdict(list)
    for item in items:
        if item.get_closest_marker("sweep") and not item.get_closest_marker("study"):
            sweeps[item.function].append(item)
    for cases in sweeps.values():
        (n_kept,) = cases[0].get_closest_marker("sweep").args
        kept = cases[:: -(-len(cases) // n_kept)]
        for item in (each for each in cases if each not in kept):
            item.add_marker("study")
    for item in items:
        if item.get_closest_marker("study"):
            item.add_marker("slow")


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def clock(monkeypatch):
    """Stands in for the clock of time limits. It moves only when its `seconds` are changed."""
    clock = types.SimpleNamespace(seconds=0.0)
    monkeypatch.setattr("jaxpop.core.deadline.now", lambda: clock.seconds)
    return clock


@pytest.fixture
def time_runs_out(clock, monkeypatch):
    """Call it with a method's owner and name, and a test of its arguments, to end the time then."""

    def arrange(owner, name, is_due=lambda *_: True):
        method = getattr(owner, name)

        def late(*arguments):
            if is_due(*arguments):
                clock.seconds = max(clock.seconds, 0.95 * USUAL_TIME_LIMIT)
            return method(*arguments)

        monkeypatch.setattr(owner, name, late)

    return arrange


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


@pytest.fixture(autouse=True)
def forget_compiled_code_between_folders(request, latest_folder):
    # Thousands of live executables would exhaust the process's memory mappings.
    if latest_folder != [request.path.parent]:
        jax.clear_caches()
        latest_folder[:] = [request.path.parent]


@pytest.fixture(scope="session")
def latest_folder():
    return []


@pytest.fixture(scope="session")
def saved_fit(tmp_path_factory, worker_id):
    """Gives a fit from its file. The first test of any worker that asks for it makes it."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder if worker_id == "master" else folder.parent

    def load(name, method, *arguments, **options):
        path = folder / f"{name} by {method.__name__}.nc"
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                method(jax.random.key(0), *arguments, **options).save(path)
        return jp.load(path)

    return load


@pytest.fixture(scope="session")
def arrivals_by(saved_fit):
    """Gives the one fit of ARRIVALS by each method, with its defaults."""
    return lambda method: saved_fit("arrivals", method, ARRIVALS, PRIORS, DATA)


@pytest.fixture(scope="session")
def arrivals_fit(arrivals_by):
    return arrivals_by(jp.smc2)


@pytest.fixture(scope="session")
def gompertz_data():
    y = np.array(
        jp.simulate(
            jax.random.key(1), jp.catalog.gompertz(), GOMPERTZ, np.arange(1, 31)
        ).observations["count"][0],
        float,
    )
    y[[6, 7]] = np.nan
    return y, jp.Counts({"count": y[~np.isnan(y)]}, np.arange(1, 31)[~np.isnan(y)])


@pytest.fixture(scope="session")
def gompertz(shared):
    data = jp.read_counts(shared("pomp/gompertz.csv"), "time", "Y")
    return data, lambda r, sigma, tau, K=1: gompertz_kalman(data.values["count"][0], r, sigma, tau)[
        0
    ]


@pytest.fixture(scope="session")
def six_plots(saved_fit):
    """The simulation study of Gillespie and Golightly (2010, section 4.1)."""
    units = {"Treatment": np.tile([1, 2, 3], 2), "Block": np.repeat([1, 2], 3)}
    rates = {
        "lam": 1.75 + 0.35 * (units["Treatment"] == 3),
        "mu": 0.00095 + 0.0004 * (units["Treatment"] == 2) - 0.0003 * (units["Block"] == 2),
    }
    model, key = jp.catalog.aphid(), jax.random.key(0)
    started = model.replace(initial={"N": dist.Poisson(28), "C": lambda x, p: x["N"]})
    data = jp.simulate(key, started, rates, [0, 1.14, 2.29, 3.57, 4.57], 6).counts(units=units)
    priors = dict.fromkeys(["lam", "mu"], jp.Effects("Treatment + Block"))
    return (
        model,
        priors,
        data,
        saved_fit("six plots", jp.nuts, model, priors, data, likelihood="joint"),
    )
