"""`transport_plan`: checks its input, batches the problems, and reports how well they were solved."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, Real

from zegot_jax.errors import ZegotError, require_choice
from zegot_jax.mpot import implicit, stock

METHODS = ("implicit", "constant", "ott_implicit", "ott_unrolled", "ott_default")


class Transport(NamedTuple):
    """Plans with their diagnostics. Only `plan` carries a gradient."""

    plan: Float[Array, "*batch N M"]
    marginal_error: Float[Array, "*batch"]  # L1 distance of the row sums from 1/N, plus that of the columns from 1/M
    converged: Bool[Array, "*batch"]
    iterations: Int[Array, "*batch"]  # Newton steps plus Sinkhorn iterations

    @property
    def entropy(self) -> Float[Array, "*batch"]:
        """How evenly a pixel is shared among the prompts: 1 for the uniform plan, 0 for one prompt a pixel."""
        prompts, pixels = self.plan.shape[-2:]
        shares = jax.lax.stop_gradient(self.plan) * pixels
        nats = -(shares * jnp.log(jnp.maximum(shares, 1e-30))).sum((-2, -1)) / pixels
        return nats / math.log(prompts) if prompts > 1 else jnp.ones_like(nats)


def transport_plan(
    scores: Real[ArrayLike, "..."],
    epsilon: Float[ArrayLike, ""] | float = 0.05,
    *,
    method: str = "implicit",
    tolerance: float = 1e-5,
    max_iterations: int = 100,
) -> Transport:
    """Entropic optimal transport between N prompts and M pixels, for `scores` of shape `[..., N, M]`.

    Each plan T minimises `<T, 1 - scores> - epsilon·H(T)`, with rows that sum to 1/N and columns that sum to 1/M.
    Works under `jit`, `vmap` and `grad`, in float32 or wider.

    Args:
        scores: Similarities, such as cosines.
        epsilon: The entropic regularisation, in the units of `scores`.
        method: `implicit` starts OTT's Sinkhorn from Newton's solution and differentiates it exactly. `constant` gives
            the same plan with no gradient. `ott_implicit`, `ott_unrolled` and `ott_default` are stock OTT.
        tolerance: The marginal error below which a plan counts as converged.
        max_iterations: The most Sinkhorn iterations.
    """
    require_choice("The transport method", method, METHODS)
    scores = jnp.asarray(scores)
    if scores.ndim < 2 or 0 in scores.shape[-2:]:
        raise ZegotError(f"scores must have shape [..., N prompts, M pixels] with N, M >= 1, not {scores.shape}.")
    if not isinstance(epsilon, jax.core.Tracer) and not 0 < float(epsilon) < math.inf:  # type: ignore[arg-type]
        raise ZegotError(f"epsilon must be a positive number, not {epsilon}.")
    if not tolerance > 0 or max_iterations < 1:
        raise ZegotError(f"tolerance and max_iterations must be positive, not {tolerance} and {max_iterations}.")
    scores = scores.astype(jnp.result_type(scores.dtype, jnp.float32) if scores.dtype.itemsize > 2 else jnp.float32)
    return _solve_batch(scores, jnp.asarray(epsilon, scores.dtype), method, tolerance, max_iterations)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _solve_batch(
    scores: Float[Array, "*batch N M"], epsilon: Float[Array, ""], method: str, tolerance: float, max_iterations: int
) -> Transport:
    *batch, prompts, pixels = scores.shape
    solve = functools.partial(stock.solve, method) if method.startswith("ott_") else implicit.solve
    if method == "constant":
        scores, epsilon = jax.lax.stop_gradient((scores, epsilon))
    solve_many = jax.vmap(lambda problem: solve(problem, epsilon, tolerance, max_iterations))
    plans, iterations = solve_many(scores.reshape(-1, prompts, pixels))
    plans = plans.reshape(scores.shape)
    fixed = jax.lax.stop_gradient(plans)
    error = jnp.abs(fixed.sum(-1) - 1 / prompts).sum(-1) + jnp.abs(fixed.sum(-2) - 1 / pixels).sum(-1)
    return Transport(plans, error, error < tolerance, iterations.reshape(batch))
