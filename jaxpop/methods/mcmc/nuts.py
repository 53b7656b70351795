"""NumPyro's No-U-Turn sampler, run in coordinates in which the posterior is nearly round."""

import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo
from scipy.special import ndtri

from jaxpop.base.devices import compiled, map_items, require_memory, sequential_float64
from jaxpop.base.errors import JaxpopError, require_whole
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.choice import choose_likelihood, option_word
from jaxpop.methods.audits.solver import again_if_too_coarse
from jaxpop.methods.audits.truncation import with_room
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.draw_checks import make_checked_fit
from jaxpop.methods.driver import Job, interruption
from jaxpop.methods.posterior import Posterior
from jaxpop.methods.starts.mode import start_chains
from jaxpop.methods.traces import kept_draws, recent, record_chunk, whole_chunks
from jaxpop.model.model import Model
from jaxpop.random.streams import Stream
from jaxpop.results.diagnostics import divergence_troubles
from jaxpop.results.fit import Fit

_CHUNK = 25
_MAX_TREE_DEPTH = 10
_MOST_RESTARTS = 3
_RESTART_STEP_SHARE = 0.6


@compiled
def advance_chains(
    posterior: Posterior, stream: Stream, points: tuple, factor: jax.Array, step_size: jax.Array
) -> dict:
    """One chunk of each chain from `points = (u, log density, gradient)`."""

    def chain(item: tuple) -> dict:
        stream, (origin, value, gradient) = item
        start, move = hmc(lambda z: -posterior.log_density(origin + factor @ z))
        state = start(
            ParamInfo(jnp.zeros_like(origin), -value, -gradient @ factor),
            num_warmup=0,
            step_size=step_size,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            trajectory_length=None,
            max_tree_depth=_MAX_TREE_DEPTH,
            rng_key=stream.to_key(),
        )
        states = jax.lax.scan(lambda state, _: (move(state),) * 2, state, length=_CHUNK)[1]
        return {
            "u": origin[None] + states.z @ factor.T,
            "whitened_gradient": -states.z_grad,
            "lp": -states.potential_energy,
            "energy": states.energy,
            "n_steps": states.num_steps,
            "acceptance_rate": states.accept_prob,
            "diverging": states.diverging,
        }

    return map_items(chain, (stream.split((len(points[0]),)), points))


def _compile_ahead(posterior: Posterior, stream: Stream, n_chains: int) -> None:
    """Compile the chains by running them from NaN, where every trajectory ends at once."""
    nowhere = np.full((n_chains, posterior.space.size), np.nan)
    with sequential_float64(posterior.likelihood.n_units):  # JAX's settings belong to a thread
        points = nowhere, nowhere[:, 0], nowhere
        advance_chains(posterior, stream, points, np.eye(posterior.space.size), np.float64(1))


