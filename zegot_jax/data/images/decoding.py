"""Decodes image files without losing bits or bands, and without changing any library's global settings."""

import dataclasses
import io
import os
import struct
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
import pillow_heif
import tifffile
from jaxtyping import Shaped
from PIL import ExifTags, Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from zegot_jax.errors import ZegotError

MAX_PIXELS = 250_000_000  # the largest camera sensors have 200 million
READABLE_SUFFIXES = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".png", ".webp", ".tif", ".tiff", ".bmp", ".gif", ".avif"),
    *(".heic", ".heif", ".hif", ".jp2", ".ppm", ".pgm", ".pbm", ".pnm"),
)
# Many raw files are TIFFs whose first image is a thumbnail, so only their names give them away.
RAW_SUFFIXES = (".dng", ".cr2", ".cr3", ".nef", ".arw", ".raf", ".orf", ".rw2", ".pef", ".srw")
UNREADABLE_SUFFIXES = (*RAW_SUFFIXES, ".jxl", ".psd", ".exr", ".hdr", ".tga", ".dcm")
# Naming the decoders keeps Pillow from handing a mislabelled file to an outside program, as it would PostScript.
_PILLOW_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "AVIF", "JPEG2000", "PPM")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_DEPTH_AT = 24
_MAX_VALUES = 4 * MAX_PIXELS


@dataclasses.dataclass(frozen=True)
class Bands:
    """Pixels as they were stored, where a Pillow image would narrow or reinterpret them."""

    values: Shaped[np.ndarray, "H W C"]
    is_rgb: bool = False  # the file says that the first three are red, green and blue
    last_is_alpha: bool = False
    premultiplied: bool = False
    white_is_zero: bool = False
    no_data: float | None = None


@dataclasses.dataclass(frozen=True)
class StoredImage:
    pixels: Image.Image | Bands
    format: str
    orientation: int = 1  # as in EXIF; not yet applied
    profile: bytes | None = None  # ICC
    bits: int = 8


def decode(source: Path | bytes, name: object) -> StoredImage:
    """Every way in which that can fail becomes an error that names the file."""
    if os.path.splitext(str(name))[1].lower() in RAW_SUFFIXES:
        raise ZegotError(f"{name} is a camera's raw file, which is not read. Export it as JPEG, PNG or TIFF.")
    try:
        with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as file:
            return _decode(file, name)
    except (ZegotError, MemoryError):
        raise
    except FileNotFoundError:
        raise ZegotError(f"{name} does not exist. Check the path.") from None
    except (Image.DecompressionBombError, Image.DecompressionBombWarning) as error:
        raise ZegotError(f"{name} is too large for Pillow in this format. {error} Save it as JPEG or PNG.") from None
    except Exception as error:  # each decoder has errors of its own
        raise ZegotError(f"{name} cannot be read: {str(error).strip()}. Replace or remove it.") from error


def exif_orientation(image: Image.Image) -> int:
    return _valid_orientation(image.getexif().get(ExifTags.Base.Orientation))


def _valid_orientation(tag: Any) -> int:
    return int(tag) if tag in range(1, 9) else 1


def require_size(width: int, height: int, name: object) -> None:
    if width * height > MAX_PIXELS:
        raise ZegotError(f"{name} is over the limit of {MAX_PIXELS // 10**6} megapixels. Scale it down first.")


def _decode(file: IO[bytes], name: object) -> StoredImage:
    head = file.read(32)
    file.seek(0)
    if not head:
        raise ZegotError(f"{name} is empty. Replace or remove it.")
    if head.startswith(_TIFF_SIGNATURES) and (stored := _decode_tiff(file, name)):
        return stored
    if pillow_heif.get_file_mimetype(head).startswith("image/hei") and b"avif" not in head:
        heif = pillow_heif.open_heif(file)  # it comes out upright
        require_size(heif.size[0], heif.size[1], name)
        return StoredImage(heif.to_pillow(), "HEIF", profile=heif.info.get("icc_profile"))

    image = _open_with_pillow(file, head, name)
    require_size(*image.size, name)
    bits = head[_PNG_DEPTH_AT] if image.format == "PNG" else 8
    image.load()
    pixels: Image.Image | Bands = image
    if bits == 16 and image.mode in ("RGB", "RGBA", "LA"):  # Pillow keeps only the high bytes
        file.seek(0)
        values = imagecodecs.png_decode(file.read())
        pixels = Bands(values, is_rgb=values.shape[2] > 2, last_is_alpha=values.shape[2] != 3)
    return StoredImage(pixels, str(image.format), exif_orientation(image), image.info.get("icc_profile"), bits)


