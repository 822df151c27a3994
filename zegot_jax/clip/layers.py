"""A transformer block made of Hugging Face's submodules, with faster attention than theirs."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_LONG_SEQUENCE = 512


def l2_normalize(vectors: Float[Array, "*batch D"]) -> Float[Array, "*batch D"]:
    return vectors * jax.lax.rsqrt(jnp.sum(vectors * vectors, axis=-1, keepdims=True) + 1e-12)


def on_each_token(module: Any, inputs: Float[Array, "B T width"]) -> Float[Array, "B T width"]:
    """One tall matrix multiplies faster on a CPU than a batch of short ones."""
    return module(inputs.reshape(-1, inputs.shape[-1])).reshape(inputs.shape)


def run_block(
    layer: Any,
    tokens: Float[Array, "B T width"],
    mask: Bool[Array, "B T T"] | None = None,
    queries: Int[Array, " Q"] | None = None,
) -> Float[Array, "B Q width"]:
    """Applies a bound `FlaxCLIPEncoderLayer`. With `queries`, only those positions are computed."""
    attention, normed = layer.self_attn, layer.layer_norm1(tokens)
    keys, values = on_each_token(attention.k_proj, normed), on_each_token(attention.v_proj, normed)
    if queries is not None:
        tokens, normed = tokens[:, queries], normed[:, queries]
        mask = None if mask is None else mask[:, queries]
    mixed = attend(on_each_token(attention.q_proj, normed), keys, values, attention.num_heads, mask)
    tokens += on_each_token(attention.out_proj, mixed)
    return tokens + on_each_token(layer.mlp, layer.layer_norm2(tokens))


def attend(
    queries: Float[Array, "B Q width"],
    keys: Float[Array, "B T width"],
    values: Float[Array, "B T width"],
    heads: int,
    mask: Bool[Array, "B Q T"] | None = None,
    bias: Float[Array, "Q T"] | None = None,
) -> Float[Array, "B Q width"]:
    query, key, value = (x.reshape(*x.shape[:2], heads, -1) for x in (queries, keys, values))
    if mask is None and queries.shape[1] >= _LONG_SEQUENCE:
        mixed = jax.lax.platform_dependent(
            query, key, value, bias, cpu=_attend_head_by_head, default=jax.nn.dot_product_attention
        )
    else:
        mixed = jax.nn.dot_product_attention(query, key, value, bias, mask=None if mask is None else mask[:, None])
    return mixed.reshape(queries.shape)


def _attend_head_by_head(
    queries: Float[Array, "B Q heads d"],
    keys: Float[Array, "B T heads d"],
    values: Float[Array, "B T heads d"],
    bias: Float[Array, "Q T"] | None,
) -> Float[Array, "B Q heads d"]:
    """One head's weights fit in a CPU's cache; those of all heads together do not."""
    batch, length, heads, size = queries.shape

    def one_head(head: list[Array]) -> Float[Array, "Q d"]:
        query, key, value = head
        apart = jax.lax.optimization_barrier  # fusing these four passes makes XLA's CPU code slower
        logits = apart(jnp.einsum("qd,td->qt", query * size**-0.5, key, preferred_element_type=jnp.float32))
        if bias is not None:
            logits = apart(logits + bias)
        weights = apart(jnp.exp(logits - apart(logits.max(-1, keepdims=True))))
        return (apart(weights.astype(value.dtype) @ value) / weights.sum(-1, keepdims=True)).astype(value.dtype)

    by_head = [x.swapaxes(1, 2).reshape(batch * heads, -1, size) for x in (queries, keys, values)]
    return jax.lax.map(one_head, by_head).reshape(batch, heads, length, size).swapaxes(1, 2)
