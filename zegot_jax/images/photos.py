"""Finds photos in a folder, and reads any of them as the upright RGB picture that a viewer shows."""

import contextlib
import dataclasses
import io
import itertools
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from jaxtyping import Int
from PIL import Image
from PIL.PngImagePlugin import PngImageFile, PngInfo

from zegot_jax.classes import VOID
from zegot_jax.errors import ZegotError
from zegot_jax.images.decoding import (
    READABLE_SUFFIXES,
    SCENE_MARK,
    UNREADABLE_SUFFIXES,
    Bands,
    StoredImage,
    decode,
    exif_orientation,
    read_header,
)
from zegot_jax.images.scenes import Missing, Scene, Spread, ValueRange, are_flat, common_range, range_of
from zegot_jax.images.tones import RangeError, picture_of, to_srgb, to_uint8, warn_once

# What looks like a photo is listed even if it cannot be read, so that it gets an error and is not passed over.
PHOTO_SUFFIXES = READABLE_SUFFIXES + UNREADABLE_SUFFIXES
PADDING_COLOUR = (123, 117, 104)  # CLIP's mean pixel
_FEW_LEVELS = 32  # of the 256
_GIVE_A_RANGE = (
    "If it should not be, give the values that become black and white with --value-range, or data.value_range for a "
    "data set."
)
# For each EXIF orientation: whether to mirror left to right, and then how many quarter turns anticlockwise.
_TO_UPRIGHT = {1: (0, 0), 2: (1, 0), 3: (0, 2), 4: (1, 2), 5: (1, 1), 6: (0, 3), 7: (1, 3), 8: (0, 1)}

Photo = str | os.PathLike[str] | Image.Image | np.ndarray
RESULT_MARK = "zegot_source"


@dataclasses.dataclass(frozen=True)
class Rendering:
    """How a file's values become a picture."""

    bands: tuple[int, ...] = ()  # the red, green and blue of a TIFF, counted from 1. Other formats say which they are
    value_range: ValueRange = ()  # for every file of over 8 bits
    measured_range: ValueRange = ()  # or else this, for scenes alone; or else each has its own
    stretches: bool = True  # False shows a scene by its bit depth, like a plain photo
    reads_scenes: bool = True  # False also overlooks its missing pixels
    stretches_flat: bool = True  # plain grey photos of over 8 bits get a range too, if they are flat without
    refuses_stacks: bool = True  # False takes a TIFF's first page


USUAL = Rendering()
AS_PLAIN_PHOTOS = Rendering(stretches=False, reads_scenes=False, stretches_flat=False, refuses_stacks=False)


class SceneNotes(NamedTuple):
    """What the picture of a scene cannot hold. It travels with the picture, and no copy or crop of that has it."""

    missing: Missing | None = None
    value_range: ValueRange = ()


def notes_of(picture: Image.Image) -> SceneNotes:
    return getattr(picture, "scene_notes", SceneNotes())


def void_where_missing(labels: Int[np.ndarray, "H W"], picture: Image.Image) -> Int[np.ndarray, "H W"]:
    missing = notes_of(picture).missing
    return labels if missing is None else np.where(missing, labels.dtype.type(VOID), labels)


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


def read_photo(photo: Photo | bytes, rendering: Rendering = USUAL) -> Image.Image:
    if isinstance(photo, Image.Image):
        photo.load()
        stored = StoredImage(photo, "", exif_orientation(photo), photo.info.get("icc_profile"))
        return _with_notes(as_shown(stored, "This image"), notes_of(photo))
    if isinstance(photo, bytes):
        return as_shown(decode(photo, "A stored photo", rendering.reads_scenes), "A stored photo", rendering)
    if isinstance(photo, str | os.PathLike):
        stored = decode(Path(photo), Path(photo), rendering.reads_scenes)
        check_pages(stored, photo, rendering)
        shown = as_shown(stored, Path(photo), rendering)
        if stored.is_deep and rendering.stretches_flat and not notes_of(shown).value_range and _is_flat(_levels(shown)):
            warn_once(f"A photo of over 8 bits is nearly flat. {_GIVE_A_RANGE}")
        return shown
    return as_shown(StoredImage(Image.fromarray(to_uint8(_channels_last(photo), "This array")), ""), "This array")


