"""Dense features from every layer of CLIP's image tower, at any input size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from zegot_jax.clip.layers import l2_normalize, run_block
from zegot_jax.clip.model import Clip, Params
from zegot_jax.clip.readouts import READOUTS as READOUTS
from zegot_jax.clip.readouts import check_readout, read_patches


class ImageFeatures(NamedTuple):
    """Unit vectors in the space that CLIP shares with text."""

    patches: Float[Array, "B L h w D"]
    pooled: Float[Array, "B D"]


def encode_images(
    clip: Clip, params: Params, pixels: Shaped[Array, "B H W 3"], readout: str = "plain", last_layers: int | None = None
) -> ImageFeatures:
    """Encodes RGB `pixels` in 0..255, keeping the patches of the `last_layers` layers (default: all).

    `readout` changes the last block for the patches only; `pooled` always comes from the stock block.
    """
    check_readout(clip, readout)
    module = clip.bind(params)
    tower = module.vision_model
    layers = tower.encoder.layers.layers
    grid = (pixels.shape[1] // clip.patch_size, pixels.shape[2] // clip.patch_size)

    def project(tokens: Float[Array, "*tokens width"]) -> Float[Array, "*tokens D"]:
        return l2_normalize(module.visual_projection(tower.post_layernorm(tokens)).astype(jnp.float32))

    states = [tower.pre_layrnorm(_embed(clip, params, pixels, grid)).astype(jnp.float32)]  # residuals stay float32
    for layer in layers[:-1]:
        states.append(run_block(layer, states[-1]))
    if readout == "plain":
        tokens = run_block(layers[-1], states[-1])
        class_token, last_patches = tokens[:, 0], tokens[:, 1:]
    else:
        class_token = run_block(layers[-1], states[-1], queries=jnp.array([0]))[:, 0]
        last_patches = read_patches(readout, layers[-1], states, grid)

    outputs = [*(tokens[:, 1:] for tokens in states[1:]), last_patches]
    patches = jnp.stack([project(output) for output in outputs[-(last_layers or len(layers)) :]], axis=1)
    return ImageFeatures(patches.reshape(*patches.shape[:2], *grid, -1), project(class_token))


def _embed(
    clip: Clip, params: Params, pixels: Shaped[Array, "B H W 3"], grid: tuple[int, int]
) -> Float[Array, "B tokens width"]:
    embeddings = params["vision_model"]["embeddings"]
    batch, patch = len(pixels), clip.patch_size
    mean, std = jnp.array(clip.pixel_mean, jnp.float32), jnp.array(clip.pixel_std, jnp.float32)
    normalized = (pixels.astype(jnp.float32) / 255 - mean) / std
    # The patch convolution is one matrix product, which is much faster on a CPU when written as one.
    tiles = normalized.reshape(batch, grid[0], patch, grid[1], patch, 3).swapaxes(2, 3)
    kernel = embeddings["patch_embedding"]["kernel"].reshape(patch * patch * 3, -1)
    tokens = tiles.reshape(batch, -1, len(kernel)).astype(clip.precision) @ kernel.astype(clip.precision)

    table = embeddings["position_embedding"]["embedding"]
    side, width = clip.config.vision_config.image_size // patch, table.shape[-1]
    positions = jax.image.resize(table[1:].reshape(side, side, width), (*grid, width), "bilinear", antialias=False)
    class_token = jnp.broadcast_to(embeddings["class_embedding"] + table[0], (batch, 1, width))
    return jnp.concatenate([class_token, tokens + positions.reshape(-1, width)], axis=1)
