"""Packs the windows of many photos into batches of one shape, and hands each photo its results back in order."""

import collections
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

Tag = TypeVar("Tag")


def run_in_batches(
    jobs: Iterable[tuple[Tag, Sequence[np.ndarray]]], network: Callable[[np.ndarray], Sequence[Any]], size: int
) -> Iterator[tuple[Tag, list[np.ndarray]]]:
    """Yields each job's tag with the network's outputs for its windows.

    A batch is fetched only after the next has been dispatched, so the devices work while the host does.
    """
    waiting: collections.deque[tuple[Tag, int]] = collections.deque()
    queued: list[np.ndarray] = []
    running: collections.deque[tuple[Sequence[Any], int]] = collections.deque()
    done: collections.deque[tuple[np.ndarray, ...]] = collections.deque()

    def dispatch() -> None:
        windows = queued[:size]
        del queued[:size]
        running.append((network(np.stack(windows + windows[-1:] * (size - len(windows)))), len(windows)))

    def collect(leave_running: int) -> Iterator[tuple[Tag, list[np.ndarray]]]:
        while len(running) > leave_running:
            outputs, count = running.popleft()
            done.extend(zip(*(np.asarray(output)[:count] for output in outputs), strict=True))
        while waiting and waiting[0][1] <= len(done):
            tag, count = waiting.popleft()
            yield tag, [np.stack(parts) for parts in zip(*(done.popleft() for _ in range(count)), strict=True)]

    for tag, windows in jobs:
        waiting.append((tag, len(windows)))
        queued.extend(windows)
        while len(queued) >= size:
            dispatch()
            yield from collect(leave_running=1)
    if queued:
        dispatch()
    yield from collect(leave_running=0)
