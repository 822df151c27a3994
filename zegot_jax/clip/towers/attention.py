"""Attention in the form that suits each device."""

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float

_log = logging.getLogger(__name__)
_LONG_SEQUENCE = 512
_CHECKED_TOKENS = 1025  # 512 px with the class token; an odd length is what a fused kernel is likeliest to lack
_FUSED_TOLERANCE = 0.03  # relative; rounding to bfloat16 gives under 0.01
_product = functools.partial(jnp.einsum, preferred_element_type=jnp.float32)
Queries = Float[Array, "B Q heads d"]
Keys = Float[Array, "B T heads d"]
Bias = Float[Array, "Q T"] | None
Fused = bool | Literal["forward"]  # whether cuDNN does the work; with "forward", only where nothing is differentiated


def attend(
    queries: Float[Array, "B Q width"],
    keys: Float[Array, "B T width"],
    values: Float[Array, "B T width"],
    heads: int,
    mask: Bool[Array, "B Q T"] | None = None,
    bias: Bias = None,
    fused: Fused = False,
) -> Float[Array, "B Q width"]:
    query, key, value = (x.reshape(*x.shape[:2], heads, -1) for x in (queries, keys, values))
    if mask is not None or queries.shape[1] < _LONG_SEQUENCE:
        mixed = jax.nn.dot_product_attention(query, key, value, bias, mask=None if mask is None else mask[:, None])
    elif fused and bias is None:
        mixed = (_fused_forward if fused == "forward" else _fused)(query, key, value)
    else:
        mixed = jax.lax.platform_dependent(
            query, key, value, bias, cpu=_head_by_head, tpu=_scoring_twice, default=jax.nn.dot_product_attention
        )
    return mixed.reshape(queries.shape)


def _cudnn(queries: Queries, keys: Keys, values: Keys, **lengths: Array) -> Queries:
    return jax.nn.dot_product_attention(queries, keys, values, implementation="cudnn", **lengths)  # type: ignore[call-overload]


def _cudnn_at_even_length(queries: Queries, keys: Keys, values: Keys) -> Queries:
    """JAX refuses cuDNN's gradient at an odd length, which the class token makes the usual one."""
    batch, asking, offering = queries.shape[0], queries.shape[1], keys.shape[1]
    if asking % 2 == offering % 2 == 0:
        return _cudnn(queries, keys, values)
    mixed = _cudnn(
        *(jnp.pad(x, ((0, 0), (0, x.shape[1] % 2), (0, 0), (0, 0))) for x in (queries, keys, values)),
        query_seq_lengths=jnp.full(batch, asking, jnp.int32),
        key_value_seq_lengths=jnp.full(batch, offering, jnp.int32),
    )
    return mixed[:, :asking]


@jax.custom_vjp
def _fused(queries: Queries, keys: Keys, values: Keys) -> Queries:
    """Only a pass that is differentiated pays for padding. The frozen tower's is not."""
    return _cudnn(queries, keys, values)


_fused.defvjp(functools.partial(jax.vjp, _cudnn_at_even_length), lambda backward, cotangent: backward(cotangent))


@jax.custom_jvp
def _fused_forward(queries: Queries, keys: Keys, values: Keys) -> Queries:
    """cuDNN has no forward mode and no second derivative, so here every derivative is the plain form's."""
    return _cudnn(queries, keys, values)


_fused_forward.defjvp(lambda primals, tangents: jax.jvp(jax.nn.dot_product_attention, primals, tangents))


def with_every_derivative(tower: Any) -> Any:
    """A `Clip` or a `Guide` that is as fast in prediction, and that any of JAX's derivatives can pass through."""
    return dataclasses.replace(tower, fused_attention="forward") if tower and tower.fused_attention else tower


def _scoring_twice(queries: Queries, keys: Keys, values: Keys, bias: Bias) -> Queries:
    """A TPU multiplies faster than it moves data. So it finds each row's top score, and then scores again."""

    def scores(queries: Queries, keys: Keys) -> Float[Array, "B heads Q T"]:
        logits = _product("bqhd,bthd->bhqt", queries, keys) * queries.shape[-1] ** -0.5
        return logits if bias is None else logits + bias

    apart = jax.lax.optimization_barrier  # or the compiler would keep the scores, to use them twice
    top = apart(jax.lax.stop_gradient(scores(queries, keys)).max(-1, keepdims=True))
    weights = jnp.exp(scores(*apart((queries, keys))) - top)
    mixed = _product("bhqt,bthd->bhqd", weights.astype(values.dtype), values) / weights.sum(-1, keepdims=True)
    return mixed.astype(values.dtype).swapaxes(1, 2)


def _head_by_head(queries: Queries, keys: Keys, values: Keys, bias: Bias) -> Queries:
    """One head's weights fit in a CPU's cache; those of all heads together do not."""
    batch, length, heads, size = queries.shape

    def one_head(head: list[Array]) -> Float[Array, "Q d"]:
        query, key, value = head
        apart = jax.lax.optimization_barrier  # fusing these four passes makes XLA's CPU code slower
        logits = apart(_product("qd,td->qt", query * size**-0.5, key))
        if bias is not None:
            logits = apart(logits + bias)
        weights = apart(jnp.exp(logits - apart(logits.max(-1, keepdims=True))))
        mixed = apart(_product("qt,td->qd", weights, value.astype(jnp.float32)))
        return (mixed / weights.sum(-1, keepdims=True)).astype(value.dtype)

    by_head = [x.swapaxes(1, 2).reshape(batch * heads, -1, size) for x in (queries, keys, values)]
    # XLA's CPU compiler undoes a checkpoint outside a loop, and would keep the weights of every head of every block.
    return jax.lax.map(jax.checkpoint(one_head), by_head).reshape(batch, heads, length, size).swapaxes(1, 2)


def _with_gradients(form: Callable[..., Queries]) -> jax.stages.Wrapped:
    """Both passes that a run may use, with the images split over this machine's devices."""

    def both(cotangent: Queries, *arguments: Array) -> list[Array]:
        differentiated, backward = jax.vjp(form, *arguments)
        return [form(*arguments), differentiated, *backward(cotangent)]

    mesh, split = Mesh(np.array(jax.local_devices()), ("images",)), PartitionSpec("images")
    return jax.jit(jax.shard_map(both, mesh=mesh, in_specs=split, out_specs=split, check_vma=False))


@functools.cache
def fused_attention_works(heads: int, size: int) -> bool:
    """Runs cuDNN's attention beside the plain form, with their gradients, on this machine's devices."""
    shape = (jax.local_device_count(), _CHECKED_TOKENS, heads, size)
    inputs = np.random.default_rng(0).standard_normal((4, *shape), np.float32).astype(jnp.bfloat16)

    def results(form: Callable[..., Queries]) -> list[np.ndarray]:
        return [np.asarray(result, np.float32) for result in _with_gradients(form)(*inputs)]

    expected = results(jax.nn.dot_product_attention)
    try:
        pairs = zip(results(_fused), expected, strict=True)
        error = np.max([np.linalg.norm(found - plain) / np.linalg.norm(plain) for found, plain in pairs])
        problem = None if error < _FUSED_TOLERANCE else f"it differs from the plain form by {error:.0%}"
    except Exception as failure:  # JAX, XLA and cuDNN each have their own
        problem = str(failure).strip().partition("\n")[0][:200] or type(failure).__name__
    if problem:
        _log.warning("Fused attention is not used (%s). The plain form gives the same results, more slowly.", problem)
    return not problem
