"""A batch is spread over devices, and on each over accumulation steps. This adds its parts up again."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int

from zegot_jax.training.devices import AXIS

Gradients = TypeVar("Gradients")
Part = TypeVar("Part")
Metrics = dict[str, Array]
_NOT_SUMMED: dict[str, Any] = {"marginal_error": jnp.max, "plan_entropy": jnp.mean, "prompt_similarity": jnp.mean}


def places_in_batch(count: int) -> Int[Array, " count"]:
    """Where this device's `count` images stand in the global batch."""
    return jax.lax.axis_index(AXIS) * count + jnp.arange(count)


def accumulate(
    gradients_of: Callable[[Part], tuple[Gradients, Metrics]], batch: Part, parts: int, like: Gradients
) -> tuple[Gradients, Metrics]:
    """The sum of the parts' gradients, which have the shapes of `like`, and each part's metrics."""

    def add_part(sums: Gradients, part: Part) -> tuple[Gradients, Metrics]:
        gradients, metrics = gradients_of(part)
        return jax.tree.map(jnp.add, sums, gradients), metrics

    divided = jax.tree.map(lambda x: x.reshape(parts, -1, *x.shape[1:]), batch)
    return jax.lax.scan(add_part, jax.tree.map(jnp.zeros_like, like), divided)


def exchange(gradients: Gradients, metrics: Metrics) -> tuple[Gradients, Metrics]:
    """Sums the gradients over the devices, and combines the metrics of all parts, in one message."""
    own_row = jnp.arange(jax.lax.axis_size(AXIS))[:, None] == jax.lax.axis_index(AXIS)
    rows = {name: jnp.where(own_row, values.astype(jnp.float32), 0) for name, values in metrics.items()}
    message, unravel = ravel_pytree((gradients, rows))
    gradients, everywhere = unravel(jax.lax.psum(message, AXIS))
    return gradients, {name: _NOT_SUMMED.get(name, jnp.sum)(values) for name, values in everywhere.items()}


def shared_out(function: Callable[[Any], Array], rows: Any) -> Array:
    """Each device applies `function` to its share of `rows`, and all get every result."""
    devices, index = jax.lax.axis_size(AXIS), jax.lax.axis_index(AXIS)
    share = jax.tree.map(lambda x: x.reshape(devices, -1, *x.shape[1:])[index], rows)
    return jax.lax.all_gather(function(share), AXIS, tiled=True)
