"""A loaded DINOv2, and its patches' features at any size, from Hugging Face's Flax submodules."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped
from transformers import Dinov2Config
from transformers.models.dinov2.modeling_flax_dinov2 import FlaxDinov2Module

from zegot_jax.clip.model import Params, in_clip_precision
from zegot_jax.clip.towers.attention import Fused, attend
from zegot_jax.clip.towers.layers import embed_patches, on_each_token


@dataclasses.dataclass(frozen=True, eq=False)
class Guide:
    source: str
    config: Dinov2Config
    params: Params
    pixel_mean: tuple[float, ...]
    pixel_std: tuple[float, ...]
    fingerprint: str
    precision: str = "float32"
    fused_attention: Fused = False

    @property
    def name(self) -> str:
        """Without a folder's path, since scores and model cards are shared."""
        return Path(self.source).name if Path(self.source).exists() else self.source


@in_clip_precision
def encode_patches(
    guide: Guide, params: Params, pixels: Shaped[Array, "B H W 3"], grid: tuple[int, ...], layers: int = 1
) -> Float[Array, "B h w channels"]:
    """The tokens of evenly spaced `layers`, up to the last, each after the final norm and side by side.

    The RGB `pixels`, in 0..255, are resized to give this grid.
    """
    module = FlaxDinov2Module(guide.config, dtype=jnp.dtype(guide.precision)).bind({"params": params})
    size = (pixels.shape[0], *(side * guide.config.patch_size for side in grid), 3)
    tokens = _embed(guide, params["embeddings"], jax.image.resize(pixels.astype(jnp.float32), size, "bilinear"), grid)
    states = [tokens]
    for layer in module.encoder.layer.layers:
        states.append(_run_block(guide, layer, states[-1]))
    depths = [math.ceil(guide.config.num_hidden_layers * (index + 1) / layers) for index in range(layers)]
    patches = jnp.concatenate([module.layernorm(states[depth][:, 1:]) for depth in depths], axis=-1)
    return patches.astype(jnp.float32).reshape(pixels.shape[0], *grid, patches.shape[-1])


def _embed(
    guide: Guide, embeddings: Params, pixels: Float[Array, "B H W 3"], grid: tuple[int, ...]
) -> Float[Array, "B tokens C"]:
    projection, table = embeddings["patch_embeddings"]["projection"], embeddings["position_embeddings"][0]
    patches = embed_patches(pixels, guide.pixel_mean, guide.pixel_std, projection["kernel"], guide.precision)
    side = guide.config.image_size // guide.config.patch_size
    # As in PyTorch, which the weights were trained with. Hugging Face's Flax code resizes them otherwise.
    square = table[1:].reshape(side, side, -1)
    positions = jax.image.resize(square, (*grid, table.shape[-1]), "cubic-pytorch", antialias=False)
    class_token = jnp.broadcast_to(embeddings["cls_token"] + table[0], (pixels.shape[0], 1, table.shape[-1]))
    return jnp.concatenate([class_token, patches + (projection["bias"] + positions.reshape(-1, table.shape[-1]))], 1)


def _run_block(guide: Guide, layer: Any, tokens: Float[Array, "B T C"]) -> Float[Array, "B T C"]:
    """A bound `FlaxDinov2Layer`, with the attention that CLIP's tower has."""
    attention, normed = layer.attention.attention, layer.norm1(tokens)
    query, key, value = (on_each_token(dense, normed) for dense in (attention.query, attention.key, attention.value))
    mixed = attend(query, key, value, guide.config.num_attention_heads, fused=guide.fused_attention)
    tokens += layer.layer_scale1(on_each_token(layer.attention.output.dense, mixed))
    return tokens + layer.layer_scale2(on_each_token(layer.mlp, layer.norm2(tokens)))
