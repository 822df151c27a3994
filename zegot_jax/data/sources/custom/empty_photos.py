"""`data.empty_photos`: a photo with no shape may show no object, or may not have been labelled yet."""

import dataclasses
from pathlib import Path

import numpy as np

from zegot_jax.data.classes import VOID
from zegot_jax.data.settings import UNLABELLED_SPLIT
from zegot_jax.data.sources.custom.export import NO_SPLIT, Export
from zegot_jax.data.sources.custom.splits import Splits
from zegot_jax.data.sources.listing import Frame, Painted, Painter, Sample


def set_apart(splits: Splits, export: Export) -> tuple[Splits, Splits]:
    """The splits that have labels, and the one that has none if it is asked for."""
    choice = export.settings.empty_photos
    empty = {name: [sample for sample in samples if sample.is_empty] for name, samples in splits.items()}
    if choice == "keep":
        export.warn_about(
            _ids(empty),
            f"photo(s) have no shape, so they are all {export.settings.unlabelled}",
            "If they have not been labelled yet, leave them out with --config.data.empty_photos=drop, or train on them "
            "without labels with --config.data.empty_photos=unlabelled.",
        )
        return splits, {}
    unlabelled = empty.pop("train" if splits.get("train") else NO_SPLIT, []) if choice == UNLABELLED_SPLIT else []
    export.warn_about(_ids(empty), "photo(s) have no labels, and are left out")
    labelled = {name: [sample for sample in samples if not sample.is_empty] for name, samples in splits.items()}
    return labelled, {UNLABELLED_SPLIT: list(map(_all_void, unlabelled))} if unlabelled else {}


def bare_sample(id_: str, photo: Path) -> Sample:
    """For a photo that has no label file."""
    return Sample(id_, photo, photo, _void_painter, is_empty=True)


def _ids(splits: Splits) -> list[str]:
    return [sample.id for samples in splits.values() for sample in samples]


def _all_void(sample: Sample) -> Sample:
    return dataclasses.replace(sample, read_labels=_void_painter)


def _void_painter(path: Path) -> Painter:
    def paint(frame: Frame) -> Painted:
        return Painted(np.full(frame.upright, VOID, np.int16), is_upright=True)

    return paint
