"""Prepares a data set on first use, and again whenever its raw files change."""

import hashlib
import json
import logging
import os
import shutil
from pathlib import Path

import filelock

from zegot_jax.data import builders
from zegot_jax.data.classes import ClassList
from zegot_jax.data.settings import DataSettings
from zegot_jax.data.sources import source_of
from zegot_jax.data.sources.custom import FORM_OF_FIRST_RELEASE
from zegot_jax.data.sources.listing import Listing, MissingDataError, data_root
from zegot_jax.errors import ZegotError
from zegot_jax.files import read_json

_MISREAD = "Release 0.1.0 prepared this data and misread some class files, palettes and masks"
_LATER_KEYS = ("format", "unlabelled", "val_share", "bands", "void_values")
_log = logging.getLogger(__name__)


def prepared_folder(settings: DataSettings) -> Path:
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
