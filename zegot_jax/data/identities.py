"""Which photos and labels a prepared data set holds, by their content: names, places and file formats do not count."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from zegot_jax import cache
from zegot_jax.errors import ZegotError
from zegot_jax.files import read_json, replacing
from zegot_jax.images.decoding import Bands, StoredImage, decode
from zegot_jax.images.masks import Labels, decode_labels
from zegot_jax.progress import progress_bar
from zegot_jax.threads import ordered_map

_DIGITS = 16  # two of a million photos then share a digest once in 37 million such sets


class Identity(NamedTuple):
    id: str  # the photo's name in its split
    photo: str  # a digest of its pixels
    labels: str  # a digest of its class indices


def content_order(identities: Sequence[Identity]) -> list[int]:
    """Their places in the order that is resampled, so that no name or host changes a resample, and scores pair up."""
    return sorted(range(len(identities)), key=lambda place: (identities[place].photo, identities[place].labels))


def photo_digest(stored: StoredImage) -> str:
    """Of the values in the file, so that no setting for showing them counts."""
    pixels = stored.pixels
    if isinstance(pixels, Bands):
        return _digest(pixels.values)
    return _digest(np.atleast_3d(np.asarray(pixels.convert("RGB") if pixels.mode == "P" else pixels)))


def labels_digest(labels: Labels) -> str:
    return _digest(labels.astype("<i2", copy=False))


def _digest(values: np.ndarray) -> str:
    digest = hashlib.sha256(str(values.shape).encode())
    digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()[:_DIGITS]


def summary_of(identities: Iterable[Identity]) -> str:
    """One digest of all the photos with their labels, in any order."""
    pairs = sorted(one.photo + one.labels for one in identities)
    return hashlib.sha256("".join(pairs).encode()).hexdigest()[:_DIGITS]


def file_in(folder: Path, split: str) -> Path:
    return folder / f"identities-{split}.json"


def write_identities(path: Path, identities: Sequence[Identity]) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(identities))


def identities_of(folder: Path, split: str, records: Any) -> list[Identity]:
    """In the order of `records`. Data that an earlier release prepared is read once, and is left as it is."""
    shards = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in sorted(folder.glob("*record*"))]
    cached = file_in(
        cache.user_folder() / "identities" / hashlib.sha256(repr((folder, shards)).encode()).hexdigest(), split
    )
    for path in (file_in(folder, split), cached):
        with contextlib.suppress(ZegotError, TypeError):
            if len(identities := [Identity(*row) for row in read_json(path)]) == len(records):
                return identities
    stored = (records[index] for index in range(len(records)))
    read = ordered_map(_identity_of_record, stored, min(16, os.cpu_count() or 1))
    identities = list(progress_bar(f"Identifying the {split} photos", len(records), "photo", read, delay=2))
    with contextlib.suppress(OSError):  # they are then read again next time
        write_identities(cached, identities)
    return identities


def _identity_of_record(record: dict[str, bytes]) -> Identity:
    id_ = record["id"].decode()
    photo = decode(record["photo"], f"The prepared photo of {id_!r}")
    return Identity(id_, photo_digest(photo), labels_digest(decode_labels(record["labels"])))
