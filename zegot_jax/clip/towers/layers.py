"""A transformer block made of Hugging Face's submodules, with faster attention than theirs."""

from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from zegot_jax.clip.towers.attention import Fused, attend


def l2_normalize(vectors: Float[Array, "*batch D"]) -> Float[Array, "*batch D"]:
    return vectors * jax.lax.rsqrt(jnp.sum(vectors * vectors, axis=-1, keepdims=True) + 1e-12)


def embed_patches(
    pixels: Shaped[Array | np.ndarray, "B H W 3"],
    mean: Sequence[float],
    std: Sequence[float],
    kernel: Float[Array | np.ndarray, "patch patch 3 width"],
    precision: str,
) -> Float[Array, "B M width"]:
    """The patch convolution is one matrix product, which is much faster on a CPU when written as one."""
    (batch, height, width, _), patch = pixels.shape, len(kernel)
    normalized = (jnp.asarray(pixels, jnp.float32) / 255 - jnp.array(mean, jnp.float32)) / jnp.array(std, jnp.float32)
    tiles = normalized.reshape(batch, height // patch, patch, width // patch, patch, 3).swapaxes(2, 3)
    matrix = kernel.reshape(patch * patch * 3, -1)
    return tiles.reshape(batch, -1, len(matrix)).astype(precision) @ matrix.astype(precision)


def on_each_token(module: Any, inputs: Float[Array, "*tokens width"]) -> Float[Array, "*tokens features"]:
    """One tall matrix multiplies faster on a CPU than a batch of short ones."""
    with nn.intercept_methods(_summing_in_float32):
        outputs = module(inputs.reshape(-1, inputs.shape[-1]))
    return outputs.astype(module.dtype).reshape(*inputs.shape[:-1], -1)


def _summing_in_float32(call: Callable[..., Any], arguments: Any, options: Any, context: Any) -> Any:
    """A CPU uses its bfloat16 instructions only for a product whose result is float32."""
    dense = context.module
    if not (isinstance(dense, nn.Dense) and context.method_name == "__call__" and dense.dtype == jnp.bfloat16):
        return call(*arguments, **options)
    weights = dense.variables["params"]
    operands = arguments[0].astype(dense.dtype), jnp.asarray(weights["kernel"], dense.dtype)
    return jnp.matmul(*operands, preferred_element_type=jnp.float32) + weights.get("bias", 0)


def run_block(
    layer: Any,
    tokens: Float[Array, "B T width"],
    mask: Bool[Array, "B T T"] | None = None,
    queries: Int[Array, " Q"] | None = None,
    gates: Float[Array, "B 2"] | None = None,
    fused: Fused = False,
) -> Float[Array, "B Q width"]:
    """Applies a bound `FlaxCLIPEncoderLayer`. With `queries`, only those positions are computed.

    `gates` scale each image's attention and MLP branches.
    """

    def gated(branch: Float[Array, "B Q width"], index: int) -> Float[Array, "B Q width"]:
        return branch if gates is None else branch * gates[:, index, None, None]

    attention, normed = layer.self_attn, layer.layer_norm1(tokens)
    keys, values = on_each_token(attention.k_proj, normed), on_each_token(attention.v_proj, normed)
    if queries is not None:
        tokens, normed = tokens[:, queries], normed[:, queries]
        mask = None if mask is None else mask[:, queries]
    mixed = attend(on_each_token(attention.q_proj, normed), keys, values, attention.num_heads, mask, fused=fused)
    tokens += gated(on_each_token(attention.out_proj, mixed), 0)
    return tokens + gated(on_each_token(layer.mlp, layer.layer_norm2(tokens)), 1)
