"""Data parallelism: spreading a batch over devices with `pmap` and over accumulation steps, and adding it up again."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from zegot_jax.clip.loading import on_local_devices
from zegot_jax.errors import ZegotError
from zegot_jax.training.measures import Combined, Measures, combine, tabulate

AXIS = "devices"
Gradients = TypeVar("Gradients")
Part = TypeVar("Part")


def check_batch_size(batch_size: int, accumulation_steps: int, devices: int) -> None:
    if batch_size % devices:
        raise ZegotError(
            f"batch_size is {batch_size}, which is not divisible by the device count, {devices}. Use a multiple of "
            f"{devices}; or, to resume a run, a number of devices that divides its batch."
        )
    if (share := batch_size // devices) % accumulation_steps:
        divisors = ", ".join(str(parts) for parts in range(1, share + 1) if not share % parts)
        raise ZegotError(
            f"batch_size is {batch_size}, which is not divisible by the device count, {devices} times "
            f"accumulation_steps, {accumulation_steps}. Set accumulation_steps to one of {divisors}."
        )


def parallel(step: Callable[..., Any]) -> Any:
    """The first argument, the state, is donated. The second has no device axis: see `share`."""
    return jax.pmap(step, axis_name=AXIS, in_axes=(0, None, 0, 0, 0), donate_argnums=0)


def planned_bytes(step: Any, arguments: Sequence[Any]) -> int:
    """What a `parallel` step needs on all local CPU devices. The call that follows finds it compiled."""
    plan = step.lower(*arguments).compile().memory_analysis()
    return plan.argument_size_in_bytes + jax.local_device_count() * plan.temp_size_in_bytes


def share(tree: Any) -> Any:
    """Puts a tree on every local device. Arrays that are there already, as CLIP's are, are not copied."""
    local = on_local_devices(tree)
    if jax.process_count() == 1:
        return local
    # `pmap` would otherwise make this conversion at every step, in Python, for each of CLIP's 400 arrays.
    everywhere = NamedSharding(Mesh(np.array(jax.devices()), (AXIS,)), PartitionSpec())
    return jax.tree.map(
        lambda x: jax.make_array_from_single_device_arrays(x.shape, everywhere, [s.data for s in x.addressable_shards]),
        local,
    )


def replicate(tree: Any) -> Any:
    count = jax.local_device_count()
    return jax.pmap(lambda copies: copies, AXIS)(
        jax.tree.map(lambda x: np.broadcast_to(x, (count, *np.shape(x))), tree)
    )


def unreplicate(tree: Any) -> Any:
    """NumPy copies from the first device. Indexing with `[0]` would run a program for each array."""
    return jax.tree.map(lambda x: np.array(x.addressable_shards[0].data).reshape(x.shape[1:]), tree)


def split(tree: Any) -> Any:
    """Deals this host's batch out to its devices."""
    return jax.tree.map(lambda x: x.reshape(jax.local_device_count(), -1, *x.shape[1:]), tree)


def places_in_batch(count: int, axis: Hashable = AXIS) -> Int[Array, " count"]:
    """Where this device's `count` images stand in the global batch."""
    return jax.lax.axis_index(axis) * count + jnp.arange(count)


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
