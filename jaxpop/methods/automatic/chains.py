"""Many Metropolis-Hastings chains side by side: the exact route that needs no weights."""

from typing import Any

import jax
import numpy as np

from jaxpop.methods.automatic.evidence import bridge_evidence
from jaxpop.methods.automatic.mixture import Mixture, fit_mixture
from jaxpop.methods.automatic.moves import as_walkers, move, next_jump_share
from jaxpop.methods.automatic.samples import Sample
from jaxpop.methods.automatic.targets import Target, possible
from jaxpop.methods.checkpoints import RunState
from jaxpop.methods.journal import Journal, StoppedError, is_finished
from jaxpop.methods.particle_checks import failure_report, tally_failures
from jaxpop.methods.traces import extended_total, kept_draws, mixing_of, recent, record_chunk
from jaxpop.random.streams import Stream

_WARMUP, _REFIT_EVERY = 200, 25  # moves
_GROUPS = 4  # of walkers, each of which is reported as one chain
_OUT_OF_REACH = 5  # a proposal so many log units below its walker is all but never accepted
_MOST_KEPT = 20  # draws for each effective one, beyond which the chains are thinned


def _grouped(table: np.ndarray) -> np.ndarray:
    """Walkers' paths end to end, since each alone is too short to judge."""
    return table.reshape(_GROUPS, -1, *table.shape[2:])


def _mixing(target: Target, u: np.ndarray) -> tuple[float, float]:
    columns = target.columns(u.reshape(-1, u.shape[-1]))
    return mixing_of([values.reshape(_GROUPS, -1) for values in columns.values()])


def _step(stream: Stream, state: RunState, target: Target, ess: float) -> RunState:
    mixture = Mixture(**state["mixture"])
    walkers, tried = move(stream, target, state["walkers"], mixture, state["jump_share"])
    kept = ("lp", "lp_if_uncut", "cut", "accepted", "jumped", "log_proposal")
    row = {"u": walkers["u"], "lp": walkers["reference"] + walkers["gain"]}
    row["tried"] = {name: tried[name] for name in kept}
    state = record_chunk(state, jax.tree.map(lambda leaf: leaf[:, None], row))
    if state["done"] <= _WARMUP:
        state["jump_share"] = 0.9 * state["jump_share"] + 0.1 * next_jump_share(tried)
        if state["done"] % _REFIT_EVERY == 0:
            points = recent(state, "u")
            state["mixture"] = fit_mixture(stream.numpy(), points, np.zeros(len(points)))._asdict()
    elif is_finished(state):
        mixing = _mixing(target, kept_draws(state, _WARMUP, state["total"])["u"])
        state["total"] = extended_total(state["total"], _WARMUP, *mixing, ess, 1)
    return state | {"walkers": walkers}


def walk(journal: Journal, target: Target, starts: np.ndarray, ess: float, route: str) -> Sample:
    """From points near the posterior, until the effective size is `ess`."""

    def begin(stream: Stream) -> RunState:
        rng = stream.numpy()
        mixture = fit_mixture(rng, starts, np.zeros(len(starts)))
        u = np.concatenate([rng.permutation(starts)[: target.batch], mixture.draw(rng, 128)])
        walkers = as_walkers(target, u, target(stream, u))
        usable = np.flatnonzero(np.isfinite(walkers["gain"]))
        if not len(usable):
            raise StoppedError
        return {
            "walkers": jax.tree.map(lambda leaf: leaf[np.resize(usable, target.batch)], walkers),
            "mixture": mixture._asdict(), "jump_share": 0.5, "done": 0, "total": 2 * _WARMUP,
        }  # fmt: skip

    state = journal.repeat(
        "chains", "running chains", begin, lambda stream, state: _step(stream, state, target, ess)
    )
    trace = kept_draws(state, _WARMUP, state["total"])
    tried, u, evidence = trace["tried"], trace["u"], None
    if state["done"] > _WARMUP:
        log_proposal = Mixture(**state["mixture"]).log_density(u.reshape(-1, u.shape[-1]))
        evidence = bridge_evidence(
            _grouped(trace["lp"] - log_proposal.reshape(u.shape[:2])),
            (possible(tried["lp"]) - tried["log_proposal"])[tried["jumped"]],
        )
    matters_above = trace["lp"] - _OUT_OF_REACH
    tally = tally_failures(tried["lp"], tried["lp_if_uncut"], tried["cut"], matters_above)
    tally[2] *= np.isnan(tried["lp"][~tried["jumped"]]).mean() > 0.02  # else only far tails gave it
    figures: dict[str, Any]
    figures, troubles = failure_report(tally)
    every = max(trace["lp"].size // int(_MOST_KEPT * ess), 1)
    return Sample(
        target,
        _grouped(u[:, ::every]),
        route,
        _mixing(target, u)[0],
        is_finished(state),
        evidence=evidence,
        sample_stats={"lp": _grouped(trace["lp"][:, ::every])},
        diagnostics=figures | {"acceptance_rate": float(tried["accepted"].mean())},
        troubles=troubles,
    )
