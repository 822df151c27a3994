"""A solver for small positive definite systems, in plain array operations.

`jax.scipy.linalg.solve` can deadlock on a CPU. Its LAPACK call spreads a large batch over XLA's thread pool and waits
for it on a thread of that pool, so a few calls at once, as from several devices, leave no thread to do the work.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def solve_positive_definite(matrix: Float[Array, "N N"], right_side: Float[Array, " N"]) -> Float[Array, " N"]:
    """Gaussian elimination, which is stable on such a matrix without pivoting."""
    count = len(matrix)
    index = jnp.arange(count)

    def clear_below(pivot: Int[Array, ""], rows: Float[Array, "N N_plus_1"]) -> Float[Array, "N N_plus_1"]:
        factors = jnp.where(index > pivot, rows[:, pivot] / rows[pivot, pivot], 0)
        return rows - factors[:, None] * rows[pivot]

    augmented = jnp.concatenate([matrix, right_side[:, None]], axis=1)
    upper = jax.lax.fori_loop(0, count - 1, clear_below, augmented)

    def substitute(done: Int[Array, ""], values: Float[Array, " N"]) -> Float[Array, " N"]:
        pivot = count - 1 - done
        return values - jnp.where(index < pivot, upper[:, pivot], 0) * (values[pivot] / upper[pivot, pivot])

    return jax.lax.fori_loop(0, count - 1, substitute, upper[:, -1]) / jnp.diagonal(upper)
