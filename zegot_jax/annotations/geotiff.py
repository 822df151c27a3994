"""Carries a scene's place on the map over to its label map, through GDAL."""

import codecs
import itertools
import logging
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import UInt, UInt8

from zegot_jax.files import is_free, writing
from zegot_jax.images.decoding import auxiliary_file, read_header
from zegot_jax.images.photos import as_stored

# Naming the driver keeps GDAL from taking a mislabelled file for one that refers to other files or to URLs.
_DRIVERS = {"TIFF": "GTiff", "JPEG2000": "JP2OpenJPEG", "MPO": "JPEG", "PPM": "PNM"}
_SCALE_ERROR = 0.01  # within it, as in UTM, the map's own area is the one that a GIS gives and a user expects
_log = logging.getLogger(__name__)


class Georeference(NamedTuple):
    place: dict[str, Any]  # as `rasterio.open` takes it
    orientation: int


class PixelArea(NamedTuple):
    size: float
    unit: str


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
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, OSError) as error:
        _log.warning("The coordinates of %s cannot be read, so its labels get none: %s", path, error)
        return None
    return Georeference(place | {"crs": points_system or system or _system_beside(path)}, header.orientation)


def _system_beside(path: Path) -> Any:
    """GDAL passes over a `.prj` file."""
    import rasterio

    names = (path.with_suffix("." + "".join(letters)) for letters in itertools.product("pP", "rR", "jJ"))
    if projection := next(filter(Path.is_file, names), None):
        try:
            raw = projection.read_bytes()
            encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
            return rasterio.CRS.from_wkt(raw.decode(encoding, errors="replace").strip())
        except (rasterio.errors.CRSError, OSError) as error:
            _log.warning("%s cannot be read, so the labels get coordinates but no system: %s", projection, error)
    return rasterio.CRS()


def pixel_area(georeference: Georeference, size: tuple[int, ...], name: object) -> PixelArea | None:
    """On the ground, which a map such as Web Mercator enlarges many times. `size` is that of the upright photo."""
    import rasterio.warp

    transform, system = georeference.place["transform"], georeference.place["crs"]
    if transform is None:
        return None
    on_the_map = abs(transform.determinant)
    if not (system.is_projected or system.is_geographic):
        return PixelArea(on_the_map, "map units")
    height, width = size[::-1] if georeference.orientation > 4 else size
    places = np.array([(0.5, 0.5), (0, 0), (0, 1), (1, 0), (1, 1)]) * (width - 1, height - 1)
    corners = (places[:, None] + [(0, 0), (1, 0), (1, 1), (0, 1)]).reshape(-1, 2)
    xs, ys = np.reshape(transform[:6], (2, 3)) @ np.vstack([corners.T, np.ones(len(corners))])
    try:
        (longitude,), (latitude,) = rasterio.warp.transform(system, "EPSG:4326", xs[:1], ys[:1])
        equal_area = f"+proj=laea +lat_0={latitude} +lon_0={longitude} +datum=WGS84"
        x, y = np.reshape(rasterio.warp.transform(system, equal_area, xs, ys), (2, -1, 4))
        areas = np.abs((x[:, 2] - x[:, 0]) * (y[:, 3] - y[:, 1]) - (x[:, 3] - x[:, 1]) * (y[:, 2] - y[:, 0])) / 2
    except Exception as error:  # rasterio keeps the types of GDAL's errors private
        _log.warning("%s has no place on the Earth, so its classes get no area: %s", name, error)
        return None
    if not np.allclose(areas, areas[0], rtol=5 * _SCALE_ERROR, atol=0):
        _log.warning("The pixels of %s differ in area, so its classes get none. Reproject it to equal areas.", name)
        return None
    stated = on_the_map * system.linear_units_factor[1] ** 2 if system.is_projected else 0
    return PixelArea(stated if abs(stated - areas[0]) < _SCALE_ERROR * areas[0] else float(areas[0]), "m2")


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
    with writing(path.absolute()) as scratch:
        with rasterio.open(scratch, "w", "GTiff", *indices.shape[::-1], 1, **layout, **georeference.place) as result:
            result.update_tags(TIFFTAG_IMAGEDESCRIPTION=description)
            if palette is not None:
                result.write_colormap(1, dict(enumerate(map(tuple, palette.tolist()))))
            result.write(indices, 1)
        if not _reads_back(scratch, indices, bool(georeference.place["crs"])):
            raise OSError(f"{path} could not be written whole")
        if auxiliary_file(scratch).exists():  # it holds a coordinate system that GeoTIFF has no keys for
            with writing(auxiliary_file(path)) as auxiliary:
                auxiliary_file(scratch).replace(auxiliary)
        elif is_free(auxiliary_file(path)):
            auxiliary_file(path).unlink(missing_ok=True)


def _reads_back(path: Path, indices: UInt[np.ndarray, "H W"], has_system: bool) -> bool:
    """GDAL writes the last blocks as it closes a file, and raises nothing if the disk is full by then."""
    import rasterio

    try:
        with rasterio.open(path, driver="GTiff") as scene:
            return np.array_equal(scene.read(1), indices) and (bool(scene.crs or scene.gcps[1]) or not has_system)
    except rasterio.errors.RasterioError:
        return False
