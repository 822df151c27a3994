"""How many loader processes a machine has room for."""

import math
import os
import shutil
from pathlib import Path

from zegot_jax.errors import ZegotError

SHARED_MEMORY = Path("/dev/shm")
_BATCHES_IN_FLIGHT = 4  # for each worker: two queued, one being written and one being read
_BYTES_PER_PIXEL = 5  # three colours and a 16-bit label
_WORKERS_PER_ACCELERATOR = 4
_MOST_WORKERS = 16  # each is a Python process of its own, and has a dozen open files in the trainer
_CORES_FOR_TRAINER = 2


def choose_workers(accelerators: int, images: int, side: int) -> int:
    """For batches of `images` crops on this host. Training on a CPU needs the cores, and one thread keeps up."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    room = _free_bytes() / 2 / _bytes_per_worker(images, side)  # other jobs on the machine share it
    workers = int(min(_WORKERS_PER_ACCELERATOR * accelerators, cores - _CORES_FOR_TRAINER, room, _MOST_WORKERS))
    return workers if workers > 1 else 0  # one worker is no faster than the thread


def require_shared_memory(workers: int, images: int, side: int) -> None:
    """Workers hand their batches over through shared memory, and die without a message when it runs out."""
    needed, free = workers * _bytes_per_worker(images, side), _free_bytes()
    if free < needed:
        raise ZegotError(
            f"{workers} loader worker(s) need {needed / 1e6:,.0f} MB in {SHARED_MEMORY}, which has {free / 1e6:,.0f} "
            "MB free. Enlarge it (in Docker: --shm-size), or lower data.workers; 0 needs none."
        )


def _bytes_per_worker(images: int, side: int) -> int:
    return _BATCHES_IN_FLIGHT * images * side**2 * _BYTES_PER_PIXEL


def _free_bytes() -> float:
    return shutil.disk_usage(SHARED_MEMORY).free if SHARED_MEMORY.is_dir() else math.inf
