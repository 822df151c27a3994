"""Pixel-adaptive mask refinement (PAMR; Araslanov and Roth, 2020), which snaps class scores to a photo's edges.

The affinities depend on the photo alone, and classes do not interact. So compute them once, and refine any number of
classes a chunk at a time.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Shaped

DILATIONS = (8, 16)  # usual at a short side of 336; smaller ones suit smaller photos
ITERATIONS = 10
_DIRECTIONS = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Affinities:
    """Each pixel's weights for the 8 pixels around it at each dilation. They sum to 1."""

    weights: Float[Array, "neighbours H W"]
    dilations: tuple[int, ...] = dataclasses.field(metadata={"static": True})


def pixel_affinities(photo: Shaped[Array, "H W C"], dilations: tuple[int, ...] = DILATIONS) -> Affinities:
    """Each channel is measured against its own local spread, so 0..255 and normalised pixels give the same."""
    samples = 9 * len(dilations)  # the centre counts once at each dilation
    channels = jnp.moveaxis(photo.astype(jnp.float32), -1, 0)
    steps = [neighbour - channels for neighbour in jax.vmap(lambda plane: _neighbours(plane, dilations))(channels)]
    # The deviation of the steps equals that of the samples, and loses no digits in a flat region.
    variance = (_total([step**2 for step in steps]) - _total(steps) ** 2 / samples) / (samples - 1)
    scale = jax.lax.optimization_barrier(1 / (1e-8 + 0.1 * jnp.sqrt(variance)))
    logits = jnp.stack([-_total(list(jnp.abs(step) * scale)) / len(channels) for step in steps])
    return Affinities(jax.nn.softmax(logits, axis=0), dilations)


def refine(
    scores: Float[Array, "K H W"],
    affinities: Affinities,
    size: tuple[ArrayLike, ArrayLike] | None = None,
) -> Float[Array, "K H W"]:
    """Replaces each score by its neighbours' weighted mean, `ITERATIONS` times.

    With `size`, only that many rows and columns count. The photo must have been padded by repeating its edges.
    """

    def step(_: int, plane: Float[Array, "H W"]) -> Float[Array, "H W"]:
        plane = plane if size is None else _edges_repeated(plane, size)
        pairs = zip(affinities.weights, _neighbours(plane, affinities.dilations), strict=True)
        return _total([weight * neighbour for weight, neighbour in pairs])

    def refine_class(plane: Float[Array, "H W"]) -> Float[Array, "H W"]:
        return jax.lax.fori_loop(0, ITERATIONS, step, plane)

    # One class stays in a CPU's cache through all the steps; an accelerator wants them all at once.
    return jax.lax.platform_dependent(
        scores.astype(jnp.float32), cpu=functools.partial(jax.lax.map, refine_class), default=jax.vmap(refine_class)
    )


def _edges_repeated(plane: Float[Array, "H W"], size: tuple[ArrayLike, ArrayLike]) -> Float[Array, "H W"]:
    for axis, length in enumerate(size):
        edge = jax.lax.dynamic_slice_in_dim(plane, jnp.asarray(length) - 1, 1, axis)
        plane = jnp.where(jax.lax.broadcasted_iota(jnp.int32, plane.shape, axis) < length, plane, edge)
    return plane


def _neighbours(plane: Float[Array, "H W"], dilations: tuple[int, ...]) -> list[Float[Array, "H W"]]:
    """The plane as seen from each direction and distance, with its edges repeated."""
    reach = max(dilations)
    # Without the barrier, XLA repeats the padding inside every one of the shifted reads.
    padded = jax.lax.optimization_barrier(jnp.pad(plane, reach, mode="edge"))
    corners = [(reach + down * step, reach + right * step) for step in dilations for down, right in _DIRECTIONS]
    return [padded[top : top + plane.shape[0], left : left + plane.shape[1]] for top, left in corners]


def _total(planes: list[Float[Array, "*shape"]]) -> Float[Array, "*shape"]:
    """Unlike a sum over a stack, this fuses into one pass."""
    return functools.reduce(jnp.add, planes)
