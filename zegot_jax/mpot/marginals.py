"""The masses that a plan's rows and columns must have."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zegot_jax.errors import ZegotError


class Marginals(NamedTuple):
    """Each sums to 1. None is uniform, which saves the work of weighting."""

    prompts: Float[Array, "*batch N"] | None = None
    pixels: Float[Array, "*batch M"] | None = None

    @property
    def transposed(self) -> "Marginals":
        return Marginals(self.pixels, self.prompts)

    def of_prompts(self, like: Float[Array, "*batch N M"]) -> Float[Array, "*batch N"]:
        uniform = jnp.full(like.shape[:-1], 1 / like.shape[-2], like.dtype)
        return uniform if self.prompts is None else self.prompts

    def of_pixels(self, like: Float[Array, "*batch N M"]) -> Float[Array, "*batch M"]:
        uniform = jnp.full((*like.shape[:-2], like.shape[-1]), 1 / like.shape[-1], like.dtype)
        return uniform if self.pixels is None else self.pixels

    def pixel_mean(self, values: Float[Array, "... M"]) -> Float[Array, "..."]:
        return values.mean(-1) if self.pixels is None else (values * self.pixels).sum(-1)

    def masked(self, scores: Float[Array, "*batch N M"]) -> Float[Array, "*batch N M"]:
        """Padding may hold anything, NaN included."""
        if self.prompts is not None:
            scores = jnp.where(self.prompts[..., None] > 0, scores, 0)
        return scores if self.pixels is None else jnp.where(self.pixels[..., None, :] > 0, scores, 0)


def normalised(name: str, weights: Any, shape: tuple[Any, ...], dtype: np.dtype) -> Float[Array, "..."] | None:
    """Checks the caller's weights, scales them to sum to 1, and broadcasts them to `shape`."""
    if weights is None:
        return None
    given = as_array(weights)
    if given.shape[-1:] != shape[-1:] or not broadcasts(given.shape, shape):
        raise ZegotError(f"{name} has shape {given.shape}. It must end in {shape[-1]}, and broadcast to {shape}.")
    if isinstance(given, np.ndarray) and not (np.isfinite(given).all() and (given >= 0).all() and given.any(-1).all()):
        raise ZegotError(f"{name} must be finite and not negative, with a positive weight in every problem.")
    masses = jnp.asarray(given, dtype)
    masses = jnp.where(masses == 0, 0, masses)  # so that a zero gets no gradient
    # Under `jit` a negative weight cannot raise. It gives a total of zero, and so a plan that has not converged.
    totals = jnp.where((masses >= 0).all(-1, keepdims=True), masses.sum(-1, keepdims=True), 0)
    return jnp.broadcast_to(masses / totals, shape)


def as_array(values: Any) -> Any:
    """A NumPy array if the values are known, so that they can be checked."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
    return jnp.asarray(values) if is_traced else np.asarray(values)


def broadcasts(shape: tuple[Any, ...], target: tuple[Any, ...]) -> bool:
    ends = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, full) for size, full in ends)


def safe_log(masses: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero where there is no mass, so that neither a product with that mass nor a derivative is NaN."""
    return jnp.log(jnp.where(masses > 0, masses, 1))
