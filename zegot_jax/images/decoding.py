"""Decodes image files without losing bits or bands, and without changing any library's global settings."""

import dataclasses
import io
import json
import os
import re
import struct
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import tifffile
from jaxtyping import Shaped
from PIL import ExifTags, Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from zegot_jax.errors import ZegotError
from zegot_jax.files import refuse_lfs_pointer

SUFFIXES = (".aux.xml", ".msk", ".wld", ".tfw", ".tifw", ".jgw", ".jpgw", ".pgw", ".pngw", ".j2w")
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
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"hevm", b"hevs", b"mif1", b"msf1")
_PNG_DEPTH_AT = 24
_HEAD_BYTES = 2**16
NO_DATA_TAG = 42113
SCENE_MARK = "zegot_scene"  # in a PNG that we made of a scene, with its range
_SCENE_TAGS = (33550, 33922, 34264, 50844, NO_DATA_TAG)  # pixel scale, tie points, transformation and RPCs
_JPEG2000_PLACES = (bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03"), b"gml.root-instance")  # GeoJP2 and GMLJP2
_MAX_VALUES = 4 * MAX_PIXELS


def auxiliary_file(image: Path) -> Path:
    """The file in which GIS programs keep what an image's own format has no room for."""
    return image.with_name(f"{image.name}.aux.xml")


def mask_file(image: Path) -> Path:
    return image.with_name(f"{image.name}.msk")


def has_sidecar(image: Path) -> bool:
    kind = image.suffix[1:]
    worlds = [f".{kind[:1]}{kind[-1:]}w", f".{kind}w", ".wld"]
    world_files = [image.with_suffix(case(suffix)) for suffix in worlds for case in (str.lower, str.upper)]
    return any(map(os.path.isfile, (auxiliary_file(image), mask_file(image), *world_files)))


def no_data_beside(image: Path) -> float | None:
    path = auxiliary_file(image)
    tagged = re.search(rb"<NoDataValue[^>]*>([^<]+)<", path.read_bytes()) if os.path.isfile(path) else None
    return float(tagged[1]) if tagged else None


@dataclasses.dataclass(frozen=True)
class Bands:
    """Pixels as they were stored, where a Pillow image would narrow or reinterpret them."""

    values: Shaped[np.ndarray, "H W C"]
    is_rgb: bool = False  # the file says that the first three are red, green and blue
    last_is_alpha: bool = False
    premultiplied: bool = False
    white_is_zero: bool = False


@dataclasses.dataclass(frozen=True)
class StoredImage:
    pixels: Image.Image | Bands
    format: str
    orientation: int = 1  # as in EXIF; not yet applied
    profile: bytes | None = None  # ICC
    bits: int = 8
    no_data: float | None = None
    mask_band: Shaped[np.ndarray, "H W"] | None = None  # zero where there is no data
    is_scene: bool = False  # it has a place on the map, marks missing pixels, or has bands with no colours
    made_with_range: tuple[float, ...] = ()
    pages: int = 1  # photos in the file, of which `pixels` has the first, or all as bands

    @property
    def is_deep(self) -> bool:
        """Whether its values have more than 8 bits."""
        pixels = self.pixels
        return pixels.values.itemsize > 1 if isinstance(pixels, Bands) else pixels.mode[0] in "IF"


class Header(NamedTuple):
    format: str
    orientation: int
    is_scene: bool
    is_deep: bool


def decode(source: Path | bytes, name: object, reads_scenes: bool = False) -> StoredImage:
    """Every way in which that can fail becomes an error that names the file. Sidecars lie beside `name`."""
    if os.path.splitext(str(name))[1].lower() in RAW_SUFFIXES:
        raise ZegotError(f"{name} is a camera's raw file, which is not read. Export it as JPEG, PNG or TIFF.")
    try:
        with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as file:
            stored = _decode(file, name, reads_scenes)
        return _with_sidecars(stored, name) if reads_scenes and _has_sidecar(name) else stored
    except (ZegotError, MemoryError):
        raise
    except FileNotFoundError:
        raise ZegotError(f"{name} does not exist. Check the path.") from None
    except (Image.DecompressionBombError, Image.DecompressionBombWarning) as error:
        raise ZegotError(f"{name} is too large for Pillow in this format. {error} Save it as JPEG or PNG.") from None
    except Exception as error:  # each decoder has errors of its own
        raise ZegotError(f"{name} cannot be read: {str(error).strip()}. Replace or remove it.") from error


def read_header(path: Path) -> Header | None:
    """What can be told without decoding. What is wrong with a damaged file is said when its pixels are read."""
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
            file.seek(0)
            if head.startswith(_TIFF_SIGNATURES):
                with tifffile.TiffFile(file) as tiff:
                    page = tiff.pages.first
                    orientation = _valid_orientation(page.tags.valueof("Orientation"))
                    return Header("TIFF", orientation, _is_scene(tiff) or _has_sidecar(path), _tiff_bits(page) > 8)
            image = _open_with_pillow(file, head, path)
            is_scene = _is_placed_jpeg2000(image, head) or _has_sidecar(path)
            orientation = exif_orientation(image) if is_scene else 1  # looking for it makes Pillow decode a PNG
            return Header(str(image.format), orientation, is_scene, _bits(image, head) > 8)
    except Exception:  # each decoder has errors of its own
        return None


def exif_orientation(image: Image.Image) -> int:
    return _valid_orientation(image.getexif().get(ExifTags.Base.Orientation))


def _valid_orientation(tag: Any) -> int:
    return int(tag) if tag in range(1, 9) else 1


def require_size(width: int, height: int, name: object) -> None:
    if width * height > MAX_PIXELS:
        raise ZegotError(f"{name} is over the limit of {MAX_PIXELS // 10**6} megapixels. Scale it down first.")


def _decode(file: IO[bytes], name: object, reads_scenes: bool) -> StoredImage:
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    if not head:
        raise ZegotError(f"{name} is empty. Replace or remove it.")
    refuse_lfs_pointer(head, name)
    if head.startswith(_TIFF_SIGNATURES) and (stored := _decode_tiff(file, name, reads_scenes)):
        return stored
    if head[4:8] == b"ftyp" and head[8:12] in _HEIF_BRANDS and b"avif" not in head[:32]:
        import pillow_heif  # its wheels are under GPLv2, so no other file loads it

        heif = pillow_heif.open_heif(file)  # it comes out upright
        require_size(heif.size[0], heif.size[1], name)
        return StoredImage(heif.to_pillow(), "HEIF", profile=heif.info.get("icc_profile"))

    image = _open_with_pillow(file, head, name)
    require_size(*image.size, name)
    is_scene = reads_scenes and (_is_placed_jpeg2000(image, head) or _has_sidecar(name) or SCENE_MARK in image.info)
    bits = _bits(image, head) if image.format == "PNG" or is_scene else 8
    frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # a phone's further ones are no photos
    pixels: Image.Image | Bands = image
    if bits > 8 and image.mode in ("RGB", "RGBA", "LA"):  # Pillow keeps only the high bytes
        import imagecodecs  # it is large, and only such files need it

        orientation = exif_orientation(image)
        file.seek(0)
        values = (imagecodecs.png_decode if image.format == "PNG" else imagecodecs.jpeg2k_decode)(file.read())
        pixels = Bands(values, is_rgb=values.shape[2] > 2, last_is_alpha=values.shape[2] != 3)
    else:
        image.load()
        orientation = exif_orientation(image)
    stored = StoredImage(pixels, str(image.format), orientation, image.info.get("icc_profile"), bits)
    made_with_range = tuple(json.loads(image.info.get(SCENE_MARK, "[]")))
    return dataclasses.replace(stored, is_scene=is_scene, made_with_range=made_with_range, pages=frames)


def _bits(image: Image.Image, head: bytes) -> int:
    if image.format == "JPEG2000" and (box := head.find(b"ihdr")) >= 0:
        return (head[box + 14] & 127) + 1
    return head[_PNG_DEPTH_AT] if image.format == "PNG" else 8


def _is_placed_jpeg2000(image: Image.Image, head: bytes) -> bool:
    return image.format == "JPEG2000" and any(box in head for box in _JPEG2000_PLACES)


def _has_sidecar(name: object) -> bool:
    return isinstance(name, Path) and has_sidecar(name)


def _with_sidecars(stored: StoredImage, path: Any) -> StoredImage:
    no_data, mask_band = no_data_beside(path), stored.mask_band
    if os.path.isfile(mask := mask_file(path)):
        with tifffile.TiffFile(mask) as tiff:
            mask_band = np.asarray(_tiff_values(tiff, mask).any(-1))
        size = stored.pixels.values.shape[:2] if isinstance(stored.pixels, Bands) else stored.pixels.size[::-1]
        if mask_band.shape != size:
            raise ZegotError(f"{mask} does not have the size of {path.name}. Make it again, or remove it.")
    no_data = stored.no_data if no_data is None else no_data
    return dataclasses.replace(stored, no_data=no_data, mask_band=mask_band, is_scene=True)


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


def _decode_tiff(file: IO[bytes], name: object, reads_scenes: bool) -> StoredImage | None:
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
            )
        mask_page = _mask_page(tiff) if reads_scenes else None
        return StoredImage(
            pixels,
            "TIFF",
            _valid_orientation(page.tags.valueof("Orientation")),
            page.iccprofile,
            _tiff_bits(page),
            no_data=float(page.tags.valueof(NO_DATA_TAG)) if NO_DATA_TAG in page.tags else None,
            mask_band=None if mask_page is None else mask_page.asarray(maxworkers=1),
            is_scene=reads_scenes and _is_scene(tiff),
            pages=_page_count(tiff),
        )


