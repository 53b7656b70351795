import gc
import json
import os
import weakref

import pytest
from scripts import output_of, python

import jaxpop as jp

SCRIPT = """
import json, logging, os, sys, jax, numpyro.distributions as dist
import jaxpop as jp
told, events = [], []
logging.getLogger("jaxpop").addFilter(lambda record: told.append(record.getMessage()))
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
if sys.argv[2] == "all":
    jp.use_all_cores()
key = jax.random.key(0)
jax.random.normal(key)  # by which JAX has looked for its cache already
jp.use_cache(sys.argv[1])
events.clear()
network = jp.Network("0 -> N @ a\\nN -> 0 @ b * N")
model = jp.Model(jp.Gillespie(network), {"N": dist.Gamma(90, 1.0)},
                 lambda x, p: {"y": dist.NegativeBinomial2(x["N"], p["k"])})
priors = {"a": dist.LogUniform(1.0, 500.0), "b": dist.Beta(2.0, 2.0),
          "k": dist.TruncatedNormal(50.0, 5.0, low=1.0)}
data = jp.Counts({"y": [96, 120, 85, 104, 99]}, [1, 2, 3, 4, 5])
means = [jp.nuts(key, model, priors, data, n_draws=100).draws["a"].mean() for _ in range(2)]
cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
print(json.dumps([float(means[0]), events.count("cache_misses"), told, cores]))
"""


def run(folder, cores, hash_seed):
    return json.loads(
        output_of(python(SCRIPT, folder, cores, PYTHONHASHSEED=hash_seed)).splitlines()[-1]
    )


@pytest.mark.parametrize("cores", ["one", "all"])
@pytest.mark.study
def test_a_second_process_compiles_nothing_and_idle_cores_are_mentioned_once(tmp_path, cores):
    first, second = (run(tmp_path / "kernels", cores, seed) for seed in "12")
    assert first[0] == second[0] and first[1] > 0 and second[1] == 0
    assert len(list(tmp_path.glob("kernels/*run_rows*"))) == 1
    told, n_cores = first[2:]
    assert len(told) == (cores == "one" and n_cores > 1)
    assert all("jp.use_all_cores()" in each for each in told)


def test_a_folder_that_cannot_be_made_is_refused_and_the_cache_can_be_off(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(jp.JaxpopError, match="Name another folder"):
        jp.use_cache(tmp_path / "file" / "kernels")
    assert jp.use_cache() is None  # the tests set JAXPOP_CACHE=off


SIMULATE = """
import json, sys, jax, jaxpop as jp
from jaxpop.core import cache
cache.MOST_BYTES, events = int(sys.argv[1]), []
folder = jp.use_cache()
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
jp.simulate(jax.random.key(0), jp.Model(jp.Map(lambda x, p, t: dict(x)), {"N": 3}), {}, [1, 2])
print(json.dumps([events.count("cache_misses"), events.count("cache_hits"), str(folder)]))
"""


def simulate(limit=10**9, **environment):
    return json.loads(output_of(python(SIMULATE, limit, **environment)).splitlines()[-1])


@pytest.mark.study
def test_a_damaged_entry_mends_itself_and_the_folder_is_bounded(tmp_path):
    own = {"JAXPOP_CACHE": str(tmp_path)}
    n_kernels = simulate(**own)[0]
    largest = max(tmp_path.glob("*-cache"), key=lambda path: path.stat().st_size)
    os.truncate(largest, largest.stat().st_size // 2)
    assert simulate(**own, JAX_COMPILATION_CACHE_MAX_SIZE="1000000000")[:2] == [1, n_kernels - 1]
    assert simulate(**own)[:2] == [0, n_kernels]
    (tmp_path / "notes-cache").write_text("not JAX's")
    limit = largest.stat().st_size - 1
    simulate(limit, **own)
    assert sum(path.stat().st_size for path in tmp_path.glob("jit*-cache")) <= limit
    assert (tmp_path / "notes-cache").exists()


@pytest.mark.slow
def test_the_folder_that_jax_was_given_is_used(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXPOP_CACHE")
    assert simulate(0, JAX_COMPILATION_CACHE_DIR=str(tmp_path))[2] == str(tmp_path.resolve())
    assert list(tmp_path.glob("jit*-cache"))  # and is not held to jaxpop's own limit


@pytest.mark.slow
def test_the_code_of_models_that_are_gone_is_dropped(key, monkeypatch):
    monkeypatch.setattr("jaxpop.core.cache.MOST_KERNELS", 2)
    models = []
    for start in range(8):
        model = jp.Model(jp.Map(lambda x, p, t: dict(x)), {"N": start})
        assert jp.simulate(key, model, {}, [1]).states["N"] == start
        models.append(weakref.ref(model))
    gc.collect()
    assert sum(each() is not None for each in models) <= 3
