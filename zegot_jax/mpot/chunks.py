"""Applies a function of one transport problem to many."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

_CHUNK_ENTRIES = 2**20


def for_each_problem(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap`, which a CPU takes in chunks: a chunk stays in its cache, and waits only for its own slowest problem."""
    batched = jax.vmap(function)
    count, *shape = arguments[0].shape
    chunks = min(count, round(count * math.prod(shape) / _CHUNK_ENTRIES))
    if chunks < 2:
        return batched(*arguments)
    size = math.ceil(count / chunks)

    def in_chunks(*arguments: Any) -> Any:
        def add_chunk(index: Any, results: Any) -> Any:
            start = jnp.minimum(index * size, count - size)  # the last chunk is moved inward
            chunk = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size), arguments)
            return jax.tree.map(
                lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, start, 0), results, batched(*chunk)
            )

        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(batched, *arguments))
        return jax.lax.fori_loop(0, math.ceil(count / size), add_chunk, empty)

    return jax.lax.platform_dependent(*arguments, cpu=in_chunks, default=batched)
