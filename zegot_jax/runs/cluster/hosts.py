"""Keeping the hosts of one run in step. With a single process, each function is a plain call."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from zegot_jax.errors import ZegotError

Value = TypeVar("Value")


def is_first() -> bool:
    return jax.process_index() == 0


def gather(value: Value) -> list[Value]:
    """Every host's `value`, in host order. It travels as bytes, because JAX would cut int64 to int32."""
    if jax.process_count() == 1:
        return [value]
    payload = np.frombuffer(pickle.dumps(value), np.uint8)  # between the processes of one job only, never from disk
    sizes = multihost_utils.process_allgather(np.array(len(payload), np.int32)).ravel()
    padded = multihost_utils.process_allgather(np.pad(payload, (0, sizes.max() - len(payload))))
    return [pickle.loads(row[:size].tobytes()) for row, size in zip(padded, sizes, strict=True)]


def on_every_host(work: Callable[[], Value]) -> Value:
    """Returns this host's own result. If any host fails, all raise, so that none is left waiting."""
    if jax.process_count() == 1:
        return work()
    result: Any = None
    message = None
    try:
        result = work()
    except (ZegotError, OSError) as error:
        message = f"Host {jax.process_index()}: {error}"
    for failure in gather(message):
        if failure:
            raise ZegotError(failure)
    return result


def on_first_host(work: Callable[[], Value]) -> Value:
    """Runs `work` on the first host, and gives its result or its error to all."""
    result: Any = on_every_host(lambda: work() if is_first() else None)
    return gather(result)[0]
