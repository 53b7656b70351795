import time

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_same
from scripts import output_of, python

import jaxpop as jp
from jaxpop.inference import checkpoints
from jaxpop.inference.runner import Runner

pytestmark = pytest.mark.filterwarnings("ignore::jaxpop.JaxpopWarning")
# Small models, since it is the runner that is on trial. The names are awkward ones for a file.
NOISY = jp.Model(
    jp.Map(lambda x, p, t: {"N": dist.Normal(p["mu"] * x["N"] + p["draw"], 1.0)}, dt=0.5),
    {"N": 9},
    lambda x, p: {"n/ml": dist.Normal(x["N"], 3.0)},
)
NOISELESS = NOISY.replace(process=jp.Map(lambda x, p, t: {"N": p["mu"] * x["N"] + p["draw"]}, 0.5))
PRIORS = {"draw": dist.Gamma(2.0, 0.4), "mu": 0.5}
DATA = jp.Counts(
    {"n/ml": [[5, 3, np.nan, 8], [6, 12]]},
    [[0, 1, 2, 3.5], [1, 4]],
    {"plot": ["é", "=1+1"], "unit": [1, 2]},
)
BLIND = {"n_particles": 64, "proposal": "bootstrap"}
CALLS = {
    "nuts": (NOISELESS, PRIORS, {"n_draws": 100, "n_warmup": 50}),
    "pmmh": (NOISY, PRIORS, {"n_draws": 100, "n_warmup": 100, **BLIND}),
    "smc2": (NOISY, PRIORS, {"n_draws": 16, "n_runs": 2, "proposal": "bootstrap"}),
    "if2": (
        NOISY,
        PRIORS | {"draw": (1, 9)},
        {"n_iterations": 6, "n_starts": 2, "refine": False, **BLIND},
    ),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.sweep(2)
@pytest.mark.slow
def test_ctrl_c_keeps_the_work_and_a_resumed_fit_saves_whole(key, tmp_path, monkeypatch, name):
    model, priors, options = CALLS[name]

    def run(key=key, model=model, data=DATA, **changes):
        return getattr(jp, name)(key, model, priors, data, **options | changes)

    def interrupting(runner, place, state, number):
        if number == 4:
            raise KeyboardInterrupt
        keep(runner, place, state, number)

    unbroken, keep, checkpoint = run(), Runner._keep, tmp_path / "run.npz"
    with monkeypatch.context() as patch:
        patch.setattr(Runner, "_keep", interrupting)
        partial = run(checkpoint=checkpoint)
    assert (
        partial.interrupted and not partial.converged and np.isfinite(partial.draws["draw"]).all()
    )
    resumed = run(checkpoint=checkpoint)
    np.testing.assert_array_equal(resumed.draws["draw"], unbroken.draws["draw"])
    resumed.save(tmp_path / "fit.nc")
    assert_same(resumed, jp.load(tmp_path / "fit.nc"))

    other = DATA.with_values({"n/ml": DATA.values["n/ml"] + 1})
    changes = {
        "data": {"data": other},
        "seed": {"key": jax.random.key(1)},
        "model": {"model": model.replace(initial={"N": 8})},
    }
    changes["settings"] = {"n_starts": 3} if name == "if2" else {"n_draws": 50}
    for what, change in changes.items():
        with pytest.raises(jp.JaxpopError, match=f"run.npz is from a run with other {what}"):
            run(checkpoint=checkpoint, **change)
    whole = checkpoint.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(jp.JaxpopError, match="run.npz.*version"):
        patch.setattr(checkpoints, "code_digest", lambda: "of a later release")
        run(checkpoint=checkpoint)
    assert checkpoint.read_bytes() == whole
    checkpoint.write_bytes(whole[:-200])
    with pytest.raises(jp.JaxpopError, match="run.npz is truncated"):
        run(checkpoint=checkpoint)


SCRIPT = """
import hashlib, sys, jax, jaxpop as jp, numpyro.distributions as dist
from jaxpop.inference import runner
runner.CHECKPOINT_SECONDS = 0.2
priors = {"r": dist.Uniform(0.01, 1.0), "sigma": 0.1, "tau": 0.1, "K": 1}
data = jp.Counts({"count": [1.1, 0.9, 1.2, 1.3] * 5}, range(1, 21))
fit = jp.pmmh(jax.random.key(0), jp.catalog.gompertz(), priors, data, n_draws=3000,
              proposal="bootstrap", checkpoint=sys.argv[1])
print(hashlib.sha256(fit.draws["r"].tobytes() + fit.states["N"].tobytes()).hexdigest())
"""


@pytest.mark.study
def test_a_killed_fit_resumes_to_the_same_draws(tmp_path):
    def done():
        with np.load(checkpoint) as file:
            state = checkpoints.unflatten(file)[-1][0]
        return state.done * (state.total > 1), state.total

    assert jp.pmmh  # which loads the classes of its states
    checkpoint = tmp_path / "killed.npz"
    process, deadline = python(SCRIPT, checkpoint), time.monotonic() + 200
    while (
        not (checkpoint.exists() and done()[0])
        and process.poll() is None
        and time.monotonic() < deadline
    ):
        time.sleep(0.02)
    process.kill(), process.communicate()
    assert 0 < done()[0] < done()[1]
    assert output_of(python(SCRIPT, checkpoint)) == output_of(
        python(SCRIPT, tmp_path / "unbroken.npz")
    )
