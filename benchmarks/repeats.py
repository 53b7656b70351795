"""What holds over many simulated data sets."""

from collections.abc import Iterator

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxpop as jp
from benchmarks.harness import COTTON_PRIORS, Row
from jaxpop.model.design import Design


def trials() -> Iterator[Row]:
    truth, rows = jp.datasets.cotton_intervals().set_index(["parameter", "term"]).mean(axis=1), []
    for seed in range(20):
        one, other = jax.random.split(jax.random.key(100 + seed))
        fit = jp.nuts(
            one,
            jp.catalog.aphid(),
            COTTON_PRIORS,
            jp.datasets.cotton_trial(other),
            likelihood="joint",
        )
        table = fit.summary().set_index(["parameter", "term"]).loc[truth.index]
        covered = truth.between(table["q2.5"], table["q97.5"]).mean()
        rows.append(
            (
                any(fit.warnings.values()),
                fit.diagnostics["divergences"],
                table["ess"].min(),
                table["r_hat"].max(),
                covered,
            )
        )
    warned, divergences, ess, r_hat, covered = np.transpose(rows)
    yield {
        "Trials": len(rows),
        "With any warning": int(warned.sum()),
        "Divergences": int(divergences.sum()),
        "Least effective size": ess.min(),
        "Largest R-hat": f"{r_hat.max():.3f}",
        "95% intervals that cover": f"{covered.mean():.1%}",
    }


def coverage() -> Iterator[Row]:
    formula, layout = "Water + Nitrogen + Block", jp.datasets.cotton_trial(jax.random.key(0))
    matrix = Design.build(formula, layout.units, {}).matrix(layout.units, 27)
    effects = {
        "lam": np.array([-0.1, 0.05, 0.1, 0, -0.05, 0.1]),
        "mu": np.array([0.15, 0, -0.1, 0.2, -0.3, 0.1]),
    }
    baselines, plot_sds = {"lam": 1.75, "mu": 0.001}, {"lam": 0.05, "mu": 0.1}
    source = jp.catalog.aphid("negative-binomial").replace(
        initial={"N": dist.Poisson(28), "C": lambda x, p: x["N"]}
    )
    results = []
    for seed in range(50):
        rng, key = np.random.default_rng(seed), jax.random.key(seed)
        rates = {
            k: baselines[k] * np.exp(matrix @ effects[k] + plot_sds[k] * rng.normal(size=27))
            for k in effects
        }
        data = jp.simulate(key, source, rates | {"cv": 0.2}, layout.times[0], 27).counts(
            units=layout.units
        )
        for label, error, random in (
            ("Counting error and plot effects", "negative-binomial", ["unit"]),
            ("The paper's model", "exact", []),
        ):
            priors = jp.catalog.aphid_priors(data, error)
            priors |= {
                k: jp.Effects(formula, link="log", baseline=priors[k], random=random)
                for k in effects
            }
            fit = jp.nuts(
                key,
                jp.catalog.aphid(error),
                priors,
                data,
                likelihood="closure",
                n_draws=250,
                n_warmup=300 if random else 100,
                n_chains=2,
            )
            bounds = {
                k: np.quantile(fit.draws[k][..., 1:], [0.05, 0.95], axis=(0, 1)) for k in effects
            }
            results.append(
                (
                    label,
                    *(
                        np.mean((low < effects[k]) & (effects[k] < high))
                        for k, (low, high) in bounds.items()
                    ),
                )
            )
    for label, table in pd.DataFrame(results, columns=["model", "lam", "mu"]).groupby(
        "model", sort=False
    ):
        both = table[["lam", "mu"]].mean(axis=1)
        yield {
            "Model": label,
            "Effects on lam": f"{table['lam'].mean():.1%}",
            "Effects on mu": f"{table['mu'].mean():.1%}",
            "All (s.e.)": f"{both.mean():.1%} ({both.sem():.1%})",
        }


def calibration() -> Iterator[Row]:
    network = jp.Network("0 -> N @ alpha\nN -> 0 @ mu * N")
    model = jp.Model(jp.Gillespie(network), {"N": 40}, lambda x, p: {"count": dist.Poisson(x["N"])})
    priors = {"alpha": dist.LogNormal(3.0, 0.5), "mu": dist.LogNormal(-0.7, 0.5)}
    layout = jp.Counts({"count": np.ones(5)}, 1 + np.arange(5))
    methods = {
        jp.pmmh: {"n_draws": 400, "n_warmup": 150, "n_chains": 2, "n_particles": 64},
        jp.smc2: {"n_draws": 64, "n_runs": 2, "n_particles": 64},
        jp.nuts: {"n_draws": 150, "n_warmup": 75, "n_chains": 2},
    }
    for method, options in methods.items():
        result = jp.calibrate(jax.random.key(0), method, model, priors, layout, n=200, **options)
        yield {
            "Method": f"`{method.__name__}`",
            "Data sets": len(result.ranks),
            **{f"p for {k}": p for k, p in result.p_values.items()},
        }
