"""The demo's collages, with their dark background as a class. The source `demo` leaves it void."""

import dataclasses
import functools
from pathlib import Path

import numpy as np

from zegot_jax.data import collage
from zegot_jax.data.classes import VOID, ClassList
from zegot_jax.data.images.masks import Labels
from zegot_jax.data.settings import DataSettings
from zegot_jax.data.sources import demo
from zegot_jax.data.sources.listing import Listing, Sample


def class_list(settings: DataSettings) -> ClassList:
    return ClassList.of([*collage.CLASS_NAMES, "background"], settings.unseen)


def find(settings: DataSettings) -> Listing:
    listing = demo.find(settings)
    splits = {
        split: [dataclasses.replace(sample, read_labels=functools.partial(_labels, sample)) for sample in samples]
        for split, samples in listing.splits.items()
    }
    return dataclasses.replace(listing, splits=splits)


def _labels(sample: Sample, mask: Path) -> Labels:
    labels = sample.read_labels(mask)
    return np.where(labels == VOID, np.int16(len(collage.CLASS_NAMES)), labels)
