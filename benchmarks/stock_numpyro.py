"""The cotton paper's joint posterior as one would write it with NumPyro and diffrax alone.

It is given every ordinary advantage: non-centred hidden counts, effects scaled to order one, and a
start at the posterior mean.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

SCALES = {"lam": 1.0, "mu": 1e-3}


def _equation_9(t: jax.Array, y: jax.Array, rates: tuple) -> jax.Array:
    (n, c, nn, nc, cc), (lam, mu) = y, rates
    births, deaths, growth = lam * n, mu * (n * c + nc), lam - mu * c
    return jnp.stack([
        births - deaths, births, births + deaths + 2 * (growth * nn - mu * n * nc),
        births + lam * nn + growth * nc - mu * n * cc, births + 2 * lam * nc,
    ])  # fmt: skip


def _model(matrix: np.ndarray, times: np.ndarray, counts: np.ndarray) -> None:
    rates = []
    for name, scale in SCALES.items():
        baseline = jnp.exp(numpyro.sample(f"log_{name}", dist.Uniform(-10, 10)))
        effects = scale * numpyro.sample(
            f"{name}_effects", dist.ImproperUniform(dist.constraints.real, (), (18,))
        )
        numpyro.deterministic(name, jnp.append(baseline, effects))
        rates.append(baseline + matrix @ effects)
    start = counts[:, 0] + numpyro.sample("excess", dist.Exponential(5.0).expand([27]))
    noise = numpyro.sample("noise", dist.Normal().expand([len(times) - 1, 27]))

    def interval(hidden: jax.Array, inputs: tuple) -> tuple:
        gap, before, after, z = inputs
        n, c, nn, nc, cc = diffrax.diffeqsolve(
            diffrax.ODETerm(_equation_9),
            diffrax.Tsit5(),
            0,
            gap,
            0.1,
            jnp.zeros((5, 27)).at[0].set(before).at[1].set(hidden),
            tuple(rates),
            stepsize_controller=diffrax.PIDController(1e-4, 1e-4),
            max_steps=256,
            throw=False,
        ).ys[0]
        return c + nc / nn * (after - n) + jnp.sqrt(
            cc - nc**2 / nn
        ) * z, jax.scipy.stats.norm.logpdf(after, n, jnp.sqrt(nn))

    scores = jax.lax.scan(interval, start, (np.diff(times), counts.T[:-1], counts.T[1:], noise))[1]
    numpyro.factor("counts", jnp.sum(scores))


def sample(
    matrix: np.ndarray, times: np.ndarray, counts: np.ndarray, means: dict[str, np.ndarray]
) -> np.ndarray:
    """Draws with the shape (chains, draws, 38)."""
    start = {"excess": np.full(27, 0.2), "noise": np.zeros((len(times) - 1, 27))}
    for name, scale in SCALES.items():
        start |= {f"log_{name}": np.log(means[name][0]), f"{name}_effects": means[name][1:] / scale}
    kernel = NUTS(_model, init_strategy=init_to_value(values=start))
    mcmc = MCMC(
        kernel,
        num_warmup=200,
        num_samples=400,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), matrix, times, counts)
    draws = mcmc.get_samples(group_by_chain=True)
    return np.concatenate([draws[name] for name in SCALES], axis=-1)
