"""A solver for small positive definite systems, in plain array operations.

`jax.scipy.linalg.solve` can deadlock on a CPU. Its LAPACK call spreads a large batch over XLA's thread pool and waits
for it on a thread of that pool, so a few calls at once, as from several devices, leave no thread to do the work.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

_MOST_UNROLLED = 8  # unrolled steps fuse into a few kernels, where a loop costs a GPU several launches a step
Matrix = Float[Array, "N N"]


def solve_positive_definite(matrix: Matrix, right_side: Float[Array, " N"]) -> Float[Array, " N"]:
    """Gaussian elimination, which is stable on such a matrix without pivoting.

    The right side is kept apart from the matrix. That makes the solve linear in it, as JAX needs to transpose it, and
    XLA's GPU compiler fails on the two concatenated.
    """
    count = len(matrix)
    index = jnp.arange(count)

    def factorise(pivot: Int[Array, ""] | int, rows: Matrix) -> Matrix:
        factors = jnp.where(index > pivot, rows[:, pivot] / rows[pivot, pivot], 0)
        return rows - factors[:, None] * rows[pivot]

    upper = _repeat(factorise, matrix)

    def clear_below(pivot: Int[Array, ""] | int, values: Float[Array, " N"]) -> Float[Array, " N"]:
        # By symmetry, a row of the triangle over its pivot holds the factors that cleared that pivot's column.
        return values - jnp.where(index > pivot, upper[pivot] / upper[pivot, pivot], 0) * values[pivot]

    def substitute(done: Int[Array, ""] | int, values: Float[Array, " N"]) -> Float[Array, " N"]:
        pivot = count - 1 - done
        return values - jnp.where(index < pivot, upper[:, pivot] / upper[pivot, pivot], 0) * values[pivot]

    return _repeat(substitute, _repeat(clear_below, right_side)) / jnp.where(index[:, None] == index, upper, 0).sum(1)


def _repeat(step: Callable[[Any, Array], Array], values: Float[Array, "N ..."]) -> Float[Array, "N ..."]:
    """One step for each pivot but the last."""
    if len(values) > _MOST_UNROLLED:
        return jax.lax.fori_loop(0, len(values) - 1, step, values)
    for pivot in range(len(values) - 1):
        values = step(pivot, values)
    return values
