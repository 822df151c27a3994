"""A batch's crops: the standard segmentation augmentation, at each visit to a photo or in a few views made once."""

import dataclasses
import errno
import logging
import math
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Int16, UInt8
from PIL import Image

from zegot_jax.classes import UNLABELLED, VOID
from zegot_jax.data.prepared import Split
from zegot_jax.datasets.settings import DataSettings
from zegot_jax.files import DISK_RESERVE
from zegot_jax.images.masks import Labels
from zegot_jax.images.photos import PADDING_COLOUR, void_where_missing
from zegot_jax.progress import progress_bar
from zegot_jax.threads import ordered_map

_log = logging.getLogger(__name__)
_CROP_RETRIES = 10
_MAX_LABEL_SHARE = 0.75
_CENSUS_SIDE = 64  # label shares are estimated on a grid of about this many points a side
_RGB_TO_YIQ = np.array([[0.299, 0.587, 0.114], [0.596, -0.274, -0.322], [0.211, -0.523, 0.312]])
_YIQ_TO_RGB = np.linalg.inv(_RGB_TO_YIQ)
Crop = tuple[UInt8[np.ndarray, "S S 3"], Labels]


def augment(
    photo: Image.Image,
    labels: Labels,
    settings: DataSettings,
    rng: np.random.Generator,
    varied: bool = True,
    view: int | None = None,
) -> tuple[UInt8[np.ndarray, "S S 3"], Labels]:
    """The crop is chosen first and only its pixels are resampled, which is several times faster than scaling all.

    With `varied`, a crop that one label dominates is drawn again. Given its number among the photo's `view`s, a crop
    takes its turn along the long side, and every other one is mirrored. So a few views show the whole photo.
    """
    size = settings.crop_size
    zoom = rng.uniform(settings.scale_range[0], settings.scale_range[1])
    scale = settings.photo_scale * zoom or size * zoom / min(labels.shape)
    scaled = np.maximum(1, np.rint(np.array(labels.shape) * scale)).astype(int)
    extent, ratio = np.minimum(scaled, size), labels.shape / scaled

    def crop_labels(corner: Int[np.ndarray, " 2"], step: int = 1) -> Labels:
        rows, columns = (((corner[i] + np.arange(0, extent[i], step) + 0.5) * ratio[i]).astype(int) for i in (0, 1))
        return labels.take(rows, axis=0).take(columns, axis=1)

    for _ in range(1 + _CROP_RETRIES):
        corner = rng.integers(scaled - extent, endpoint=True)
        if not varied or _is_varied(crop_labels(corner, max(1, size // _CENSUS_SIDE))):
            break
    is_mirrored = rng.random() < 0.5
    if view is not None and settings.views > 1:
        long_side = int(np.argmax(scaled))
        corner[long_side] = round((scaled - extent)[long_side] * view / (settings.views - 1))
        is_mirrored = view % 2 == 1
    (top, left), (bottom, right) = corner * ratio, np.minimum((corner + extent) * ratio, labels.shape)
    crop = photo.resize((int(extent[1]), int(extent[0])), Image.Resampling.BILINEAR, box=(left, top, right, bottom))
    cropped_labels = crop_labels(corner)
    if is_mirrored and settings.flip:
        crop, cropped_labels = crop.transpose(Image.Transpose.FLIP_LEFT_RIGHT), cropped_labels[:, ::-1]
    if settings.colour_jitter:
        crop = _recolour(crop, _jitter_matrix(settings.colour_jitter, rng))

    canvas = Image.new("RGB", (size, size), PADDING_COLOUR)
    canvas.paste(crop)
    padded_labels = np.full((size, size), VOID, np.int16)
    padded_labels[: extent[0], : extent[1]] = cropped_labels
    return np.asarray(canvas), padded_labels


def _is_varied(labels: Labels) -> bool:
    counts = np.unique_counts(labels[labels != VOID]).counts
    return bool(len(counts) > 1 and counts.max() <= _MAX_LABEL_SHARE * counts.sum())


def _jitter_matrix(strength: float, rng: np.random.Generator) -> Float[np.ndarray, "3 4"]:
    """Brightness, contrast, saturation and hue, each changed half the time, as one affine map of RGB."""
    brightness, contrast, saturation, hue = rng.uniform(-strength, strength, 4) * (rng.random(4) < 0.5)
    angle, chroma, gain = hue * np.radians(36), 1 + saturation / 2, 1 + contrast / 2
    cosine, sine = chroma * np.cos(angle), chroma * np.sin(angle)
    mixing = gain * _YIQ_TO_RGB @ np.array([[1, 0, 0], [0, cosine, -sine], [0, sine, cosine]]) @ _RGB_TO_YIQ
    return np.column_stack([mixing, np.full(3, gain * 32 * brightness)])


def _recolour(image: Image.Image, matrix: Float[np.ndarray, "3 4"]) -> Image.Image:
    return image.convert("RGB", tuple(matrix.ravel().tolist()))


@dataclasses.dataclass(frozen=True)
class FreshCrops:
    """The labelled photos come first, and then those with no labels."""

    split: Split
    table: Int16[np.ndarray, " K_and_void"]  # training's label for each true one; VOID is -1, so it takes the last
    settings: DataSettings
    unlabelled: Any = ()  # a random-access source of images

    def __len__(self) -> int:
        return len(self.split) + len(self.unlabelled)

    def example(self, index: int) -> tuple[Image.Image, Labels]:
        if index >= len(self.split):
            photo = self.unlabelled[index - len(self.split)]
            return photo, void_where_missing(np.full(photo.size[::-1], UNLABELLED, np.int16), photo)
        example = self.split[index]
        # Hiding comes first, so that not even the crop sampler sees an unseen class. Void may be searched, and a
        # pixel with no data may not.
        return example.photo, void_where_missing(self.table.take(example.labels), example.photo)

    def crop(self, index: int, visit: int, rng: np.random.Generator) -> Crop:
        return augment(*self.example(index), self.settings, rng)


class Views:
    """`settings.views` crops of each photo, in files that vanish with the process.

    A photo's pixels seed its views. So runs with other seeds, labels or further photos share their features.
    """

    def __init__(self, fresh: FreshCrops, folder: Path) -> None:
        self._each, side = fresh.settings.views, fresh.settings.crop_size
        shape = (len(fresh) * self._each, side, side)
        count = math.prod(shape)
        room = _on_disk(5 * count, folder)  # 2 bytes for each label, and 3 for each pixel
        self.labels, self.pixels = room[: 2 * count].view(np.int16).reshape(shape), room[2 * count :].reshape(*shape, 3)

        # A crop that is a good part of its photo need not look for objects, and is then the same for any labels.
        varied = bool(fresh.settings.photo_scale)
        spread = fresh.settings.spread_views and not varied

        def make(index: int) -> None:
            photo, labels = fresh.example(index)
            thumbnail = photo.resize((4, 4), Image.Resampling.NEAREST).tobytes()
            for view in range(self._each):
                place, rng = index * self._each + view, np.random.default_rng([view, *thumbnail])
                crop = augment(photo, labels, fresh.settings, rng, varied, view if spread else None)
                self.pixels[place], self.labels[place] = crop

        made = ordered_map(make, range(len(fresh)), min(8, os.cpu_count() or 1))
        list(progress_bar("Making views", len(fresh), "photo", made))

    def crop(self, index: int, visit: int, rng: np.random.Generator) -> Crop:
        place = index * self._each + visit % self._each
        return self.pixels[place], self.labels[place]


def _on_disk(size: int, folder: Path) -> UInt8[np.ndarray, " size"]:
    """Or in memory, where the disk has no room."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if shutil.disk_usage(folder).free < size + DISK_RESERVE:
            raise OSError(errno.ENOSPC, "it is almost full")
        with tempfile.TemporaryFile(dir=folder) as file:
            if hasattr(os, "posix_fallocate"):  # a full disk is then an error here, and not a crash at a later write
                os.posix_fallocate(file.fileno(), 0, size)
            return np.memmap(file, np.uint8, "r+", shape=size)
    except OSError as error:
        _log.warning(
            "The disk of %s cannot take %d MB of training crops (%s), so they stay in memory. If memory runs out, "
            "free some room there, or set data.tfds_dir to a folder on another disk.",
            *(folder, math.ceil(size / 1e6), error.strerror),
        )
        return np.empty(size, np.uint8)