def _open_with_pillow(file: IO[bytes], head: bytes, name: object) -> Image.Image:
    """`Image.open` applies Pillow's global size limit, which is below what phones produce. Its decoders do not."""
    Image.init()
    for kind in _PILLOW_FORMATS:
        decoder, accepts = Image.OPEN.get(kind, (None, None))
        if decoder and accepts and accepts(head) is True:
            file.seek(0)
            try:
                return decoder(file, "")
            except (SyntaxError, IndexError, TypeError, struct.error) as error:
                raise ValueError(f"its {kind} header is damaged ({error})") from error
    raise ZegotError(f"{name} is not an image in a known format ({', '.join(_PILLOW_FORMATS)}, HEIC). Convert it.")


def _decode_tiff(file: IO[bytes], name: object) -> StoredImage | None:
    """None for the colour spaces that are left to Pillow, such as Lab."""
    with tifffile.TiffFile(file) as tiff:
        if not tiff.pages:
            raise ValueError("it is a TIFF with no image, perhaps truncated")
        page = tiff.pages.first
        space, extra = page.photometric, page.extrasamples
        jpeg_colour = space == PHOTOMETRIC.YCBCR and page.compression == tifffile.COMPRESSION.JPEG
        is_rgb = space == PHOTOMETRIC.RGB or jpeg_colour
        is_cmyk = space == PHOTOMETRIC.SEPARATED and page.samplesperpixel == 4 and page.bitspersample == 8
        is_indexed = space == PHOTOMETRIC.PALETTE and page.samplesperpixel == 1 and page.colormap is not None
        if not (is_rgb or is_cmyk or is_indexed or space in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)):
            return None
        values = _tiff_values(tiff, name)
        pixels: Image.Image | Bands
        if is_cmyk:
            pixels = Image.frombytes("CMYK", values.shape[1::-1], values.tobytes())
        elif is_indexed and values.max() < 256:
            colours = np.asarray(page.colormap).T[:256]
            pixels = Image.fromarray(values[..., 0].astype(np.uint8))
            pixels.putpalette((colours >> 8 if colours.max() > 255 else colours).astype(np.uint8).tobytes())
        else:
            pixels = Bands(
                values,
                is_rgb,
                last_is_alpha=bool(extra) and extra[-1] != EXTRASAMPLE.UNSPECIFIED,
                premultiplied=bool(extra) and extra[-1] == EXTRASAMPLE.ASSOCALPHA,
                white_is_zero=space == PHOTOMETRIC.MINISWHITE,
                no_data=float(page.tags.valueof("GDAL_NODATA")) if "GDAL_NODATA" in page.tags else None,
            )
        bits = page.bitspersample if isinstance(page.bitspersample, int) else 8
        return StoredImage(pixels, "TIFF", _valid_orientation(page.tags.valueof("Orientation")), page.iccprofile, bits)


def _tiff_values(tiff: tifffile.TiffFile, name: object) -> Shaped[np.ndarray, "H W C"]:
    """The first page, as a viewer shows it, unless the file says that its pages make up one array of bands."""
    page, series = tiff.pages.first, tiff.series[0]
    stacked = series.kind in ("shaped", "imagej", "ome") and series.ndim == 3 and page.ndim == 2
    image = series if stacked else page
    require_size(page.imagewidth, page.imagelength, name)
    if image.size > _MAX_VALUES:
        raise ZegotError(f"{name} has the shape {image.shape}, too large to read. Cut it into tiles, or drop bands.")
    values = image.asarray(maxworkers=1)
    if values.dtype.kind not in "buif" or not values.size:
        raise ValueError(f"it holds {values.size} values of type {values.dtype}")
    if stacked:
        return np.moveaxis(values, int(np.argmin(values.shape)), -1)
    planes, _, height, width, samples = page.shaped
    return np.moveaxis(values.reshape(page.shaped)[:, 0], 0, -1).reshape(height, width, planes * samples)
