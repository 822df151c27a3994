"""Training batches, read through Grain. A batch depends only on the seed and the step."""

import dataclasses
import multiprocessing
import os
import re
import signal
import threading
from collections.abc import Generator
from typing import Any, NamedTuple

import grain
import numpy as np
from jaxtyping import Int16, UInt8

from zegot_jax.data.augment import augment
from zegot_jax.data.classes import VOID
from zegot_jax.data.prepared import Split
from zegot_jax.data.settings import DataSettings
from zegot_jax.data.workers import SHARED_MEMORY, require_shared_memory
from zegot_jax.errors import ZegotError

_DEATHS: dict[int, str] = {
    signal.SIGKILL: "It was killed, most likely for lack of memory. Give the job more",
    signal.SIGBUS: f"Most likely {SHARED_MEMORY} is full. Enlarge it",
}


class Batch(NamedTuple):
    pixels: UInt8[np.ndarray, "B S S 3"]
    labels: Int16[np.ndarray, "B S S"]  # a class, VOID or HIDDEN


@dataclasses.dataclass(frozen=True)
class _Reader:
    """Makes one host's share of a step's batch."""

    examples: Any
    relabel: Int16[np.ndarray, " K"]
    settings: DataSettings
    seed: int
    batch_size: int
    share: range

    def __call__(self, step: int) -> Batch:
        table = np.append(self.relabel, np.int16(VOID))  # VOID is -1, so it indexes this last entry
        crops = []
        for position in (step * self.batch_size + offset for offset in self.share):
            example = self.examples[position]
            # Hiding comes first, so that not even the crop sampler sees an unseen class.
            rng = np.random.default_rng([self.seed, position])
            crops.append(augment(example.photo, table.take(example.labels), self.settings, rng))
        return Batch(*map(np.stack, zip(*crops, strict=True)))


def _follow_trainer(worker: int, workers: int) -> None:
    """Ctrl-C and Slurm signal every process, but the trainer needs its batches until it has saved."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    if trainer := multiprocessing.parent_process():  # nor may a worker outlive a trainer that was killed
        threading.Thread(target=_exit_after, args=(trainer,), daemon=True).start()


def _exit_after(trainer: multiprocessing.process.BaseProcess) -> None:
    trainer.join()
    os._exit(1)


def training_batches(
    split: Split,
    relabel: Int16[np.ndarray, " K"],
    settings: DataSettings,
    *,
    seed: int,
    batch_size: int,
    steps: range,
    host: int = 0,
    hosts: int = 1,
) -> Generator[Batch, None, None]:
    """This host's part of the global batch of each of `steps`. Each epoch visits every photo once, in a new order."""
    size = batch_size // hosts
    examples = grain.MapDataset.source(split).shuffle(seed=seed).repeat()
    reader = _Reader(examples, relabel, settings, seed, batch_size, range(host * size, (host + 1) * size))
    batches = grain.MapDataset.range(steps.start, steps.stop).map(reader)
    if settings.workers > 0:
        require_shared_memory(settings.workers, size, settings.crop_size)
        dataset = batches.to_iter_dataset(grain.ReadOptions(num_threads=0)).mp_prefetch(
            grain.MultiprocessingOptions(num_workers=settings.workers, per_worker_buffer_size=2),
            worker_init_fn=_follow_trainer,
        )
    else:
        dataset = batches.to_iter_dataset(grain.ReadOptions(num_threads=1, prefetch_buffer_size=2))
    iterator = iter(dataset)
    try:
        yield from iterator
    except RuntimeError as error:
        if not (died := re.search(r"terminated unexpectedly with exit code (-?\d+)", str(error))):
            raise
        cause = _DEATHS.get(-int(died[1]), "See its own messages above")
        raise ZegotError(
            f"A loader worker died with exit code {died[1]}. {cause}, or lower data.workers; 0 needs no worker. "
            "Running again resumes from the last checkpoint."
        ) from error
    finally:
        iterator.close()
