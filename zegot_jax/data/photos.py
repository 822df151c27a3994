"""Reads any photo as the upright RGB picture that a viewer shows."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageCms, ImageOps

from zegot_jax.errors import ZegotError

MAX_PIXELS = 250_000_000  # the largest camera sensors have 200 million
PHOTO_SUFFIXES = (".jpg", ".jpeg", ".jfif", ".png", ".webp", ".tif", ".tiff", ".bmp", ".gif", ".avif", ".ppm", ".pgm")
PADDING_COLOUR = (123, 117, 104)  # CLIP's mean pixel
# Naming the decoders keeps Pillow from handing a mislabelled file to an outside program, as it would PostScript.
_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "AVIF", "PPM")

if Image.MAX_IMAGE_PIXELS is not None:  # Pillow's own limit is below what phones produce
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MAX_PIXELS)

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


@contextlib.contextmanager
def open_image(source: Path | bytes, name: object = None) -> Iterator[Image.Image]:
    """Opens and decodes a file; every way in which that can fail becomes an error that names it."""
    name = name or source
    too_large = f"{name} is over the limit of {MAX_PIXELS // 10**6} megapixels. Scale it down first."
    try:
        with Image.open(io.BytesIO(source) if isinstance(source, bytes) else source, formats=_FORMATS) as image:
            if image.width * image.height > MAX_PIXELS:
                raise ZegotError(too_large)
            yield image
    except ZegotError:
        raise
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise ZegotError(too_large) from None
    except Image.UnidentifiedImageError:
        empty = not (source if isinstance(source, bytes) else source.stat().st_size)
        problem = "is empty" if empty else f"is not an image in a known format ({', '.join(_FORMATS)})"
        raise ZegotError(f"{name} {problem}. Replace or remove it.") from None
    except FileNotFoundError:
        raise ZegotError(f"{name} does not exist. Check the path.") from None
    except (OSError, SyntaxError, ValueError, EOFError) as error:
        raise ZegotError(f"{name} cannot be read: {error}. Replace or remove it.") from error


def exif_orientation(image: Image.Image) -> int:
    orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    return orientation if orientation in range(1, 9) else 1


def read_photo(photo: Photo | bytes) -> Image.Image:
    if isinstance(photo, Image.Image):
        return _as_shown(photo)
    if isinstance(photo, bytes):
        with open_image(photo, "A stored photo") as image:
            return _as_shown(image)
    if isinstance(photo, str | os.PathLike):
        with open_image(Path(photo)) as image:
            return _as_shown(image)
    return _as_shown(Image.fromarray(_to_uint8(_channels_last(photo))))


def _as_shown(image: Image.Image) -> Image.Image:
    image.load()
    if exif_orientation(image) != 1:
        image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I") or image.mode == "F":
        values = np.asarray(image)
        wide = image.mode.startswith("I;16") or (image.mode == "I" and values.max() > 255)
        image = Image.fromarray(_to_uint8(values.clip(0, 65535).astype(np.uint16) if wide else values))
    if image.mode == "CMYK" and (profile := image.info.get("icc_profile")):
        srgb = ImageCms.createProfile("sRGB")
        try:
            return ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB") or image
        except ImageCms.PyCMSError as error:
            raise ValueError(f"its colour profile is damaged ({error})") from error
    if image.has_transparency_data:
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA")).convert("RGB")
    return image if image.mode == "RGB" else image.convert("RGB")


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


def _to_uint8(array: np.ndarray) -> np.ndarray:
    if array.dtype == np.uint8:
        return array
    if array.dtype == np.uint16:
        return ((array.astype(np.uint32) + 128) // 257).astype(np.uint8)
    low, high = float(array.min()), float(array.max())
    if array.dtype.kind in "bf" and low >= 0 and high <= 1:
        return np.rint(array * np.float32(255)).astype(np.uint8)
    # Floats that reach only a little over 1 may be either a very dark photo or an overshoot of 0 to 1.
    if low >= 0 and high <= 255 and (array.dtype.kind != "f" or high > 16):
        return np.rint(array).astype(np.uint8)
    raise ZegotError(
        f"The range of this {array.dtype} photo, {low:.3g} to {high:.3g}, is neither 0 to 1 nor 0 to 255. "
        "Give plain RGB values, without mean and standard deviation applied."
    )
