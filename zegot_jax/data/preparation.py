"""Prepares a data set on first use, and again whenever its raw files change."""

import dataclasses
import hashlib
import json
import logging
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import filelock

from zegot_jax.annotations import reading
from zegot_jax.annotations.export import REVISIONS
from zegot_jax.classes import ClassList
from zegot_jax.data import builders, splitting
from zegot_jax.datasets import ade20k, cityscapes, coco_stuff, collages, context, demo, voc
from zegot_jax.datasets.listing import Listing, MissingDataError, data_root
from zegot_jax.datasets.settings import DataSettings
from zegot_jax.errors import ZegotError, require_choice
from zegot_jax.files import read_json

_SOURCES = {
    "demo": demo,
    "collages": collages,
    "voc": voc,
    "voc21": voc,
    "context": context,
    "coco_stuff": coco_stuff,
    "ade20k": ade20k,
    "cityscapes": cityscapes,
    "custom": reading,
}
MISREAD = "Release 0.1.0 prepared this data and misread some class files, palettes and masks"
_KEYS_SINCE_0_2 = ("format", "unlabelled", "val_share", "bands", "void_values")
_CUSTOM_KEYS_SINCE_0_3 = ("shape_order", "reader_revision", "empty_photos", "rename")
FEATURES_FOLDER = "zegot_features"
_log = logging.getLogger(__name__)


def source_of(name: str) -> ModuleType:
    require_choice("data.name", name, list(_SOURCES))
    return _SOURCES[name]


def later_settings(settings: DataSettings) -> list[list[Any]]:
    """Keys that an earlier release lacked name a folder only once changed, so that what it prepared is still found."""
    keys = _KEYS_SINCE_0_2 + _CUSTOM_KEYS_SINCE_0_3 * (settings.name == "custom")
    return [[key, value] for key in keys if (value := getattr(settings, key)) != getattr(DataSettings, key)]


def with_older_rules(settings: DataSettings) -> list[DataSettings]:
    """An earlier release's copy stands in for one by today's defaults, but not for one with settings of the user's."""
    order = "file" if settings.shape_order == "auto" else settings.shape_order
    oldest = dataclasses.replace(settings, shape_order=order, reader_revision=DataSettings.reader_revision)
    between = range(settings.reader_revision - 1, oldest.reader_revision, -1)
    return [*(dataclasses.replace(settings, reader_revision=revision) for revision in between), oldest]


def read_by_older_rules(older: DataSettings) -> str:
    return (
        f"It was read by the rules of release {REVISIONS[older.reader_revision]}. Restore the raw files to have it "
        "prepared again, which may change the labels. To keep a new run on these, pass "
        f"--config.data.shape_order={older.shape_order} --config.data.reader_revision={older.reader_revision}."
    )


def may_be_misread(metadata: Mapping[str, Any]) -> bool:
    return metadata.get("form") == "custom data"  # only 0.1.0 named no format


def prepared_folder(settings: DataSettings) -> Path:
    folder = _found_or_built(settings)
    for warning in stored_metadata(folder).get("warnings", ()):
        _log.warning(warning)
    return folder


def stored_metadata(folder: Path) -> dict[str, Any]:
    try:
        metadata = read_json(folder / "metadata.json")
    except ZegotError:
        return {}  # opening it reports the damage
    return metadata if isinstance(metadata, dict) else {}


def data_dir_of(tfds_dir: str | Path | None) -> Path:
    return Path(tfds_dir or os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets").expanduser()


def _found_or_built(settings: DataSettings) -> Path:
    source = source_of(settings.name)
    if settings.name != "custom" and (settings.rename or settings.empty_photos != DataSettings.empty_photos):
        raise ZegotError(f"data.rename and data.empty_photos have no effect on the {settings.name} data. Remove them.")
    data_dir = data_dir_of(settings.tfds_dir)
    home = data_dir / builders.ZegotSegmentation.name
    earlier = _copies(settings, home)
    try:
        listing = source.find(settings)
    except MissingDataError:
        if data_root(settings).exists() or not (copy := _copy_without_raw_files(settings, home)):
            raise
        return copy
    classes = listing.classes or source.class_list(settings)
    for line in listing.sources:
        _log.info(line)
    for warning in listing.warnings:
        _log.warning(warning)
    for split, samples in listing.splits.items():
        if not samples:
            raise ZegotError(f"The {split} split in {data_root(settings)} has no photos. Add some, or fix data.root.")

    folder = home / f"{_origin(settings)}_{_content_digest(listing, classes)}" / builders.FORMAT_VERSION
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder.parent / "build.lock"):  # hosts that share a disk build once
            if not folder.exists():
                if earlier:
                    misread = may_be_misread(stored_metadata(earlier[-1]))
                    cause = MISREAD if misread else "The raw data has changed"
                    _log.warning("%s, so it is prepared again. You can delete %s", cause, earlier[-1].parent)
                for leftover in folder.parent.glob("incomplete.*"):
                    shutil.rmtree(leftover)
                _log.info("Preparing %s in %s", listing.form, folder)
                sides_file = _sides_file(data_root(settings), settings, home)
                own_sides = splitting.read_sides(sides_file)
                listing, sides = splitting.with_made_split(listing, _sides_nearby(listing, settings, home) | own_sides)
                builders.build(listing, classes, folder.parent.name, data_dir)
                if sides:
                    splitting.write_sides(sides_file, own_sides | sides)
    return folder


def _sides_file(root: Path, settings: DataSettings, home: Path) -> Path:
    """Revision 6 starts afresh, since earlier ones took different pictures in one frame for near copies."""
    rules = [6] * (settings.reader_revision >= 6)
    return home / f"split_{_digest([str(root), settings.val_share, *rules])}.json"


def _sides_nearby(listing: Listing, settings: DataSettings, home: Path) -> splitting.Sides:
    """The splits made for the folders above and below `data.root`, which share photos with it. The deepest wins."""
    if settings.reader_revision < 6:
        return {}
    label_folders = {sample.mask.parent for sample in listing.splits.get("train", ()) if sample.val_share is not None}
    roots = sorted({root for folder in label_folders for root in (folder, *folder.parents)})
    files = (_sides_file(root, settings, home) for root in roots)
    return {photo: is_val for file in files for photo, is_val in splitting.read_sides(file).items()}


def _copies(settings: DataSettings, home: Path) -> list[Path]:
    return sorted(home.glob(f"{_origin(settings)}_*/{builders.FORMAT_VERSION}"), key=os.path.getmtime)


def _copy_without_raw_files(settings: DataSettings, home: Path) -> Path | None:
    read_with = next((one for one in (settings, *with_older_rules(settings)) if _copies(one, home)), settings)
    if not (copies := _copies(read_with, home)):
        return None
    _log.warning("%s is gone, so the copy prepared from it is used: %s", data_root(settings), copies[-1])
    if may_be_misread(stored_metadata(copies[-1])):
        _log.warning("%s. Restore the raw files to have it prepared again.", MISREAD)
    elif read_with != settings:
        _log.warning(read_by_older_rules(read_with))
    return copies[-1]


def _origin(settings: DataSettings) -> str:
    """Stands for where the data comes from, and the settings that change its labels."""
    root = str(data_root(settings)) if settings.root else ""
    options = [settings.sbd_root, settings.background, settings.void_value, settings.mask_values, settings.palette]
    later = later_settings(settings)
    return f"{settings.name}_{_digest([root, *options, settings.mask_orientation, *later])}"


def _digest(values: list[Any]) -> str:
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:8]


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
