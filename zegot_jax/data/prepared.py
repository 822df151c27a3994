"""Prepares a data set on first use and whenever its raw files change, and opens the result."""

import dataclasses
import hashlib
import json
import logging
import os
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import filelock
from PIL import Image

from zegot_jax.data import builders
from zegot_jax.data.classes import ClassList
from zegot_jax.data.coverage import coverage_warnings
from zegot_jax.data.image_files import decode
from zegot_jax.data.masks import Labels, decode_labels
from zegot_jax.data.photos import as_shown
from zegot_jax.data.settings import DataSettings
from zegot_jax.data.sources import source_of
from zegot_jax.data.sources.custom import FORM_OF_FIRST_RELEASE
from zegot_jax.data.sources.listing import Listing, MissingDataError, data_root
from zegot_jax.errors import ZegotError, require_choice
from zegot_jax.files import read_json

_MISREAD = "Release 0.1.0 prepared this data and misread some class files, palettes and masks"
_LATER_KEYS = ("format", "unlabelled", "val_share", "bands", "void_values")
_log = logging.getLogger(__name__)


class Example(NamedTuple):
    id: str
    photo: Image.Image
    labels: Labels


@dataclasses.dataclass(frozen=True)
class Split:
    """A random-access source of decoded examples."""

    records: Any
    applies_profiles: bool = True  # published scores on the benchmarks are of the RGB values as stored

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, index: int) -> Example:
        record = self.records[index]
        id_ = record["id"].decode()
        name = f"The prepared photo of {id_!r}"
        stored = decode(record["photo"], name)
        photo = as_shown(stored if self.applies_profiles else dataclasses.replace(stored, profile=None), name)
        photo.info.pop("icc_profile", None)
        return Example(id_, photo, decode_labels(record["labels"]))


@dataclasses.dataclass(frozen=True)
class PreparedData:
    name: str
    folder: Path
    classes: ClassList
    splits: dict[str, Split]
    form: str
    official_counts: dict[str, int]
    pixels: dict[str, list[int]]  # for each split: void, then each class

    def split(self, name: str) -> Split:
        if name in ("train", "val") and name not in self.splits:
            raise ZegotError(f"The {self.name} data has no {name} photos. Add some to data.root.")
        require_choice("data.eval_split", name, sorted(self.splits))
        return self.splits[name]


def prepare(settings: DataSettings) -> PreparedData:
    data = _open(settings, _prepared_folder(settings))
    for warning in coverage_warnings(data.classes, data.pixels, settings.eval_split):
        _log.warning(warning)
    return data


def _prepared_folder(settings: DataSettings) -> Path:
    source = source_of(settings.name)
    data_dir = Path(settings.tfds_dir or os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets").expanduser()
    home = data_dir / builders.ZegotSegmentation.name
    origin = f"{settings.name}_{_origin_digest(settings)}"
    earlier = sorted(home.glob(f"{origin}_*/{builders.FORMAT_VERSION}"), key=os.path.getmtime)
    try:
        listing = source.find(settings)
    except MissingDataError:
        if not earlier or data_root(settings).exists():
            raise
        _log.warning("%s is gone, so the copy prepared from it is used: %s", data_root(settings), earlier[-1])
        if _may_be_misread(earlier[-1]):
            _log.warning("%s. Restore the raw files to have it prepared again.", _MISREAD)
        return earlier[-1]
    classes = listing.classes or source.class_list(settings)
    for warning in listing.warnings:
        _log.warning(warning)
    for split, samples in listing.splits.items():
        if not samples:
            raise ZegotError(f"The {split} split in {data_root(settings)} has no photos. Add some, or fix data.root.")

    folder = home / f"{origin}_{_content_digest(listing, classes)}" / builders.FORMAT_VERSION
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder.parent / "build.lock"):  # hosts that share a disk build once
            if not folder.exists():
                if earlier:
                    cause = _MISREAD if _may_be_misread(earlier[-1]) else "The raw data has changed"
                    _log.warning("%s, so it is prepared again. You can delete %s", cause, earlier[-1].parent)
                for leftover in folder.parent.glob("incomplete.*"):
                    shutil.rmtree(leftover)
                _log.info("Preparing %s in %s", listing.form, folder)
                builders.build(listing, classes, folder.parent.name, data_dir)
    return folder


def _may_be_misread(folder: Path) -> bool:
    try:
        return read_json(folder / "metadata.json").get("form") == FORM_OF_FIRST_RELEASE
    except ZegotError:
        return False  # opening it reports the damage


def _open(settings: DataSettings, folder: Path) -> PreparedData:
    try:
        records, metadata = builders.open_built(folder)
        splits = {str(name): Split(source, settings.name == "custom") for name, source in records.items()}
        names, texts = metadata["names"], metadata["texts"]
    except Exception as error:  # TFDS, protobuf and ArrayRecord each have their own
        raise ZegotError(f"The prepared data in {folder} is damaged ({error!r}). Delete it and run again.") from error
    classes = ClassList.of(names, settings.unseen, dict(zip(names, texts, strict=True)))
    return PreparedData(
        settings.name, folder, classes, splits, metadata["form"], metadata["official_counts"], metadata["pixels"]
    )


def _origin_digest(settings: DataSettings) -> str:
    """Stands for where the data comes from, and the settings that change its labels."""
    root = str(data_root(settings)) if settings.root else ""
    options = [settings.sbd_root, settings.background, settings.void_value, settings.mask_values, settings.palette]
    # Keys that 0.1.0 lacked count only once changed, so that what it prepared is still found.
    later = [[key, value] for key in _LATER_KEYS if (value := getattr(settings, key)) != getattr(DataSettings, key)]
    return hashlib.sha256(json.dumps([root, *options, settings.mask_orientation, *later]).encode()).hexdigest()[:8]


def _content_digest(listing: Listing, classes: ClassList) -> str:
    """Changes when a raw file is added, removed or rewritten, without reading any of them."""
    digest = hashlib.sha256(json.dumps([classes.names, listing.meaning, listing.problems]).encode())
    for split, samples in listing.splits.items():
        for sample in samples:
            # The demo's photos are drawn, not read, and `meaning` covers what they are drawn from.
            stamps = [_stamp(sample.photo), _stamp(sample.mask)] if isinstance(sample.photo, Path) else []
            digest.update(json.dumps([split, sample.id, stamps]).encode())
    return digest.hexdigest()[:12]


def _stamp(path: Path) -> tuple[str, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None  # the build reports it
    return path.name, status.st_size, status.st_mtime_ns
