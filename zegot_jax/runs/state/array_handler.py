"""Orbax's handler of NumPy arrays, made to fail only once every read or write has ended.

Orbax raises at the first failure and closes its event loop with the other arrays in flight. Those then print tracebacks
of their own, and can make again a folder that has just been removed.
"""

import asyncio
from collections.abc import Awaitable, Iterable, Sequence
from typing import Any

import numpy as np
import orbax.checkpoint as ocp


class PatientArrayHandler(ocp.type_handlers.NumpyHandler):
    # Overriding the public `serialize` in this way would take a thread and an event loop for each array.
    async def _background_serialize(self, values: Sequence[np.ndarray], infos: Sequence[Any], args: Any) -> None:
        write = super()._background_serialize
        await _all_ended(write([value], [info], [arg]) for value, info, arg in zip(values, infos, args, strict=True))

    async def deserialize(self, infos: Sequence[Any], args: Any = None) -> list[np.ndarray]:
        read = super().deserialize
        args = args or [ocp.RestoreArgs()] * len(infos)
        arrays = await _all_ended(read([info], [arg]) for info, arg in zip(infos, args, strict=True))
        return [array for (array,) in arrays]


async def _all_ended(operations: Iterable[Awaitable[Any]]) -> list[Any]:
    results = await asyncio.gather(*operations, return_exceptions=True)
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results
