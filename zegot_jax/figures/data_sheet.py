"""A sheet of a data set's photos beside their masks, with each class named where it lies."""

import math
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import UInt8
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from PIL import Image

from zegot_jax.data.classes import VOID, ClassList
from zegot_jax.data.images.masks import Labels
from zegot_jax.data.settings import UNLABELLED_SPLIT
from zegot_jax.data.storage.preparation import stored_metadata
from zegot_jax.data.storage.prepared import PreparedData
from zegot_jax.figures.canvas import drawing
from zegot_jax.figures.overlay import class_colours

_PHOTOS, _PER_ROW = 8, 2
_CANDIDATES = 24  # of each split
_SIDE = 400
_OPACITY = 0.6
_NAMES_PER_PHOTO = 12
_LONGEST_TEXT, _LONGEST_TAG = 28, 14
_TAG_HEIGHT, _TAG_WIDTH = 22, 110  # in pixels of a tile


class _Tile(NamedTuple):
    title: str
    photo: UInt8[np.ndarray, "H W 3"]
    labels: Labels


def draw_data_sheet(data: PreparedData, path: Path) -> None:
    warned_of = list(dict.fromkeys(map(tuple, stored_metadata(data.folder).get("photos_to_check", ()))))
    others = [_tile(data, *place) for place in _candidates(data) if place not in warned_of]
    tiles = [_tile(data, *place) for place in warned_of] + _most_varied(others, _PHOTOS - len(warned_of))
    rows, columns = math.ceil(len(tiles) / _PER_ROW), 2 * min(_PER_ROW, len(tiles))
    aspect = min(1.4, median(tile.photo.shape[0] / tile.photo.shape[1] for tile in tiles))
    with drawing(path, 4.2 * columns, 0.4 + rows * (0.3 + max(2.4, 3.3 * aspect))) as figure:
        figure.suptitle(f"{data.form}. Void is striped.")
        axes = figure.subplots(rows, columns, squeeze=False).reshape(-1, 2)
        for axis in axes.ravel():
            axis.set_axis_off()
        for (left, right), tile in zip(axes, tiles, strict=False):
            left.imshow(tile.photo)
            left.set_title(_shortened(tile.title, 2 * _LONGEST_TEXT), loc="left", fontsize="medium")
            _draw_mask(right, tile, data.classes)


def _candidates(data: PreparedData) -> list[tuple[str, int]]:
    sizes = {name: len(split) for name, split in data.splits.items() if name != UNLABELLED_SPLIT}
    return [(name, index) for name, size in sizes.items() for index in range(0, size, math.ceil(size / _CANDIDATES))]


def _tile(data: PreparedData, split: str, index: int) -> _Tile:
    id_, photo, labels = data.splits[split][index]
    width, height = (max(1, round(side * _SIDE / max(photo.size))) for side in photo.size)
    photo = photo.resize((width, height), Image.Resampling.BILINEAR)
    mask = Image.fromarray(labels.astype(np.int32)).resize((width, height), Image.Resampling.NEAREST)
    return _Tile(f"{split}: {id_}", np.asarray(photo), np.asarray(mask, np.int16))


def _most_varied(tiles: list[_Tile], count: int) -> list[_Tile]:
    """Each next photo is the one that adds the most classes, so that a wrong name has the best chance to show."""
    classes = {index: set(np.unique(tile.labels).tolist()) for index, tile in enumerate(tiles)}
    chosen: list[int] = []
    shown: set[int] = set()
    while classes and len(chosen) < count:
        chosen.append(max(classes, key=lambda index: (len(classes[index] - shown), len(classes[index]))))
        shown |= classes.pop(chosen[-1])
    return [tiles[index] for index in sorted(chosen)]


def _draw_mask(axis: Axes, tile: _Tile, classes: ClassList) -> None:
    colours = class_colours(len(classes))
    paint = colours[tile.labels]
    paint[(tile.labels == VOID) & (np.indices(tile.labels.shape).sum(0) % 10 < 3)] = 255
    axis.imshow((_OPACITY * paint + (1 - _OPACITY) * tile.photo).astype(np.uint8))
    present, areas = np.unique(tile.labels[tile.labels != VOID], return_counts=True)
    largest = present[np.argsort(-areas, kind="stable")][:_NAMES_PER_PHOTO].tolist()
    names = [_shortened(classes.names[k], _LONGEST_TEXT) + " (unseen)" * int(classes.is_unseen[k]) for k in largest]
    if largest:
        patches = [Patch(color=colours[label] / 255) for label in largest]
        title = f"{len(largest)} of {len(present)} classes" if len(present) > len(largest) else None
        axis.legend(patches, names, title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
    _tag_regions(axis, tile.labels, {k: _shortened(classes.names[k], _LONGEST_TAG) for k in largest})


def _tag_regions(axis: Axes, labels: Labels, names: dict[int, str]) -> None:
    """Each name goes deep inside its region. One that would cover another is left to the legend."""
    free = np.ones(labels.shape, bool)
    for label, name in names.items():
        depth = scipy.ndimage.distance_transform_edt(np.pad(labels == label, 1))[1:-1, 1:-1] * free
        y, x = map(int, np.unravel_index(np.argmax(depth), depth.shape))
        if depth[y, x]:
            free[max(0, y - _TAG_HEIGHT) : y + _TAG_HEIGHT, max(0, x - _TAG_WIDTH) : x + _TAG_WIDTH] = False
            box = {"facecolor": "white", "linewidth": 0, "pad": 1, "alpha": 0.8}
            axis.text(x, y, name, ha="center", va="center", fontsize=7, bbox=box).set_in_layout(False)


def _shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"
