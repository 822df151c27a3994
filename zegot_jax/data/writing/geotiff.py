"""Carries a scene's place on the map over to its label map, through GDAL."""

import logging
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import UInt, UInt8

from zegot_jax.data.images.decoding import read_header
from zegot_jax.data.images.photos import as_stored
from zegot_jax.data.images.sidecars import auxiliary_file
from zegot_jax.files import replacing

# Naming the driver keeps GDAL from taking a mislabelled file for one that refers to other files or to URLs.
_DRIVERS = {"TIFF": "GTiff", "JPEG2000": "JP2OpenJPEG", "MPO": "JPEG", "PPM": "PNM"}
_log = logging.getLogger(__name__)


class Georeference(NamedTuple):
    place: dict[str, Any]  # as `rasterio.open` takes it
    orientation: int


def read_georeference(path: Path) -> Georeference | None:
    """From the file itself, its `.aux.xml` or its world file. None for a photo that has no place."""
    header = read_header(path)
    if header is None or not header.is_scene:
        return None
    import rasterio  # slow to import, and only scenes need it

    try:
        with (
            warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
            rasterio.open(path.absolute(), driver=_DRIVERS.get(header.format, header.format)) as scene,
        ):
            (points, points_system), system = scene.gcps, scene.crs
            transform = None if scene.transform.is_identity else scene.transform
            place = {"transform": transform, "gcps": points or None, "rpcs": scene.rpcs}
        if not any(place.values()):
            return None
        if not system and (projection := path.with_suffix(".prj")).is_file():  # GDAL passes over it
            system = rasterio.CRS.from_wkt(projection.read_text(errors="replace"))
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, OSError) as error:
        _log.warning("The coordinates of %s cannot be read, so its labels get none: %s", path, error)
        return None
    return Georeference(place | {"crs": points_system or system or rasterio.CRS()}, header.orientation)


def write_geotiff(
    path: Path,
    indices: UInt[np.ndarray, "H W"],
    palette: UInt8[np.ndarray, "256 3"] | None,
    georeference: Georeference,
    description: str,
) -> None:
    """`indices` are of the upright photo, and their largest possible value means no data."""
    import rasterio

    indices = as_stored(indices, georeference.orientation)  # map coordinates are those of the stored pixels
    layout = {"dtype": indices.dtype, "nodata": np.iinfo(indices.dtype).max, "compress": "deflate", "tiled": True}
    with replacing(path.absolute()) as scratch:
        with rasterio.open(scratch, "w", "GTiff", *indices.shape[::-1], 1, **layout, **georeference.place) as result:
            result.update_tags(TIFFTAG_IMAGEDESCRIPTION=description)
            if palette is not None:
                result.write_colormap(1, dict(enumerate(map(tuple, palette.tolist()))))
            result.write(indices, 1)
        auxiliary_file(path).unlink(missing_ok=True)
        if auxiliary_file(scratch).exists():  # it holds a coordinate system that GeoTIFF has no keys for
            auxiliary_file(scratch).replace(auxiliary_file(path))
