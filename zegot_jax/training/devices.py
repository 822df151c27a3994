"""Data parallelism: the only place that knows of `pmap` and of its leading device axis."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zegot_jax.errors import ZegotError

AXIS = "devices"


def check_batch_size(batch_size: int, accumulation_steps: int) -> None:
    devices = jax.device_count()
    if batch_size % (devices * accumulation_steps):
        parts = f" times accumulation_steps, {accumulation_steps}" if accumulation_steps > 1 else ""
        raise ZegotError(
            f"batch_size is {batch_size}, which is not divisible by the device count, {devices}{parts}. "
            f"Use a multiple of {devices * accumulation_steps}."
        )


def parallel(step: Callable[..., Any]) -> Any:
    """The state, the first argument, is donated: CLIP's weights pass through each step without a copy."""
    return jax.pmap(step, axis_name=AXIS, donate_argnums=0)


def replicate(tree: Any) -> Any:
    count = jax.local_device_count()
    return jax.pmap(lambda copies: copies)(jax.tree.map(lambda x: np.broadcast_to(x, (count, *np.shape(x))), tree))


def unreplicate(tree: Any) -> Any:
    """NumPy copies from the first device. Indexing with `[0]` would run a program for each array."""
    return jax.tree.map(lambda x: np.array(x.addressable_shards[0].data).reshape(x.shape[1:]), tree)


def split(tree: Any) -> Any:
    """Deals this host's batch out to its devices."""
    return jax.tree.map(lambda x: x.reshape(jax.local_device_count(), -1, *x.shape[1:]), tree)
