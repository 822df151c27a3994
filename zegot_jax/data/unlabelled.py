"""Training photos with no labels: those in `data.extra_photos`, and those that the prepared data sets apart."""

import dataclasses
import hashlib
import logging
import os
import re
from pathlib import Path

import numpy as np
from PIL import Image

from zegot_jax.annotations.export import MASK_WORDS
from zegot_jax.data.identities import photo_digest
from zegot_jax.data.prepared import PreparedData, Split
from zegot_jax.data.signatures import remember, signatures_of
from zegot_jax.datasets.settings import UNLABELLED_SPLIT
from zegot_jax.errors import ZegotError, bullet_list
from zegot_jax.images.decoding import decode
from zegot_jax.images.masks import read_mask
from zegot_jax.images.near_copies import Signature, first_copies
from zegot_jax.images.photos import Rendering, as_shown, check_pages, list_photos, read_photo, with_measured_range
from zegot_jax.images.scenes import RANGE_NOTICE
from zegot_jax.progress import progress_bar
from zegot_jax.threads import ordered_map

_THREADS = min(16, os.cpu_count() or 1)
_NAMED_AS_MASK = re.compile(rf"(?<![a-z])({MASK_WORDS})s?(class|object|fine)?(?![a-z])", re.IGNORECASE)
_FEW_VALUES, _FLAT = 32, 0.75  # a mask has so few, unless its name says what it is; and so many equal neighbours
_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class UnlabelledPhotos:
    """A random-access source. The files are read where they lie."""

    files: list[Path]
    rendering: Rendering
    prepared: Split | None

    @classmethod
    def of(cls, data: PreparedData) -> "UnlabelledPhotos":
        files = []
        if data.settings.extra_photos:
            folder = Path(data.settings.extra_photos).expanduser()
            if not (files := _without_masks(list_photos(folder), folder, data)):
                cause = "it holds no photo" if folder.is_dir() else "there is no such folder"
                raise ZegotError(f"data.extra_photos is {folder}, but {cause}. Give a local folder of photos.")
        rendering = with_measured_range(data.settings.rendering, files)
        if rendering.measured_range:
            _log.info(RANGE_NOTICE, *rendering.measured_range, "data.value_range")
            rendering = dataclasses.replace(rendering, value_range=rendering.measured_range)  # as the run will store it
        return cls(files, rendering, data.splits.get(UNLABELLED_SPLIT))

    def __len__(self) -> int:
        return len(self.files) + len(self.prepared or ())

    def __getitem__(self, index: int) -> Image.Image:
        if index < len(self.files) or self.prepared is None:
            return read_photo(self.files[index], self.rendering)
        return self.prepared[index - len(self.files)].photo

    @property
    def fingerprints(self) -> dict[str, str]:
        """As those of `PreparedData`, whose entry for the same split they replace."""
        digest = hashlib.sha256(repr([(path.name, path.stat().st_size) for path in self.files]).encode()).hexdigest()
        summary = f"{len(self):,} photos ({digest[:8]})"  # all that runs of format 3 hold, so it stays in front
        if self.files:
            contents = ordered_map(lambda path: hashlib.sha256(path.read_bytes()).digest(), self.files, _THREADS)
            summary += f" with content {hashlib.sha256(b''.join(contents)).hexdigest()[:8]}"
        return {UNLABELLED_SPLIT: summary} if len(self) else {}

    def check(self, data: PreparedData) -> list[str]:
        """Reads each file once, so that a bad one does not end the run hours later. Returns the photos' digests."""
        prepared = [identity.photo for identity in data.identities(UNLABELLED_SPLIT)] if self.prepared else []
        if not self.files:
            return prepared

        def identify(path: Path) -> tuple[str, Signature] | ZegotError:
            try:
                stored = decode(path, path, self.rendering.reads_scenes)
                check_pages(stored, path, self.rendering)
                return photo_digest(stored), Signature.of(as_shown(stored, path, self.rendering))
            except ZegotError as error:
                return error

        checks = ordered_map(identify, self.files, _THREADS)
        results = list(progress_bar("Checking extra photos", len(self.files), "photo", checks))
        if problems := [str(result) for result in results if isinstance(result, ZegotError)]:
            raise ZegotError(f"data.extra_photos has {len(problems)} bad file(s):{bullet_list(problems, limit=20)}")
        digests, signatures = zip(*results, strict=True)
        remember(dict(zip(digests, signatures, strict=True)))  # for the result to tell of near copies too
        scored_digests = [identity.photo for identity in data.identities(data.settings.eval_split)]
        scored = list(map(signatures_of(data, scored_digests).__getitem__, scored_digests))
        firsts = first_copies([*scored, *signatures], [*scored_digests, *digests])[len(scored) :]
        if leaked := [path for path, first in zip(self.files, firsts, strict=True) if first < len(scored)]:
            _log.warning(
                "%d extra photo(s) are also in the %s split, or nearly so, which flatters its scores. The first is %s.",
                *(len(leaked), data.settings.eval_split, leaked[0]),
            )
        return [*digests, *prepared]


def _without_masks(files: list[Path], folder: Path, data: PreparedData) -> list[Path]:
    """The folder may be a whole export. Where the labelled photos are drawings themselves, only a name tells."""
    has_drawings = _is_flat(np.asarray(data.split("train")[0].photo), _FEW_VALUES)

    def is_mask(path: Path) -> bool:
        is_named = _NAMED_AS_MASK.search(str(path.relative_to(folder.parent)))
        if path.suffix.lower() in (".jpg", ".jpeg") or (has_drawings and not is_named):
            return False
        try:
            mask = read_mask(path)
        except ZegotError:  # `check` tells if it is no photo either
            return False
        return _is_flat(mask.values if mask.rgb is None else mask.rgb, 256 if is_named else _FEW_VALUES)

    masks = {path for path, found in zip(files, ordered_map(is_mask, files, _THREADS), strict=True) if found}
    if masks:
        _log.warning(
            "%d file(s) in data.extra_photos are masks, and are left out. The first is %s.", len(masks), min(masks)
        )
    return [path for path in files if path not in masks]


def _is_flat(pixels: np.ndarray, most_values: int) -> bool:
    rows = np.atleast_3d(pixels)[:: max(1, len(pixels) // 64)]
    changes = (rows[:, 1:] != rows[:, :-1]).any(-1)
    return changes.sum() <= (1 - _FLAT) * changes.size and len(np.unique(rows[:, 1:][changes], axis=0)) <= most_values
