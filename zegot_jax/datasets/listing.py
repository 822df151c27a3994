"""What a source finds on disk, before any photo is decoded."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from zegot_jax.classes import VOID, ClassList
from zegot_jax.datasets.settings import DataSettings
from zegot_jax.errors import ZegotError
from zegot_jax.images.masks import Labels
from zegot_jax.images.photos import AS_PLAIN_PHOTOS, Rendering
from zegot_jax.text_files import read_list

Size = tuple[int, int]  # height and width


class MissingDataError(ZegotError):
    """The raw data is not where the config says."""


class Frame(NamedTuple):
    """A photo's size as a viewer shows it and as its pixels are stored."""

    upright: Size
    stored: Size
    is_rotated: bool  # or mirrored, by its EXIF tag


class Note(NamedTuple):
    """Something about one shape or photo. Notes with the same `what` are counted in one warning."""

    what: str
    advice: str = ""
    class_name: str = ""
    cause: str = ""


class Painted(NamedTuple):
    labels: Labels
    notes: Sequence[Note] = ()
    is_upright: bool = False  # for certain


Painter = Callable[[Frame], Painted]


class Orientation(NamedTuple):
    """How labels relate to photos that have an EXIF rotation."""

    drawn_on: str  # "upright", "stored", or "auto" if only their size can tell
    is_binding: bool = False  # labels that only fit the other way are refused


_AS_IN_THE_BENCHMARKS = Orientation("stored")


@dataclasses.dataclass(frozen=True, slots=True)
class Sample:
    id: str
    photo: Path | Callable[[], bytes]
    mask: Path  # the file that the labels come from
    read_labels: Callable[[Path], Any]  # gives `Labels`, or a `Painter` where they depend on the photo
    rendering: Rendering = AS_PLAIN_PHOTOS
    is_empty: bool = False  # nothing was drawn on it
    orientation: Orientation | None = None  # where it is not the listing's
    val_share: float | None = None  # its chance to be set aside as val; None if the export has placed it


@dataclasses.dataclass(frozen=True)
class Listing:
    splits: Mapping[str, Sequence[Sample]]
    form: str  # which raw form was found, for the report and the result's protocol
    official_counts: Mapping[str, int] = dataclasses.field(default_factory=dict)
    meaning: object = None  # whatever else decides the labels, as JSON
    problems: Sequence[str] = ()
    warnings: Sequence[str] = ()
    orientation: Orientation = _AS_IN_THE_BENCHMARKS
    check_all: Callable[[], list[str]] = list  # once all labels are read: it raises, or gives warnings
    classes: ClassList | None = None  # where finding the files has already told them
    is_own_data: bool = False  # unlike a benchmark, it is searched for near copies and tiny objects
    reader_revision: int = DataSettings.reader_revision  # whose rules read it, and will divide it
    sources: Sequence[str] = ()  # sentences on which folders were read, and which were not


def relabelled(listing: Listing, labels: Sequence[int], classes: ClassList) -> Listing:
    """`labels` has, for each of its classes, a place in `classes` or VOID."""
    table = np.array([*labels, VOID], np.int16)

    def changed(sample: Sample) -> Sample:
        def read_labels(path: Path) -> Labels | Painter:
            if not callable(read := sample.read_labels(path)):
                return table[read]
            return lambda frame: (painted := read(frame))._replace(labels=table[painted.labels])

        return dataclasses.replace(sample, read_labels=read_labels)

    splits = {name: list(map(changed, samples)) for name, samples in listing.splits.items()}
    return dataclasses.replace(listing, splits=splits, classes=classes, meaning=[listing.meaning, list(labels)])


def data_root(settings: DataSettings) -> Path:
    return Path(os.path.abspath(Path(settings.root).expanduser()))


def require_layout(settings: DataSettings, needed: Sequence[str], instructions: str) -> Path:
    root = data_root(settings)
    missing = [name for name in needed if not (root / name).exists()]
    if not settings.root or missing:
        cause = f"it has no {', '.join(missing)}" if root.is_dir() else "there is no such folder"
        where = f"at {root}: {cause}" if settings.root else "because data.root is empty"
        raise MissingDataError(f"No {settings.name} data {where}. {instructions}")
    return root


def read_ids(path: Path) -> list[str]:
    return list(dict.fromkeys(read_list(path)))
