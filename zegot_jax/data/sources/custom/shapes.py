"""What the formats that draw shapes share: their classes, and painting polygons and run lengths."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pycocotools.mask
from jaxtyping import Bool

from zegot_jax.data.class_files import IGNORE
from zegot_jax.data.classes import VOID, readable, require_printable
from zegot_jax.data.image_files import require_size
from zegot_jax.data.masks import Labels
from zegot_jax.data.sources.custom.export import Export

Region = Bool[np.ndarray, "H W"]
# What the wrong type, a missing key or a bad number in an annotation file gives rise to.
MALFORMED = (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError)
_FARTHEST = 10  # photo sizes; painting takes memory in proportion to an outline's length


class ShapeClasses:
    """The export's classes, after a background for the pixels under no shape unless it lists one or they are void."""

    def __init__(self, names: Iterable[str], drawn: Collection[str], export: Export, origin: Path, form: str) -> None:
        export.refuse_unused(form, "mask_values", "void_value", "void_values", "palette")
        by_form: dict[str, str] = {}
        for name in names:
            require_printable(name, str(origin))
            if name != IGNORE:
                by_form.setdefault(readable(name), name)
        has_background = export.settings.unlabelled == "background"
        if has_background and "background" not in by_form:
            by_form = {"background": "background"} | by_form
        if not has_background and "background" not in map(readable, drawn):
            by_form.pop("background", None)
        self.classes = export.class_list(list(by_form.values()), origin)
        self._labels = {form: index for index, form in enumerate(by_form)}
        self._blank = self._labels["background"] if has_background else VOID

    def label_of(self, name: str) -> int:
        return VOID if name == IGNORE else self._labels[readable(name)]

    def blank(self, height: int, width: int, name: object) -> Labels:
        require_size(width, height, name)
        if min(height, width) < 1:
            raise ValueError(f"its size is {width} × {height}")
        return np.full((height, width), self._blank, np.int16)


def checked_points(coordinates: Any, height: int, width: int) -> np.ndarray:
    points = np.asarray(coordinates, float).reshape(-1, 2)
    if not (np.abs(points) <= _FARTHEST * max(height, width)).all():
        raise ValueError("a point lies far outside the photo")
    return points


def polygons_region(polygons: Sequence[Any], height: int, width: int) -> Region:
    """The union, by COCO's own rule for the pixels on an edge."""
    outlines = [checked_points(polygon, height, width).ravel().tolist() for polygon in polygons]
    outlines = [outline for outline in outlines if len(outline) >= 6]  # pycocotools takes two points for a box
    if not outlines:
        return np.zeros((height, width), bool)
    return pycocotools.mask.decode(pycocotools.mask.merge(pycocotools.mask.frPyObjects(outlines, height, width))) > 0


def runs_region(runs: dict[str, Any], height: int, width: int) -> Region:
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
