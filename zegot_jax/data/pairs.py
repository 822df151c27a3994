"""Checks that a photo and its mask belong together, and encodes the pair for storage."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from zegot_jax.data.image_files import decode
from zegot_jax.data.masks import Labels, encode_labels
from zegot_jax.data.photos import as_shown, turned_upright
from zegot_jax.data.sources.listing import Sample
from zegot_jax.errors import ZegotError


class Pair(NamedTuple):
    photo: bytes  # the original file, untouched unless bands were chosen
    labels: bytes  # for the upright photo
    pixel_counts: Int[np.ndarray, " void_and_K"]


def check_pair(sample: Sample, class_count: int, mask_orientation: str) -> Pair | list[str]:
    """The encoded pair, or everything that is wrong with it."""
    name = sample.photo if isinstance(sample.photo, Path) else sample.id
    problems = []
    try:
        content = sample.photo.read_bytes() if isinstance(sample.photo, Path) else sample.photo()
        stored = decode(content, name)
        photo = as_shown(stored, name, sample.bands)
        if sample.bands and stored.format == "TIFF":
            photo.save(buffer := io.BytesIO(), "PNG", compress_level=1)
            content = buffer.getvalue()
    except OSError as error:
        problems.append(f"{name} cannot be read: {error.strerror}. Restore it, or take it off the list.")
    except ZegotError as error:
        problems.append(str(error))
    try:
        if not sample.mask.exists():
            raise ZegotError(f"{name} has no mask: {sample.mask} is missing. Add it, or remove the photo.")
        labels = sample.read_labels(sample.mask)
        if problems:
            return problems
        labels = _align(labels, (photo.height, photo.width), stored.orientation, mask_orientation, sample)
    except ZegotError as error:
        return [*problems, str(error)]
    return Pair(content, encode_labels(labels), np.bincount(labels.ravel() + 1, minlength=class_count + 1))


def _align(labels: Labels, shape: tuple[int, int], orientation: int, drawn_on: str, sample: Sample) -> Labels:
    """Sizes tell whether a mask was drawn on the upright or the stored pixels; where they cannot, `drawn_on` must."""
    turned = turned_upright(labels, orientation)
    fitting = {kind: mask for kind, mask in (("upright", labels), ("stored", turned)) if mask.shape == shape}
    if not fitting:
        raise ZegotError(
            f"{sample.mask} is {labels.shape[1]} × {labels.shape[0]}, but {sample.photo} is {shape[1]} × {shape[0]}. "
            "A mask must have the size of its photo."
        )
    if len(fitting) == 1 or orientation == 1:
        return next(iter(fitting.values()))
    if drawn_on not in fitting:
        raise ZegotError(
            f"{sample.photo} has an EXIF rotation, and its mask fits both ways. Set --config.data.mask_orientation to "
            "upright if the masks were drawn on the photos as a viewer shows them, or else to stored."
        )
    return fitting[drawn_on]
