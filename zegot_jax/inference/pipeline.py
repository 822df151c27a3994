"""From photos to label maps: windows, batches, the network and labelling. `Segmenter` is its public face."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Self

import numpy as np

from zegot_jax.clip.model import Clip
from zegot_jax.data.classes import ClassList
from zegot_jax.data.photos import Photo, read_photo
from zegot_jax.errors import ZegotError
from zegot_jax.inference import windows
from zegot_jax.inference.background import Floor, background_place
from zegot_jax.inference.batching import run_in_batches
from zegot_jax.inference.labelling import Labeller, Segmentation, Source
from zegot_jax.inference.predictor import Predictor
from zegot_jax.inference.refinement import Refiner
from zegot_jax.inference.scoring import Scorer
from zegot_jax.inference.stock import PublishedProtocol
from zegot_jax.runs.record import RunRecord
from zegot_jax.runs.restore import LoadedRun
from zegot_jax.threads import ordered_map

_MAX_PROBABILITIES = 2**30
_THREADS = min(4, os.cpu_count() or 1)


def default_batch_size(clip: Clip, crop_size: int, platform: str) -> int:
    patches = 1024 if platform == "cpu" else 8192  # a CPU gains nothing from a batch once its matrices are large
    return min(32, max(1, patches // (crop_size // clip.patch_size) ** 2))


class Pipeline:
    def __init__(
        self,
        predictor: Predictor,
        crop_size: int,
        batch_size: int | None,
        record: RunRecord | None = None,
        protocol: PublishedProtocol | None = None,
    ) -> None:
        """`record` is that of the run that the weights come from; a stock CLIP has none, and may have a `protocol`."""
        clip = predictor.model.clip
        clip.check_crop_size(crop_size)
        if batch_size is None:
            batch_size = default_batch_size(clip, crop_size, predictor.devices[0].platform)
        if batch_size < 1:
            raise ZegotError(f"The batch size is {batch_size}. It must be at least 1.")
        self.predictor, self.crop_size, self.batch_size, self.record = predictor, crop_size, batch_size, record
        self.protocol = protocol

    @classmethod
    def of_run(cls, run: LoadedRun, batch_size: int | None = None) -> Self:
        predictor = Predictor(run.model, run.params, run.record.trained_classes)
        return cls(predictor, run.record.config.data.crop_size, batch_size, run.record)

    @property
    def seen_penalty(self) -> float:
        """What an inductive run takes off the sigmoid scores of the classes that it was trained on."""
        training = self.record.config.training if self.record else None
        return training.seen_penalty if training is not None and training.setting == "inductive" else 0.0

    def scan(self, data_name: str = "") -> windows.Scan:
        """How photos are scaled and cut. The published protocol has a size of its own for some data sets."""
        return self.protocol.scan(self.crop_size, data_name) if self.protocol else windows.Scan.of_crop(self.crop_size)

    def floor(self, classes: ClassList) -> Floor | None:
        place = background_place(classes)
        return Floor(place, self.protocol.background_floor) if self.protocol and place is not None else None

    def stream(
        self,
        photos: Iterable[Photo],
        classes: ClassList,
        *,
        probabilities: bool = False,
        threshold: float | None = None,
        refine: bool = False,
        bands: Sequence[int] = (),
        scan: windows.Scan | None = None,
        return_errors: bool = False,
    ) -> Iterator[Segmentation | ZegotError]:
        vocabulary = self.predictor.vocabulary(classes)
        scan = scan or self.scan()
        refiner = Refiner(scan.short_side) if refine else None
        centred = self.predictor.model.settings.centred
        scorer = Scorer(vocabulary.order, vocabulary.trained_on, self.seen_penalty, self.floor(classes), centred)
        labeller = Labeller(classes.names, scorer, threshold, probabilities, refiner)

        def cut(photo: Photo) -> tuple[Source | ZegotError, list[np.ndarray]]:
            try:
                image = read_photo(photo, bands)
                if probabilities and image.width * image.height * len(classes) > _MAX_PROBABILITIES:
                    raise ZegotError(
                        f"Probabilities for {image.width} × {image.height} pixels and {len(classes)} classes would "
                        "take over 4 GB. Scale the photo down, or ask for labels only."
                    )
                layout, crops = windows.cut(image, self.crop_size, scan)
                return Source(photo, layout, bands, refiner.guide(image) if refiner else None), crops
            except ZegotError as error:
                if not return_errors:
                    raise
                return error, []

        def finish(job: tuple[Source | ZegotError, list[np.ndarray]]) -> Segmentation | ZegotError:
            source, branches = job
            return source if isinstance(source, ZegotError) else labeller(source, branches)

        size = self.batch_size * len(self.predictor.devices)
        jobs = ordered_map(cut, photos, _THREADS)
        return ordered_map(finish, run_in_batches(jobs, self.predictor.network(vocabulary), size), _THREADS)