def _page_count(tiff: tifffile.TiffFile) -> int:
    """Bands, masks, thumbnails and a pyramid's smaller copies are no pages. Not all writers mark the last two."""
    series, first = tiff.series[0], tiff.pages.first
    if _is_stacked(tiff):
        return series.shape[0] if series.axes[0] in "ZT" else 1
    pages = [page.aspage() for page in tiff.pages]
    least = first.imagelength * first.imagewidth / 3
    full = [
        page for page in pages if not (page.is_reduced or page.is_mask) and page.imagelength * page.imagewidth > least
    ]
    return max(len(full), series.size // first.size)  # ImageJ may describe only the first of them


def _is_stacked(tiff: tifffile.TiffFile) -> bool:
    series = tiff.series[0]
    return series.kind in ("shaped", "imagej", "ome") and series.ndim == 3 and tiff.pages.first.ndim == 2


def _tiff_bits(page: tifffile.TiffPage) -> int:
    return page.bitspersample if isinstance(page.bitspersample, int) else 8


def _mask_page(tiff: tifffile.TiffFile) -> Any:
    size = tiff.pages.first.imagelength, tiff.pages.first.imagewidth
    return next((page for page in tiff.pages if getattr(page, "is_mask", False) and page.shape == size), None)


def _is_scene(tiff: tifffile.TiffFile) -> bool:
    page = tiff.pages.first
    has_bare_bands = page.photometric == PHOTOMETRIC.MINISBLACK and page.samplesperpixel > 2
    return has_bare_bands or any(code in page.tags for code in _SCENE_TAGS) or _mask_page(tiff) is not None


def _tiff_values(tiff: tifffile.TiffFile, name: object) -> Shaped[np.ndarray, "H W C"]:
    """The first page, as a viewer shows it, unless the file says that its pages make up one array of bands."""
    page, series = tiff.pages.first, tiff.series[0]
    stacked = _is_stacked(tiff)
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
