"""Checks that a photo and its mask belong together, and encodes the pair for storage."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from zegot_jax.data.masks import Labels, encode_labels
from zegot_jax.data.photos import exif_orientation, open_image, read_photo
from zegot_jax.data.sources.listing import Sample
from zegot_jax.errors import ZegotError

# For each EXIF orientation: whether to mirror left to right, and then how many quarter turns anticlockwise.
_TO_UPRIGHT = {1: (0, 0), 2: (1, 0), 3: (0, 2), 4: (1, 2), 5: (1, 1), 6: (0, 3), 7: (1, 3), 8: (0, 1)}


class Pair(NamedTuple):
    photo: bytes  # the original file, untouched
    labels: bytes  # for the upright photo
    pixel_counts: Int[np.ndarray, " void_and_K"]


def check_pair(sample: Sample, class_count: int, mask_orientation: str) -> Pair | list[str]:
    """The encoded pair, or everything that is wrong with it."""
    name = sample.photo if isinstance(sample.photo, Path) else sample.id
    problems = []
    try:
        content = sample.photo.read_bytes() if isinstance(sample.photo, Path) else sample.photo()
        with open_image(content, name) as image:
            orientation = exif_orientation(image)
            width, height = read_photo(image).size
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
        labels = _align(labels, (height, width), orientation, mask_orientation, sample)
    except ZegotError as error:
        return [*problems, str(error)]
    return Pair(content, encode_labels(labels), np.bincount(labels.ravel() + 1, minlength=class_count + 1))


def _align(labels: Labels, shape: tuple[int, int], orientation: int, drawn_on: str, sample: Sample) -> Labels:
    """Sizes tell whether a mask was drawn on the upright or the stored pixels; where they cannot, `drawn_on` must."""
    mirror, turns = _TO_UPRIGHT[orientation]
    turned = np.rot90(labels[:, ::-1] if mirror else labels, turns)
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
