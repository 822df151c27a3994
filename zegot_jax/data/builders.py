"""The TFDS builder that every data set is stored through, as ArrayRecord files and without TensorFlow."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from zegot_jax.data.classes import ClassList
from zegot_jax.data.pairs import Pair, check_pair
from zegot_jax.data.sources.listing import Listing
from zegot_jax.errors import ZegotError, bullet_list
from zegot_jax.progress import progress_bar
from zegot_jax.threads import ordered_map

FORMAT_VERSION = "1.0.0"


class ZegotSegmentation(tfds.core.GeneratorBasedBuilder):
    """Stores one raw data set in `<data_dir>/zegot_segmentation/<name>/<version>`.

    TFDS writes to a scratch folder and renames it when all is done, so a stopped build never looks finished.
    """

    VERSION = tfds.core.Version(FORMAT_VERSION)

    def __init__(self, listing: Listing, classes: ClassList, name: str, data_dir: Path) -> None:
        self._listing, self._classes = listing, classes
        # Shuffling stays on: without it TFDS sorts a whole split in memory.
        super().__init__(config=tfds.core.BuilderConfig(name=name), data_dir=data_dir, file_format="array_record")

    def _info(self) -> tfds.core.DatasetInfo:
        encoded = tfds.features.Scalar(np.str_)
        return tfds.core.DatasetInfo(
            builder=self,
            description="Photo files, each with a PNG of its class indices plus one. Zero is void.",
            features=tfds.features.FeaturesDict({"id": tfds.features.Text(), "photo": encoded, "labels": encoded}),
            metadata=tfds.core.MetadataDict(
                form=self._listing.form,
                official_counts=dict(self._listing.official_counts),
                names=self._classes.names,
                texts=self._classes.texts,
                pixels={},
            ),
        )

    def _split_generators(self, dl_manager: Any) -> dict[str, Iterator[tuple[str, dict[str, Any]]]]:
        self._pairs = self._checked_pairs()
        return {split: self._generate_examples(split) for split in self._listing.splits}

    def _generate_examples(self, split: str) -> Iterator[tuple[str, dict[str, Any]]]:
        pixels = np.zeros(len(self._classes) + 1, np.int64)
        for sample in self._listing.splits[split]:
            pair = next(self._pairs)
            pixels += pair.pixel_counts
            yield sample.id, {"id": sample.id, "photo": pair.photo, "labels": pair.labels}
        totals = self.info.metadata["pixels"]
        totals[split] = pixels.tolist()
        if len(totals) == len(self._listing.splits):
            self._pairs.close()
            if self._listing.check_totals:
                void, *classes = np.sum(list(totals.values()), axis=0).tolist()
                self._listing.check_totals(classes, void)

    def _checked_pairs(self) -> Any:
        """Yields the pairs of all splits. After the first fault it only checks on, to report every fault at once."""
        samples = [sample for split in self._listing.splits.values() for sample in split]
        problems = list(self._listing.problems)
        checked = ordered_map(
            lambda sample: check_pair(sample, len(self._classes), self._listing.orientation),
            samples,
            threads=min(16, os.cpu_count() or 1),
        )
        with progress_bar("Preparing data", len(samples), "photo") as bar:
            for result in checked:
                bar.update()
                if not isinstance(result, Pair):
                    problems += result
                elif not problems:
                    yield result
        raise ZegotError(f"Nothing was prepared, because of {len(problems)} bad file(s):{bullet_list(problems)}")


def build(listing: Listing, classes: ClassList, name: str, data_dir: Path) -> None:
    builder = ZegotSegmentation(listing, classes, name, data_dir)
    tfds.disable_progress_bar()  # ours knows the total
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # TFDS prints about downloads, and there are none
            builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))
    finally:
        tfds.enable_progress_bar()


def open_built(folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Random-access records for each split, and the metadata."""
    builder = tfds.builder_from_directory(folder)
    return builder.as_data_source(), dict(builder.info.metadata)
