"""Carries a GeoTIFF's place on the map over to its label map."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from jaxtyping import UInt, UInt8

from zegot_jax.data.images.photos import as_stored

_PLACING_TAGS = (33550, 33922, 34264, 50844)  # pixel scale, tie points, transformation and a satellite's RPCs
_SYSTEM_TAGS = (34735, 34736, 34737)  # the coordinate system's keys, numbers and text
_NO_DATA_TAG = 42113


class Georeference(NamedTuple):
    tags: list[tuple[int, int, int, Any]]  # code, type, count and value
    orientation: int


def read_georeference(path: Path) -> Georeference | None:
    """None for anything but a GeoTIFF. What is wrong with a damaged file is said when its pixels are read."""
    try:
        with tifffile.TiffFile(path) as tiff:
            tags = tiff.pages.first.tags
            if not any(code in tags for code in _PLACING_TAGS):
                return None
            kept = [_copied(tags[code], tiff) for code in (*_PLACING_TAGS, *_SYSTEM_TAGS) if code in tags]
            orientation = tags.valueof("Orientation")
            return Georeference(kept, int(orientation) if orientation in range(1, 9) else 1)
    except Exception:  # tifffile has many kinds
        return None


def _copied(tag: tifffile.TiffTag, tiff: tifffile.TiffFile) -> tuple[int, int, int, Any]:
    if tag.dtype != tifffile.DATATYPE.ASCII:
        return tag.code, tag.dtype, tag.count, np.ravel(tag.value).tolist()
    tiff.filehandle.seek(tag.valueoffset)  # the keys point at its bytes, which decoding would strip and shift
    return tag.code, tag.dtype, tag.count, tiff.filehandle.read(tag.count)


def write_geotiff(
    path: Path,
    indices: UInt[np.ndarray, "H W"],
    palette: UInt8[np.ndarray, "256 3"] | None,
    place: Georeference,
    description: str,
) -> None:
    """`indices` are of the upright photo, and their largest possible value means no data."""
    no_data = (_NO_DATA_TAG, tifffile.DATATYPE.ASCII, 0, str(np.iinfo(indices.dtype).max))
    tifffile.imwrite(
        path,
        as_stored(indices, place.orientation),  # map coordinates are those of the stored pixels
        colormap=None if palette is None else palette.T.astype(np.uint16) * 257,
        compression="zlib",
        tile=(256, 256),
        description=description,
        metadata=None,
        extratags=[(*tag, True) for tag in (*place.tags, no_data)],
    )