def check_pages(stored: StoredImage, name: object, rendering: Rendering) -> None:
    pixels = stored.pixels
    are_bands = isinstance(pixels, Bands) and not pixels.is_rgb and pixels.values.shape[2] == stored.pages
    if stored.pages == 1 or (are_bands and rendering.bands):
        return
    if stored.format == "TIFF" and rendering.refuses_stacks:
        raise ZegotError(
            f"{name} is a stack of {stored.pages} pages. Split the stacks of photos and of masks into a file for each "
            "page, as `tiffsplit NAME.tif NAME_` does, and move the stacks away."
        )
    warn_once(f"{name} holds {stored.pages} pictures, which are read as one. To use each, split it into files.")


def as_shown(stored: StoredImage, name: object, rendering: Rendering = USUAL) -> Image.Image:
    bands = _bands_for(stored, rendering)
    value_range: ValueRange = ()
    may_lack_pixels = rendering.reads_scenes and (stored.is_scene or stored.format == "TIFF")
    scene = Scene.of(stored, bands, name) if may_lack_pixels or (stored.is_deep and stored.format) else None
    image = None if _is_stretched(stored, rendering) else _by_depth(stored, bands, name)
    if image is None:
        assert scene is not None
        value_range = rendering.value_range or rendering.measured_range or _own_range(scene)
        image = scene.stretched(value_range)
    shown, missing = _opaque_srgb(image, stored.profile), scene.missing if scene and may_lack_pixels else None
    if missing is not None and stored.is_scene:
        shown.paste(0, mask=Image.fromarray(missing))
    if stored.orientation != 1:
        shown = Image.fromarray(turned_upright(np.asarray(shown), stored.orientation))
        missing = None if missing is None else turned_upright(missing, stored.orientation)
    return _with_notes(shown, SceneNotes(missing, value_range))


def with_measured_range(rendering: Rendering, files: Iterable[Path]) -> Rendering:
    """One range for all the scenes among `files`. What is wrong with a file is said when it is shown."""
    if rendering.value_range or not rendering.stretches:
        return rendering
    spreads = []
    for path in files:
        header = read_header(path)
        if header and header.is_deep:
            with contextlib.suppress(ZegotError):
                spreads.append(spread_of(decode(path, path, reads_scenes=True), path, rendering))
    found = [spread for spread in spreads if spread]
    measured = common_range(found)
    return dataclasses.replace(rendering, measured_range=measured, value_range=measured if are_flat(found) else ())


def spread_of(stored: StoredImage, name: object, rendering: Rendering) -> Spread | None:
    """Of a file that may need a range, or that we made with one."""
    if stored.made_with_range and isinstance(stored.pixels, Image.Image):
        return Spread.of(np.array(stored.made_with_range), stored.pixels.width * stored.pixels.height)
    bands = _bands_for(stored, rendering)
    if not stored.is_deep:
        return None
    scene = Scene.of(stored, bands, name)
    if _is_stretched(stored, rendering) or (image := _by_depth(stored, bands, name)) is None:
        return scene.spread()
    spread = scene.spread() if rendering.stretches_flat and len(scene.chosen) == 1 else None
    return spread and spread._replace(is_flat=_is_flat(_levels(image)))


def as_png(picture: Image.Image) -> bytes:
    """With its notes, so that `read_photo` gives both back."""
    file, info, (missing, value_range) = io.BytesIO(), PngInfo(), notes_of(picture)
    if missing is not None or value_range:
        info.add_text(SCENE_MARK, json.dumps(value_range))
    if missing is not None:
        picture = picture.convert("RGBA")
        picture.putalpha(Image.fromarray(~missing))
    picture.save(file, "PNG", compress_level=1, pnginfo=info)
    return file.getvalue()


def _with_notes(picture: Image.Image, notes: SceneNotes) -> Image.Image:
    if notes.missing is not None or notes.value_range:
        picture.scene_notes = notes  # type: ignore[attr-defined]
    return picture


