"""A batch is spread over devices, and on each over accumulation steps. This adds its parts up again."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int

from zegot_jax.training.parallel.devices import AXIS
from zegot_jax.training.parallel.measures import Combined, Measures, combine, tabulate

Gradients = TypeVar("Gradients")
Part = TypeVar("Part")


def places_in_batch(count: int) -> Int[Array, " count"]:
    """Where this device's `count` images stand in the global batch."""
    return jax.lax.axis_index(AXIS) * count + jnp.arange(count)


def accumulate(
    gradients_of: Callable[[Part], tuple[Gradients, Measures]], batch: Part, parts: int, like: Gradients
) -> tuple[Gradients, Measures]:
    """The sum of the parts' gradients, which have the shapes of `like`, and each part's measures."""

    def add_part(sums: Gradients, part: Part) -> tuple[Gradients, Measures]:
        gradients, measures = gradients_of(part)
        return jax.tree.map(jnp.add, sums, gradients), measures

    divided = jax.tree.map(lambda x: x.reshape(parts, -1, *x.shape[1:]), batch)
    return jax.lax.scan(add_part, jax.tree.map(jnp.zeros_like, like), divided)


def exchange(gradients: Gradients, measures: Measures) -> tuple[Gradients, Combined]:
    """Sums the gradients over the devices, and combines the measures of all parts, in one message."""
    is_own = jnp.arange(jax.lax.axis_size(AXIS)) == jax.lax.axis_index(AXIS)
    message, unravel = ravel_pytree((gradients, jnp.where(is_own[:, None, None], tabulate(measures), 0)))
    gradients, tables = unravel(jax.lax.psum(message, AXIS))
    return gradients, combine(measures, tables)


def shared_out(function: Callable[[Any], Array], rows: Any) -> Array:
    """Each device applies `function` to its share of `rows`, and all get every result."""
    devices, index = jax.lax.axis_size(AXIS), jax.lax.axis_index(AXIS)
    share = jax.tree.map(lambda x: x.reshape(devices, -1, *x.shape[1:])[index], rows)
    return jax.lax.all_gather(function(share), AXIS, tiled=True)
