"""Solving with tiny matrices, unrolled, since LAPACK is slow on them.

Any axes after a matrix's first two, or a vector's first, run over separate problems.
"""

from typing import Any

import jax
import jax.numpy as jnp

_MOST_UNROLLED = 6  # rows, beyond which the unrolled code takes too long to compile


def inverse(matrix: jax.Array) -> jax.Array:
    """Invert by Gauss-Jordan elimination with no pivoting, which needs a strong diagonal."""
    n = len(matrix)
    if n > _MOST_UNROLLED:
        return jnp.linalg.inv(matrix.T).T
    rows = [[matrix[i, j] for j in range(n)] for i in range(n)]
    for k in range(n):
        pivot = 1 / rows[k][k]
        rows[k] = [pivot if j == k else pivot * entry for j, entry in enumerate(rows[k])]
        for i in (each for each in range(n) if each != k):
            rest = [0 if j == k else entry for j, entry in enumerate(rows[i])]
            rows[i] = [entry - rows[i][k] * own for entry, own in zip(rest, rows[k], strict=True)]
    return jnp.stack([jnp.stack(row) for row in rows])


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
