"""`jp.fit` against exact posteriors: the zoo of the tests, and the published references."""

import collections
from collections.abc import Iterator

import jax
import numpy as np
from scipy import special, stats

import jaxpop as jp
from benchmarks.harness import COTTON_PRIORS, Row, cotton_data, is_quick
from tests import oracles
from tests.zoo import ZOO, Answer, Errors, errors_of

_BINS = 5
#: A fit that is off by more may not be called exact.
_UNTRUE = Errors(mean=0.2, sd=np.inf, log_evidence=0.3, tail=0.5)
_ROUTINE_STAGES = (
    "ChooseExact",
    "ChooseForUnits",
    "MeasureGap",
    "FindModes",
    "SeekOtherModes",
    "AuditSolver",
    "BridgeEvidence",
    "ConfirmCorrection",
)


def _worst(errors: list[Errors]) -> Row:
    worst = Errors(*np.max(errors, axis=0))
    return {
        "Mean, off by sds": f"{worst.mean:.2f}",
        "Sd": f"{worst.sd:.0%}",
        "Log evidence": f"{worst.log_evidence:.2f}",
    } | ({"Tail": f"{worst.tail:.0%}"} if worst.tail else {})


def _uniformity(ranks: list[float]) -> str:
    return f"{stats.chisquare(np.histogram(ranks, _BINS, (0, 1))[0]).pvalue:.2f}"


def _way(fit: jp.Fit) -> str:
    """The stages that the fit followed, and the likelihood that it ended on."""
    stages = [each.name for each in fit.plan if each.name not in _ROUTINE_STAGES]
    return f"{', '.join(stages)}: {fit.likelihood.name}"


def zoo() -> Iterator[Row]:
    n_data_sets = 3 if is_quick() else 12
    all_ranks: list[float] = []
    totals: collections.Counter[str] = collections.Counter()
    for number, (name, family) in enumerate(ZOO.items()):
        errors, exact, ranks, ways = [], [], [], collections.Counter()
        for seed in range(100 * number, 100 * number + n_data_sets):
            data, truth, key = family.case(seed)
            fit = jp.fit(key, family.model, family.priors, data, progress=False)
            draws = family.draws(fit)
            errors.append(errors_of(fit, draws, family.answer(data)))
            exact.append(fit.standing is jp.Standing.EXACT)
            # The ranks of one fit are not independent, so each fit gives one, by turns.
            ranks.append(np.mean(draws < truth, axis=0)[seed % len(truth)])
            ways[_way(fit)] += 1
        jax.clear_caches()
        all_ranks += ranks
        is_wrong = np.any(np.array(errors) > _UNTRUE, axis=1)
        counts = {"Exact": sum(exact), "Exact but wrong": int(np.sum(is_wrong & exact))}
        totals.update(counts)
        yield {
            "Family": name,
            "Route": "; ".join(f"{way} ({n})" for way, n in ways.most_common()),
            **_worst(errors),
            **counts,
            "Ranks uniform, p": _uniformity(ranks),
        }
    yield {"Family": f"All {len(all_ranks)}", **totals, "Ranks uniform, p": _uniformity(all_ranks)}


def fit_references() -> Iterator[Row]:
    for (series, immigration), reference in oracles.MUSTARD.items():
        counts = {"A": oracles.SERIES_A, "B": oracles.SERIES_B}[series]
        model, data = jp.catalog.mustard(immigration), jp.Counts({"count": counts}, np.arange(11))
        fit = jp.fit(jax.random.key(0), model, jp.catalog.mustard_priors(), data, progress=False)
        draws = np.column_stack([table.ravel() for table in fit.draws.values()])
        yield {
            "Mustard aphids": f"{series}, {immigration}",
            **_worst([errors_of(fit, draws, Answer(*reference))]),
        }


def bridges() -> Iterator[Row]:
    """Each cotton plot at the posterior mean, where one path in hundreds meets each count."""
    key, model, data = jax.random.key(0), jp.catalog.aphid(), cotton_data("simulated_trial")
    fit = jp.nuts(key, model, COTTON_PRIORS, data, likelihood="joint", n_draws=250, progress=False)
    point, by_plot = {k: fit.unit_params[k].mean(axis=(0, 1))[None] for k in COTTON_PRIORS}, {}
    for proposal, n in ("guided", 256), ("bootstrap", 8192):
        run = jp.particle_filter(
            key, model, point, data, n, proposal=proposal, n_replicates=16, summaries=False
        )
        logs = np.asarray(run.contributions, float).sum(axis=-1).reshape(16, -1)
        level = special.logsumexp(logs, axis=0) - np.log(16)
        by_plot[proposal] = level, np.exp(logs - level).var(axis=0, ddof=1) / 16
    (ours, our_variance), (plain, plain_variance) = by_plot.values()
    z = (ours - plain) / np.sqrt(our_variance + plain_variance)
    yield {
        "Bridges, 16 × 256": f"{ours.sum():.2f} ({our_variance.sum() ** 0.5:.2f})",
        "Brute force, 16 × 8,192": f"{plain.sum():.2f} ({plain_variance.sum() ** 0.5:.2f})",
        "Largest gap in a plot": np.abs(ours - plain).max(),
        "In standard errors": np.abs(z).max(),
        "Their root mean square": np.sqrt(np.mean(z**2)),
    }
