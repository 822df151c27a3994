"""The N × N system that is left of a transport problem once the pixel potentials are eliminated."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from zegot_jax.mpot.elimination import solve_positive_definite


def coupling(shares: Float[Array, "N M"], pixel_weights: Float[Array, " M"] | None) -> Float[Array, "N N"]:
    """How much each pair of prompts competes for the same pixels. Each column of `shares` sums to 1."""
    if pixel_weights is None:
        return jnp.einsum("nm,km->nk", shares, shares, precision="highest") / shares.shape[1]
    return jnp.einsum("nm,km->nk", shares * pixel_weights, shares, precision="highest")


def solve_laplacian(
    weights: Float[Array, "N N"], right_side: Float[Array, " N"], ridge: Float[Array, ""] | float = 0.0
) -> Float[Array, " N"]:
    """Solves `(L + ridge·I) x = right_side`, where L is the graph Laplacian of `weights`.

    L is built from the off-diagonal weights, because the textbook `diag(row sums) - weights` cancels to noise on a
    sharp plan. A rank-one term removes L's null direction, the constant shift of the potentials. A plan that splits
    into blocks has one such direction for each block, and a ridge at rounding level covers those.
    """
    identity = jnp.eye(len(weights), dtype=weights.dtype)
    present = (weights.sum(1) > 0).astype(weights.dtype)  # a prompt without mass stays where it is
    count = jnp.maximum(present.sum(), 1)
    links = weights * (1 - identity)
    degrees = links.sum(1)
    rounding = jnp.finfo(weights.dtype).eps
    diagonal = degrees + ridge + 4 * rounding * (degrees.max() + 1e-2 / count)
    system = identity * diagonal - links + present[:, None] * present * degrees.sum() / count**2
    return solve_positive_definite(system, right_side - present * right_side.sum() / count)
