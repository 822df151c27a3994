"""The pixels of one shape, by the rule of the tool that defines its format."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pycocotools.mask
from jaxtyping import Bool, Float

from zegot_jax.data.sources.listing import Size

Region = Bool[np.ndarray, "H W"]
Points = Float[np.ndarray, "points 2"]
_FARTHEST = 10  # photo sizes; painting takes memory in proportion to an outline's length
_LAST_DIGIT = 1e-6  # of YOLO's shares


def checked_points(coordinates: Any, size: Size) -> Points:
    numbers = np.asarray(coordinates, float)
    if numbers.size % 2:
        raise ValueError(f"it has {numbers.size} coordinates")
    if not (np.abs(numbers) <= _FARTHEST * max(size)).all():
        raise ValueError("a point lies far outside the photo")
    return numbers.reshape(-1, 2)


def window_of(region: Region) -> tuple[slice, ...]:
    """Most shapes are small, and indexing the whole photo for each would take most of the time."""
    spans = (np.flatnonzero(region.any(axis)) for axis in (1, 0))
    return tuple(slice(span[0], span[-1] + 1) if len(span) else slice(0) for span in spans)


def coco_region(polygons: Sequence[Any], size: Size, stretch: tuple[float, float] = (1, 1)) -> Region:
    """The union, with outlines that run between pixels."""
    outlines = [(checked_points(polygon, size) * stretch).ravel().tolist() for polygon in polygons]
    outlines = [outline for outline in outlines if len(outline) >= 6]  # pycocotools takes two points for a box
    if not outlines:
        return np.zeros(size, bool)
    return pycocotools.mask.decode(pycocotools.mask.merge(pycocotools.mask.frPyObjects(outlines, *size))) > 0


def box_region(coordinates: Any, size: Size) -> Region:
    points = checked_points(coordinates, size)
    (left, top), (right, bottom) = points.min(0), points.max(0)
    return coco_region([[left, top, right, top, right, bottom, left, bottom]], size)


def yolo_region(shares: Points, size: Size) -> Region:
    """As Ultralytics fills it: the outline runs through the pixels that hold its points, and counts."""
    import cv2  # it is slow to load, and only this format needs it

    # Written with six digits, pixel 35 of 96 would come back as 34.99997.
    points = ((shares + _LAST_DIGIT / 2) * size[::-1]).astype(np.int32)
    return cv2.fillPoly(np.zeros(size, np.uint8), [points], [1]) > 0


def runs_region(runs: dict[str, Any], size: Size) -> Region:
    height, width = size
    if list(runs["size"]) != [height, width]:
        raise ValueError(f"its run lengths are for {runs['size'][1]} × {runs['size'][0]}, not {width} × {height}")
    if isinstance(runs["counts"], list):
        if sum(runs["counts"]) != height * width or min(runs["counts"]) < 0:
            raise ValueError("its run lengths do not add up to the photo")
        runs = pycocotools.mask.frPyObjects(runs, height, width)
    region = pycocotools.mask.decode(runs)
    if pycocotools.mask.encode(region)["counts"] != pycocotools.mask.merge([runs, runs])["counts"]:
        raise ValueError("its run lengths do not add up to the photo")
    return region > 0
