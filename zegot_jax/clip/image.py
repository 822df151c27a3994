"""Dense features from every layer of CLIP's image tower, at any input size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from zegot_jax.clip.layers import attend, l2_normalize, run_block
from zegot_jax.clip.model import Clip, Params

READOUTS = ("plain", "maskclip", "clearclip")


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
    module = clip.bind(params)
    tower = module.vision_model
    layers = tower.encoder.layers.layers
    grid = (pixels.shape[1] // clip.patch_size, pixels.shape[2] // clip.patch_size)

    def project(tokens: Float[Array, "*tokens width"]) -> Float[Array, "*tokens D"]:
        return l2_normalize(module.visual_projection(tower.post_layernorm(tokens)).astype(jnp.float32))

    tokens = tower.pre_layrnorm(_embed(clip, params, pixels, grid)).astype(jnp.float32)  # residuals stay float32
    outputs = []
    for layer in layers[:-1]:
        tokens = run_block(layer, tokens)
        outputs.append(tokens)
    if readout == "plain":
        outputs.append(run_block(layers[-1], tokens))
        class_token = outputs[-1][:, 0]
    else:
        outputs.append(_dense_readout(layers[-1], tokens, readout))
        class_token = run_block(layers[-1], tokens, queries=jnp.array([0]))[:, 0]

    patches = jnp.stack([project(tokens[:, 1:]) for tokens in outputs[-(last_layers or len(layers)) :]], axis=1)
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


def _dense_readout(layer: Any, tokens: Float[Array, "B T width"], readout: str) -> Float[Array, "B T width"]:
    attention, normed = layer.self_attn, layer.layer_norm1(tokens)
    values = attention.v_proj(normed)
    if readout == "clearclip":
        queries = attention.q_proj(normed)
        return attention.out_proj(attend(queries, queries, values, attention.num_heads))
    tokens = tokens + attention.out_proj(values)
    return tokens + layer.mlp(layer.layer_norm2(tokens))
