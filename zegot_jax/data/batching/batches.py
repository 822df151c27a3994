"""Training batches, read through Grain. A batch depends only on the seed and the step."""

import dataclasses
import multiprocessing
import os
import re
import signal
import threading
from collections.abc import Generator
from fractions import Fraction
from typing import Any, NamedTuple

import grain
import numpy as np
from jaxtyping import Int16, UInt8
from PIL import Image

from zegot_jax.data.batching.augment import augment
from zegot_jax.data.batching.workers import SHARED_MEMORY, require_shared_memory
from zegot_jax.data.classes import UNLABELLED, VOID
from zegot_jax.data.images.masks import Labels
from zegot_jax.data.settings import DataSettings
from zegot_jax.data.storage.prepared import Split
from zegot_jax.errors import ZegotError

_DEATHS: dict[int, str] = {
    signal.SIGKILL: "It was killed, most likely for lack of memory. Give the job more",
    signal.SIGBUS: f"Most likely {SHARED_MEMORY} is full. Enlarge it",
}


class Batch(NamedTuple):
    pixels: UInt8[np.ndarray, "B S S 3"]
    labels: Int16[np.ndarray, "B S S"]  # a class, VOID, or a marker such as HIDDEN


class Unlabelled(NamedTuple):
    photos: Any  # a random-access source of images
    first_step: int


@dataclasses.dataclass(frozen=True)
class _Reader:
    """Makes one host's share of a step's batch."""

    examples: Any
    table: Int16[np.ndarray, " K_and_void"]  # VOID is -1, so it indexes the last entry
    settings: DataSettings
    seed: int
    batch_size: int
    share: range
    unlabelled: Unlabelled | None
    unlabelled_share: Fraction

    def __call__(self, step: int) -> Batch:
        crops = []
        for position in (step * self.batch_size + offset for offset in self.share):
            rng = np.random.default_rng([self.seed, position])
            crops.append(augment(*self._example(position), self.settings, rng))
        return Batch(*map(np.stack, zip(*crops, strict=True)))

    def _example(self, position: int) -> tuple[Image.Image, Labels]:
        taken = self._unlabelled_before(position)
        if self.unlabelled and self._unlabelled_before(position + 1) > taken:
            photo = self.unlabelled.photos[taken]
            return photo, np.full(photo.size[::-1], UNLABELLED, np.int16)
        example = self.examples[position - taken]
        # Hiding comes first, so that not even the crop sampler sees an unseen class.
        return example.photo, self.table.take(example.labels)

    def _unlabelled_before(self, position: int) -> int:
        first = self.unlabelled.first_step * self.batch_size if self.unlabelled else 0
        return int(max(0, position - first) * self.unlabelled_share)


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
    void: int = VOID,
    unlabelled: Unlabelled | None = None,
) -> Generator[Batch, None, None]:
    """This host's part of the global batch of each of `steps`. Each epoch visits every photo once, in a new order.

    `relabel` and `void` are the labels that training gets. `unlabelled` photos take their share of all photos, up to
    half of each batch.
    """

    def endless(source: Any) -> Any:
        return grain.MapDataset.source(source).shuffle(seed=seed).repeat()

    size, count = batch_size // hosts, len(unlabelled.photos) if unlabelled else 0
    reader = _Reader(
        endless(split),
        np.append(relabel, np.int16(void)),
        settings,
        seed,
        batch_size,
        range(host * size, (host + 1) * size),
        unlabelled and unlabelled._replace(photos=endless(unlabelled.photos)),
        min(Fraction(count, count + len(split)), Fraction(1, 2)),
    )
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
