"""Reads any photo as the upright RGB picture that a viewer shows."""

import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from zegot_jax.data.images.decoding import (
    READABLE_SUFFIXES,
    UNREADABLE_SUFFIXES,
    Bands,
    StoredImage,
    decode,
    exif_orientation,
)
from zegot_jax.data.images.tones import picture_of, to_srgb, to_uint8
from zegot_jax.errors import ZegotError

# What looks like a photo is listed even if it cannot be read, so that it gets an error and is not passed over.
PHOTO_SUFFIXES = READABLE_SUFFIXES + UNREADABLE_SUFFIXES
PADDING_COLOUR = (123, 117, 104)  # CLIP's mean pixel
# For each EXIF orientation: whether to mirror left to right, and then how many quarter turns anticlockwise.
_TO_UPRIGHT = {1: (0, 0), 2: (1, 0), 3: (0, 2), 4: (1, 2), 5: (1, 1), 6: (0, 3), 7: (1, 3), 8: (0, 1)}

Photo = str | os.PathLike[str] | Image.Image | np.ndarray


def list_files(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """Matching files at any depth, in order, without the hidden ones that operating systems leave."""
    found, visited = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        visited.add(os.path.realpath(parent))
        folders[:] = [
            name for name in folders if name[0] != "." and os.path.realpath(Path(parent, name)) not in visited
        ]
        found += [Path(parent, name) for name in names if name[0] != "." and name.lower().endswith(suffixes)]
    return sorted(found)


def name_endings(suffix: str) -> Iterator[str]:
    """What to add to a photo's stem until its results have a name of their own: nothing, `_jpg`, `_2`, `_3`..."""
    return itertools.chain(["", suffix.replace(".", "_").lower()], (f"_{number}" for number in itertools.count(2)))


def read_photo(photo: Photo | bytes, bands: Sequence[int] = ()) -> Image.Image:
    """`bands` are the red, green and blue bands of a TIFF, counted from 1. Other formats say which they are."""
    if isinstance(photo, Image.Image):
        photo.load()
        stored = StoredImage(photo, "", exif_orientation(photo), photo.info.get("icc_profile"))
        return as_shown(stored, "This image")
    if isinstance(photo, bytes):
        return as_shown(decode(photo, "A stored photo"), "A stored photo", bands)
    if isinstance(photo, str | os.PathLike):
        return as_shown(decode(Path(photo), Path(photo)), Path(photo), bands)
    return as_shown(StoredImage(Image.fromarray(to_uint8(_channels_last(photo), "This array")), ""), "This array")


def as_shown(stored: StoredImage, name: object, bands: Sequence[int] = ()) -> Image.Image:
    image = stored.pixels
    if isinstance(image, Bands):
        image = picture_of(image, stored.bits, bands if stored.format == "TIFF" else (), name)
    elif image.mode.startswith("I") or image.mode == "F":
        image = Image.fromarray(to_uint8(np.asarray(image), name, 16))
    opaque_mode = "CMYK" if image.mode == "CMYK" else "L" if image.mode in ("1", "L", "LA") else "RGB"
    if image.has_transparency_data:
        image = image.convert("RGBA")
        shown = Image.new("RGB", image.size, "white")
        shown.paste(to_srgb(image.convert(opaque_mode), stored.profile), mask=image.getchannel("A"))
    else:
        shown = to_srgb(image if image.mode == opaque_mode else image.convert(opaque_mode), stored.profile)
    if stored.orientation != 1:
        return Image.fromarray(turned_upright(np.asarray(shown), stored.orientation))
    return shown


def turned_upright(array: np.ndarray, orientation: int) -> np.ndarray:
    mirror, turns = _TO_UPRIGHT[orientation]
    return np.rot90(array[:, ::-1] if mirror else array, turns)


def as_stored(upright: np.ndarray, orientation: int) -> np.ndarray:
    """Undoes `turned_upright`."""
    mirror, turns = _TO_UPRIGHT[orientation]
    array = np.rot90(upright, -turns)
    return array[:, ::-1] if mirror else array


def _channels_last(photo: Any) -> np.ndarray:
    array = np.asarray(photo)
    advice = "Give a path, a PIL image, or a uint8 array of shape [H, W, 3]."
    if array.dtype.kind not in "buif" or array.ndim not in (2, 3) or array.size == 0:
        raise ZegotError(
            f"A {type(photo).__name__} of shape {array.shape} and type {array.dtype} is no photo. {advice}"
        )
    if array.ndim == 2:
        return array
    first, last = array.shape[0] in (1, 3, 4), array.shape[2] in (1, 3, 4)
    # For uint8 the documented layout settles a shape such as [3, 8, 3].
    if first == last and not (last and array.dtype == np.uint8):
        raise ZegotError(f"Cannot tell which axis of shape {array.shape} holds the colour channels. {advice}")
    array = array if last else np.moveaxis(array, 0, -1)
    return array[..., 0] if array.shape[2] == 1 else array