def _bands_for(stored: StoredImage, rendering: Rendering) -> tuple[int, ...]:
    return rendering.bands if stored.format == "TIFF" and isinstance(stored.pixels, Bands) else ()


def _is_stretched(stored: StoredImage, rendering: Rendering) -> bool:
    is_scene = stored.is_scene or bool(_bands_for(stored, rendering))
    return stored.is_deep and (bool(rendering.value_range) or (is_scene and rendering.stretches))


def _own_range(scene: Scene) -> ValueRange:
    spread = scene.spread()
    return range_of([spread]) if spread else (0.0, 1.0)


def _by_depth(stored: StoredImage, bands: tuple[int, ...], name: object) -> Image.Image | None:
    """None for a file whose values fit no depth. Such values from Python are more likely normalised, and refused."""
    image = stored.pixels
    try:
        if isinstance(image, Bands):
            image = picture_of(image, stored.bits, stored.no_data, bands, name)
        elif stored.is_deep:
            image = Image.fromarray(to_uint8(np.asarray(image), name, 16))
    except RangeError:
        if stored.format:
            return None
        raise
    if stored.is_deep and stored.format and _is_nearly_black(_levels(image)):
        warn_once(f"A photo of over 8 bits is nearly black beside its few bright pixels. {_GIVE_A_RANGE}")
    return image


def _levels(image: Image.Image) -> Int[np.ndarray, " 256"]:
    return np.reshape(image.histogram(), (-1, 256))[: 3 if image.mode[:3] == "RGB" else 1].sum(0)


def _is_nearly_black(levels: Int[np.ndarray, " 256"]) -> bool:
    return bool(levels[:_FEW_LEVELS].sum() > 0.99 * levels.sum() and levels[128:].any())


def _is_flat(levels: Int[np.ndarray, " 256"]) -> bool:
    low, high = np.percentile(np.arange(256), [2, 98], weights=levels, method="inverted_cdf")
    return bool(high - low < _FEW_LEVELS) and not _is_nearly_black(levels)


def _opaque_srgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    opaque_mode = "CMYK" if image.mode == "CMYK" else "L" if image.mode in ("1", "L", "LA") else "RGB"
    if not image.has_transparency_data:
        return to_srgb(image if image.mode == opaque_mode else image.convert(opaque_mode), profile)
    image = image.convert("RGBA")
    shown = Image.new("RGB", image.size, "white")
    shown.paste(to_srgb(image.convert(opaque_mode), profile), mask=image.getchannel("A"))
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
    if array.dtype.kind == "V" and np.can_cast(array.dtype, np.float32):  # bfloat16, which NumPy does not call a float
        array = array.astype(np.float32)
    advice = "Give a path, a PIL image, or a uint8 array of shape [H, W, 3]."
    if array.dtype.kind not in "buif" or array.ndim not in (2, 3) or array.size == 0:
        raise ZegotError(
            f"This {type(photo).__name__} of shape {array.shape} and type {array.dtype} is no photo. {advice}"
        )
    if array.ndim == 2:
        return array
    first, last = array.shape[0] in (1, 3, 4), array.shape[2] in (1, 3, 4)
    # For uint8 the documented layout settles a shape such as [3, 8, 3].
    if first == last and not (last and array.dtype == np.uint8):
        raise ZegotError(f"Cannot tell which axis of shape {array.shape} holds the colour channels. {advice}")
    array = array if last else np.moveaxis(array, 0, -1)
    return array[..., 0] if array.shape[2] == 1 else array


def source_mark(path: Path) -> str | None:
    """Stands for what a result of ours was made from. None for any other file."""
    try:
        if path.suffix == ".tif":
            with tifffile.TiffFile(path) as tiff:
                return json.loads(tiff.pages.first.description)[RESULT_MARK]
        if path.suffix == ".png":
            with PngImageFile(path) as image:
                return image.info.get(RESULT_MARK)
    except Exception:  # each decoder has errors of its own, which are reported when the photo is read
        pass
    return None


def list_photos(folder: Path) -> list[Path]:
    return [path for path in list_files(folder, PHOTO_SUFFIXES) if not source_mark(path)]