def _rewhiten(factor: np.ndarray, u: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The linear map that best matches both the draws and their gradients to a standard Normal.

    Its square is the geometric mean of the draws' covariance and the inverse of the gradients'
    (Seyboldt, Carlson and Carpenter's Fisher-divergence adaptation). For a Normal posterior the two
    have the same sampling error, which cancels, so few draws suffice.
    """

    def covariance(rows: np.ndarray) -> np.ndarray:
        return np.atleast_2d(np.cov(rows.T)) + np.eye(len(factor)) * min(
            0.1, len(factor) / len(rows)
        )

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, axes = np.linalg.eigh(matrix)
        return (axes * np.maximum(values, 1e-12) ** exponent) @ axes.T

    draws = covariance(np.linalg.solve(factor, u.T).T)
    root = power(covariance(gradients @ factor), 0.5)
    return factor @ np.linalg.solve(root, power(root @ draws @ root, 0.25))


def _adapt(state: RunState, acceptance: float, target: float, n_warmup: int) -> RunState:
    # In many dimensions the acceptance rate is 2 Phi(-c step^2), which says what step to try.
    ratio = np.sqrt(ndtri(target / 2) / ndtri(np.clip(acceptance, 0.01, 0.999) / 2))
    settling = state["done"] > 0.75 * n_warmup
    state["step_size"] = state["step_size"] * np.clip(ratio, 0.3, 1.5) ** (0.5 if settling else 1)
    number = state["done"] // _CHUNK
    if not settling and number % max(2, n_warmup // (8 * _CHUNK)) == 0:
        state["factor"] = _rewhiten(state["factor"], recent(state, "u"), recent(state, "gradient"))
    return state


def _troubles(trace: dict[str, np.ndarray]) -> list[str]:
    troubles = divergence_troubles(
        trace,
        "Raise target_accept, use link='log' if a rate is near zero (or a Normal baseline if the "
        "parameter may be negative), or tighten vague priors.",
    )
    if np.mean(trace["n_steps"] >= 2**_MAX_TREE_DEPTH - 1) > 0.1:
        troubles.append(
            "Many transitions hit the largest tree depth. The data may not identify every "
            "parameter."
        )
    return troubles


def nuts(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    *,
    likelihood: str = "auto",
    n_draws: int = 1500,
    n_warmup: int | None = None,
    n_chains: int = 4,
    target_accept: float = 0.8,
    steps: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Fit:
    """Sample a posterior by its gradient, in float64, with no start or tuning from the user.

    A deterministic model has its exact likelihood. A stochastic network has that of its moment
    closure, whichever process it was written with, and a map with continuous noise has Laplace's.
    The fit then checks an approximation against the model, and warns if the gap matters.

    Args:
        likelihood: "joint" samples the hidden species at each count, and "filter" (or "closure")
            integrates them out. "auto" is joint for short series counted without error. "master"
            is exact, for a network with few states.
        n_draws: for each chain.
        n_warmup: by default 200, or 600 where the scale of some effects is learnt.
        target_accept: sets the step. After a divergence, sampling starts again with a smaller
            step, up to three times.
        steps: Runge-Kutta steps between counts. By default, the fewest that leave the mode in
            place. If the draws then show that those were too few, sampling starts again with more.
        checkpoint: a file in which to keep the run, and from which the same call resumes.
    """
    require_whole(n_draws=n_draws, n_chains=n_chains, steps=1 if steps is None else steps)
    require_whole(0, n_warmup=n_warmup or 0)
    if not 0 < target_accept < 1:
        raise JaxpopError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    with sequential_float64(getattr(data, "n_units", 1)):
        chosen = choose_likelihood(model, data, likelihood, may_be_joint=True)
        posterior = with_room(Posterior.build(chosen, priors, data))
        size = posterior.space.size
        if n_warmup is None:
            n_warmup = (
                600 if any(r.groups or r.shrinkage for r in posterior.space.regressions) else 200
            )
        warmup = whole_chunks(n_warmup, _CHUNK)
        total = warmup + whole_chunks(n_draws, _CHUNK)
        require_memory(
            "This fit", 6 * size * (size + n_chains * total), "Ask for fewer draws or chains."
        )
        settings = {
            "likelihood": option_word(chosen.name), "n_draws": n_draws, "n_warmup": warmup,
            "n_chains": n_chains, "target_accept": target_accept, "steps": steps,
        }  # fmt: skip
        job = Job("nuts", key, model, priors, data, settings)

        def begin(steps: int | None = steps) -> RunState:
            with ThreadPoolExecutor(1) as spare:  # the search keeps only one core busy
                spare.submit(_compile_ahead, posterior, job.stream(0), n_chains)
                found, (u, lp, gradient) = start_chains(job, posterior, n_chains, steps)
            tuning = {
                "factor": found.factor,
                "step_size": size**-0.25,
                "steps": found.steps,
                "restarts": 0,
                "modes": found.all_modes,
            }
            return {"u": u, "lp": lp, "gradient": gradient, **tuning, "done": 0, "total": total}

        def step(stream: Stream, state: RunState) -> RunState:
            points, factor = (state["u"], state["lp"], state["gradient"]), state["factor"]
            tuned, step_size = posterior.with_steps(state["steps"]), np.float64(state["step_size"])
            chunk = jax.device_get(advance_chains(tuned, stream, points, factor, step_size))
            if state.get("inverted") is None:
                state["inverted"] = np.linalg.inv(factor)
            chunk["gradient"] = chunk.pop("whitened_gradient") @ state["inverted"]
            state = record_chunk(state, chunk) | {
                k: chunk[k][:, -1] for k in ("u", "lp", "gradient")
            }
            if state["done"] <= warmup:
                del state["inverted"]
                return _adapt(state, chunk["acceptance_rate"].mean(), target_accept, warmup)
            if chunk["diverging"].any() and state["restarts"] < _MOST_RESTARTS:
                state |= {
                    "done": warmup,
                    "restarts": state["restarts"] + 1,
                    "step_size": _RESTART_STEP_SHARE * step_size,
                }
            return state

        reviewed = step if steps else again_if_too_coarse(posterior, begin, step, warmup)
        state = job.run(begin, reviewed, progress, checkpoint)
        trace = kept_draws(state, warmup, n_draws)
        u, _ = trace.pop("u"), trace.pop("gradient")
        diagnostics = {
            "divergences": int(trace["diverging"].sum()),
            "step_size": float(state["step_size"]),
            "restarts": int(state["restarts"]),
        }
        troubles = interruption(state) + _troubles(trace)
        tuned = posterior.with_steps(state["steps"])
        return make_checked_fit(job, tuned, u, troubles, trace, diagnostics, modes=state["modes"])
