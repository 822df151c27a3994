"""Solving many problems: in chunks on a CPU, under `jax.shard_map`, and on a mesh."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Shaped

Tree = TypeVar("Tree")
_CHUNK_ENTRIES = 2**19
_FEWEST_CHUNKS = 4  # a smaller batch fits in the cache as it is, and cutting it only adds copies


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of a `shard_map` over which any leaf differs between devices."""
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def varying_with(other: Any, tree: Tree) -> Tree:
    """Marks each leaf as varying wherever `other` does. JAX does so for an operand, but not for a loop's state."""
    axes = varying_axes(other)

    def marked(leaf: Any) -> Any:
        missing = axes - varying_axes(leaf)
        return jax.lax.pcast(leaf, tuple(sorted(missing, key=str)), to="varying") if missing else leaf

    return jax.tree.map(marked, tree)


@contextlib.contextmanager
def without_mesh() -> Iterator[None]:
    """Sets aside the mesh of a caller's `jax.set_mesh`, for code that places its arrays itself."""
    with contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None):
        yield


def sharded_like(function: Callable[..., Tree], batch: Shaped[Array, "..."], axes: int) -> Callable[..., Tree]:
    """On an explicit mesh, leaves the inside of `function` to the compiler.

    Each result is then sharded as the first `axes` axes of `batch` are. On any other mesh, or none, nothing changes.
    """
    sharding = jax.typeof(batch).sharding
    mesh = sharding.mesh if sharding.mesh.explicit_axes else jax.sharding.get_abstract_mesh()
    if not mesh.explicit_axes:
        return function
    results = NamedSharding(mesh, PartitionSpec(*tuple(sharding.spec)[:axes]))
    return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=results)


def for_each_problem(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap`, which a CPU takes in chunks: a chunk stays in its cache, and waits only for its own slowest problem."""
    batched = jax.vmap(jax.jit(function))  # so that it is traced once for all the uses below
    count, *shape = arguments[0].shape
    if jax.export.is_symbolic_dim(count * math.prod(shape)):
        return batched(*arguments)
    chunks = min(count, round(count * math.prod(shape) / _CHUNK_ENTRIES))
    if chunks < _FEWEST_CHUNKS:
        return batched(*arguments)
    size = math.ceil(count / chunks)

    def start_of(index: Any) -> Any:
        return jnp.minimum(index * size, count - size)  # the last chunk is moved inward

    def in_chunks(*arguments: Any) -> Any:
        def chunk_at(index: Any) -> Any:
            return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start_of(index), size), arguments)

        def add_chunk(index: Any, state: Any) -> Any:
            chunk, results = state
            put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start_of(index), axis=0)
            # Each chunk is cut one turn ahead. Cut in its own, the slice would join the arithmetic and unvectorise it.
            return chunk_at(index + 1), jax.tree.map(put, results, batched(*chunk))

        results = jax.eval_shape(batched, *arguments)
        empty = varying_with(arguments, jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), results))
        return jax.lax.fori_loop(0, math.ceil(count / size), add_chunk, (chunk_at(0), empty))[1]

    return jax.lax.platform_dependent(*arguments, cpu=in_chunks, default=batched)
