"""Solving with tiny symmetric matrices, unrolled, since LAPACK is slow on them.

Any axes after a matrix's first two, or a vector's first, run over separate problems.
"""

from typing import Any

import jax
import jax.numpy as jnp


def cholesky(precision: jax.Array, least: Any) -> list[list[jax.Array]]:
    """Return the rows of the lower factor, with no pivot below `least`."""
    factor: list[list[jax.Array]] = []
    for i in range(len(precision)):
        factor.append([])
        for j in range(i + 1):
            rest = precision[i, j] - sum(factor[i][k] * factor[j][k] for k in range(j))
            factor[i].append(jnp.sqrt(jnp.fmax(rest, least)) if i == j else rest / factor[j][j])
    return factor


def solve_lower(factor: list[list[jax.Array]], vector: jax.Array) -> jax.Array:
    result: list[jax.Array] = []
    for i, row in enumerate(factor):
        result.append((vector[i] - sum(row[k] * result[k] for k in range(i))) / row[i])
    return jnp.stack(result)


def solve_upper(factor: list[list[jax.Array]], vector: jax.Array) -> jax.Array:
    n = len(factor)
    mirrored = [[factor[n - 1 - k][n - 1 - i] for k in range(i + 1)] for i in range(n)]
    return solve_lower(mirrored, vector[::-1])[::-1]
