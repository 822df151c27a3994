"""`transport_plan`: checks its input, batches the problems, and reports how well they were solved."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, Real, Shaped

from zegot_jax.errors import ZegotError, require_choice
from zegot_jax.mpot.marginals import Marginals, normalised

METHODS = ("implicit", "constant", "ott_implicit", "ott_unrolled", "ott_default")


class Transport(NamedTuple):
    """Plans with their diagnostics. Only `plan` carries a gradient."""

    plan: Float[Array, "*batch N M"]
    marginal_error: Float[Array, "*batch"]  # L1 distance of the row sums from their marginal, plus that of the columns
    converged: Bool[Array, "*batch"]
    iterations: Int[Array, "*batch"]  # Newton steps plus Sinkhorn iterations

    @property
    def entropy(self) -> Float[Array, "*batch"]:
        """How evenly a pixel is shared among the prompts: 1 for the uniform plan, 0 for one prompt a pixel."""
        plan, prompts = jax.lax.stop_gradient(self.plan), self.plan.shape[-2]
        shares = plan / jnp.maximum(plan.sum(-2, keepdims=True), 1e-30)
        nats = -(plan * jnp.log(jnp.maximum(shares, 1e-30))).sum((-2, -1))
        return nats / math.log(prompts) if prompts > 1 else jnp.ones_like(nats)


def transport_plan(
    scores: Real[ArrayLike, "..."],
    epsilon: Float[ArrayLike, ""] | float = 0.05,
    *,
    prompt_weights: Shaped[ArrayLike, "..."] | Sequence[Any] | None = None,
    pixel_weights: Shaped[ArrayLike, "..."] | Sequence[Any] | None = None,
    method: str = "implicit",
    tolerance: float = 1e-5,
    max_iterations: int = 100,
) -> Transport:
    """Entropic optimal transport between N prompts and M pixels, for `scores` of shape `[..., N, M]`.

    Each plan T minimises `<T, 1 - scores> - epsilon·H(T)`, with rows that sum to 1/N and columns that sum to 1/M
    unless weights are given. Works under `jit` and `vmap`, in float32 or wider, with derivatives of any order.

    Args:
        scores: Similarities, such as cosines.
        epsilon: The entropic regularisation, in the units of `scores`.
        prompt_weights: The rows' masses, `[..., N]`, which are scaled to sum to 1. A zero masks padding: that row of
            the plan is zero, and neither its scores nor its weight get a gradient.
        pixel_weights: The same for the columns, `[..., M]`.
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
    *batch, prompts, pixels = scores.shape
    marginals = Marginals(
        normalised("prompt_weights", prompt_weights, (*batch, prompts), scores.dtype),
        normalised("pixel_weights", pixel_weights, (*batch, pixels), scores.dtype),
    )
    return _solve_batch(scores, marginals, jnp.asarray(epsilon, scores.dtype), method, tolerance, max_iterations)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _solve_batch(
    scores: Float[Array, "*batch N M"],
    marginals: Marginals,
    epsilon: Float[Array, ""],
    method: str,
    tolerance: float,
    max_iterations: int,
) -> Transport:
    # OTT takes over a second to import, and an untrained CLIP solves nothing. Its constants must not join this trace.
    with jax.ensure_compile_time_eval():
        from zegot_jax.mpot import implicit, stock

    *batch, prompts, pixels = scores.shape
    if method == "constant":
        scores, marginals, epsilon = jax.lax.stop_gradient((scores, marginals, epsilon))
    problems = marginals.masked(scores).reshape(-1, prompts, pixels)
    masses = jax.tree.map(lambda weights: weights.reshape(-1, weights.shape[-1]), marginals)
    if method.startswith("ott_"):
        solve = functools.partial(
            stock.solve, method, epsilon=epsilon, tolerance=tolerance, max_iterations=max_iterations
        )
        plans, iterations = jax.vmap(solve)(problems, masses)
    else:
        plans, iterations = implicit.solve(problems, masses, epsilon, tolerance, max_iterations)
    plans = plans.reshape(scores.shape)
    fixed, marginals = jax.lax.stop_gradient((plans, marginals))
    row_error = jnp.abs(fixed.sum(-1) - marginals.of_prompts(fixed)).sum(-1)
    error = row_error + jnp.abs(fixed.sum(-2) - marginals.of_pixels(fixed)).sum(-1)
    return Transport(plans, error, error < tolerance, iterations.reshape(batch))
