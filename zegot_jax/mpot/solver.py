"""`transport_plan`: checks its input, batches the problems, and reports how well they were solved."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, Real, Shaped

from zegot_jax.errors import ZegotError, require_choice
from zegot_jax.mpot.batching import sharded_like, varying_with
from zegot_jax.mpot.duals import Potentials, centre_of, dual_potentials, regularised_cost
from zegot_jax.mpot.implicit import Solution
from zegot_jax.mpot.marginals import Marginals, as_array, broadcasts, normalised

METHODS = ("implicit", "constant", "ott_schur", "ott_implicit", "ott_unrolled", "ott_default")
_KERNEL_ALLOWANCE = 10  # times the tolerance: the bound on a kernel's error is for the worst case


class _Unpacked(NamedTuple):
    plan: Float[Array, "*batch N M"]
    marginal_error: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    iterations: Int[Array, "*batch"]


@jax.tree_util.register_pytree_with_keys_class
class Transport(_Unpacked):
    """Plans with their diagnostics. It unpacks into its first four attributes.

    Attributes:
        plan: `[..., N, M]`, with a gradient.
        marginal_error: The L1 distance of the row sums from their marginal, plus that of the columns.
        converged: Whether that is below the tolerance, and rounding has not changed the problem that was solved.
        iterations: Sinkhorn's, plus any Newton steps.
        potentials: OTT's `f` and `g`, with gradients: `plan = exp((f + g - (1 - scores)) / epsilon)`. A masked row or
            column has -inf, and the rest of `f` has a mean of zero.
        cost: OTT's `reg_ot_cost`, with a gradient: `<plan, 1 - scores> + epsilon·KL(plan | a ⊗ b)`.
    """

    potentials: Potentials
    cost: Float[Array, "*batch"]
    _ATTRIBUTES = (*_Unpacked._fields, "potentials", "cost")

    def __new__(
        cls, plan: Any, marginal_error: Any, converged: Any, iterations: Any, potentials: Any = None, cost: Any = None
    ) -> "Transport":
        transport = super().__new__(cls, plan, marginal_error, converged, iterations)
        transport.potentials, transport.cost = potentials, cost
        return transport

    @property
    def entropy(self) -> Float[Array, "*batch"]:
        """How evenly a pixel is shared among the prompts: 1 for the uniform plan, 0 for one prompt a pixel."""
        plan, prompts = jax.lax.stop_gradient(self.plan), self.plan.shape[-2]
        shares = plan / jnp.maximum(plan.sum(-2, keepdims=True), 1e-30)
        nats = -(plan * jnp.log(jnp.maximum(shares, 1e-30))).sum((-2, -1))
        return nats / math.log(prompts) if prompts > 1 else jnp.ones_like(nats)

    @classmethod
    def _make(cls, iterable: Any) -> "Transport":  # type: ignore[override]
        return cls(*iterable)

    def _replace(self, **changes: Any) -> "Transport":  # type: ignore[override]
        return Transport(**{name: getattr(self, name) for name in self._ATTRIBUTES} | changes)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self._ATTRIBUTES], None

    @classmethod
    def tree_unflatten(cls, _: None, attributes: Any) -> "Transport":
        return cls(*attributes)


jax.export.register_pytree_node_serialization(
    Transport,
    serialized_name="zegot_jax.Transport",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: None,
)


def transport_plan(
    scores: Real[ArrayLike, "..."],
    epsilon: Real[ArrayLike, "..."] | Sequence[Any] | float = 0.05,
    *,
    prompt_weights: Shaped[ArrayLike, "..."] | Sequence[Any] | None = None,
    pixel_weights: Shaped[ArrayLike, "..."] | Sequence[Any] | None = None,
    method: str = "implicit",
    tolerance: float = 1e-5,
    max_iterations: int = 100,
) -> Transport:
    """Entropic optimal transport between N prompts and M pixels, for `scores` of shape `[..., N, M]`.

    Each plan T minimises `<T, 1 - scores> - epsilon·H(T)`, with rows that sum to 1/N and columns that sum to 1/M
    unless weights are given. Works under `jit`, `vmap`, `shard_map` and `jax.export`, and on any mesh, in float32 or
    wider.

    Args:
        scores: Similarities, such as cosines. A very low score, or -inf, forbids a pair.
        epsilon: The entropic regularisation, in the units of `scores`. One number, or one for each problem, `[...]`.
        prompt_weights: The rows' masses, `[..., N]`, which are scaled to sum to 1. A zero masks padding: that row of
            the plan is zero, and neither its scores nor its weight get a gradient.
        pixel_weights: The same for the columns, `[..., M]`.
        method: `implicit` starts OTT's Sinkhorn from Newton's solution and has exact derivatives of any mode and
            order. `ott_schur` gives the same plan, and its gradient by OTT's rule with `SchurImplicitDiff`, in reverse
            mode only. `constant` gives it with no gradient. `ott_implicit`, `ott_unrolled` and `ott_default` are
            stock OTT.
        tolerance: The marginal error below which a plan counts as converged.
        max_iterations: The most Sinkhorn iterations.

    Returns:
        The plans, with their potentials, costs and diagnostics.

    Raises:
        ZegotError: For a bad shape, epsilon, weight or method.

    References:
        Eq. 3 of Kim, Oh and Ye, arXiv 2301.12171. The Sinkhorn solver is OTT-JAX's.
    """
    require_choice("The transport method", method, METHODS)
    scores = jnp.asarray(scores)
    if scores.ndim < 2 or 0 in scores.shape[-2:]:
        raise ZegotError(f"scores must have shape [..., N prompts, M pixels] with N, M >= 1, not {scores.shape}.")
    if not tolerance > 0 or max_iterations < 1:
        raise ZegotError(f"tolerance and max_iterations must be positive, not {tolerance} and {max_iterations}.")
    scores = scores.astype(jnp.result_type(scores.dtype, jnp.float32) if scores.dtype.itemsize > 2 else jnp.float32)
    *batch, prompts, pixels = scores.shape
    marginals = Marginals(
        normalised("prompt_weights", prompt_weights, (*batch, prompts), scores.dtype),
        normalised("pixel_weights", pixel_weights, (*batch, pixels), scores.dtype),
    )
    solve = functools.partial(_solve_batch, method=method, tolerance=tolerance, max_iterations=max_iterations)
    return sharded_like(solve, scores, len(batch))(
        scores, marginals, _checked_epsilon(epsilon, tuple(batch), scores.dtype)
    )


def _checked_epsilon(epsilon: Any, batch: tuple[Any, ...], dtype: np.dtype) -> Float[Array, "..."]:
    given = as_array(epsilon)
    if not broadcasts(given.shape, batch):
        raise ZegotError(f"epsilon has shape {given.shape}. It must be one number, or broadcast to the batch, {batch}.")
    if isinstance(given, np.ndarray) and not ((given > 0) & np.isfinite(given)).all():
        raise ZegotError(f"epsilon must be positive and finite, not {epsilon}.")
    return jnp.asarray(given, dtype)


@jax.jit(static_argnames=("method", "tolerance", "max_iterations"))
def _solve_batch(
    scores: Float[Array, "*batch N M"],
    marginals: Marginals,
    epsilon: Float[Array, "..."],
    method: str,
    tolerance: float,
    max_iterations: int,
) -> Transport:
    inputs = (scores, marginals, epsilon)
    scores, marginals, epsilon = varying_with(inputs, jax.lax.stop_gradient(inputs) if method == "constant" else inputs)
    scores = marginals.masked(scores)
    *batch, prompts, pixels = scores.shape
    epsilon = jnp.broadcast_to(epsilon, batch)
    # A step costs the cube of the number of rows, so the smaller side takes their place.
    is_tall = prompts > pixels
    wide = (scores.mT, marginals.transposed, epsilon) if is_tall else (scores, marginals, epsilon)
    problems = jax.tree.map(lambda part: part.reshape((math.prod(batch), *part.shape[len(batch) :])), wide)
    solutions = _solver(method)(*problems, tolerance, max_iterations)
    plans, known, iterations, kernel_error = (part.reshape((*batch, *part.shape[1:])) for part in solutions)
    plans = plans.mT if is_tall else plans

    masses = marginals.of_prompts(scores), marginals.of_pixels(scores)
    misfits = jax.lax.stop_gradient((plans.sum(-1) - masses[0], plans.sum(-2) - masses[1]))
    error = jnp.abs(misfits[0]).sum(-1) + jnp.abs(misfits[1]).sum(-1)
    converged = (error < tolerance) & (kernel_error < _KERNEL_ALLOWANCE * tolerance) & (epsilon > 0)
    f, g = dual_potentials(scores, plans, epsilon, known, of_pixels=is_tall)
    g += 1  # the cost is 1 - scores
    centre = centre_of(f, masses[0])
    potentials = jnp.where(masses[0] > 0, f - centre, -jnp.inf), jnp.where(masses[1] > 0, g + centre, -jnp.inf)
    return Transport(plans, error, converged, iterations, potentials, regularised_cost((f, g), masses, epsilon))


def _solver(method: str) -> Callable[..., Solution]:
    # OTT takes over a second to import, and an untrained CLIP solves nothing. Its constants must not join a trace.
    with jax.ensure_compile_time_eval():
        from zegot_jax.mpot import sinkhorn

    if method in sinkhorn.STOCK_SETTINGS:
        return functools.partial(sinkhorn.solve_with_stock_ott, method)
    return sinkhorn.solve_with_otts_rule if method == "ott_schur" else sinkhorn.solve_with_our_rule
