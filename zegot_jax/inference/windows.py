"""Sliding windows: cutting a photo up, and joining the windows' logits at the photo's own size.

Upsampling a window, averaging the overlaps and resizing to the photo are all linear, and act on rows and columns
separately. So they fold into one sparse matrix for each axis, and no full-size array of scores is ever made.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int, UInt8
from PIL import Image

from zegot_jax.data.photos import PADDING_COLOUR
from zegot_jax.model.resampling import bilinear_matrix

MAX_ASPECT = 32  # the long side is at most this many crops, which bounds a panorama's cost
_TILE = 128


def window_stride(crop: int) -> int:
    return max(1, round(crop * 426 / 512))


@dataclasses.dataclass(frozen=True)
class Axis:
    original: int
    scaled: int
    crop: int

    @property
    def starts(self) -> list[int]:
        """The last window is moved inward."""
        last, stride = max(0, self.scaled - self.crop), window_stride(self.crop)
        return [min(index * stride, last) for index in range(math.ceil(last / stride) + 1)]


class Layout(NamedTuple):
    rows: Axis
    columns: Axis


def cut(photo: Image.Image, crop: int) -> tuple[Layout, list[UInt8[np.ndarray, "S S 3"]]]:
    """Scales the short side to `crop`, and lists the windows row by row."""
    scale = min(crop / min(photo.size), MAX_ASPECT * crop / max(photo.size))
    width, height = (max(1, int(side * scale + 0.5)) for side in photo.size)
    layout = Layout(Axis(photo.height, height, crop), Axis(photo.width, width, crop))
    canvas = Image.new("RGB", (max(width, crop), max(height, crop)), PADDING_COLOUR)
    canvas.paste(photo.resize((width, height), Image.Resampling.BILINEAR))
    pixels = np.asarray(canvas)
    corners = [(top, left) for top in layout.rows.starts for left in layout.columns.starts]
    return layout, [pixels[top : top + crop, left : left + crop] for top, left in corners]


class _Band(NamedTuple):
    cells: Int[np.ndarray, " used"]
    weights: Float[np.ndarray, "tile used"]


@functools.lru_cache(maxsize=256)
def _bands(axis: Axis, grid: int) -> list[_Band]:
    """For each tile along an axis: which cells of the windows' grids it draws on, and how much."""
    length, upsample = max(axis.scaled, axis.crop), bilinear_matrix(axis.crop, grid)
    placed = scipy.sparse.hstack([scipy.sparse.eye_array(length, axis.crop, k=-s) @ upsample for s in axis.starts])
    averaged = (scipy.sparse.diags_array(1 / placed.sum(1)) @ placed).tocsr()[: axis.scaled]
    matrix = bilinear_matrix(axis.original, axis.scaled) @ averaged
    tiles = [matrix[start : start + _TILE].toarray().astype(np.float32) for start in range(0, axis.original, _TILE)]
    return [_Band(np.flatnonzero(tile.any(0)), tile[:, tile.any(0)]) for tile in tiles]


def joined_tiles(
    layout: Layout, branches: Sequence[Float[np.ndarray, "windows _g _g K"]]
) -> Iterator[tuple[tuple[slice, slice], Float[np.ndarray, "rows columns K"]]]:
    """Yields the sum of the branches' logits at the photo's size, tile by tile, with each tile's place."""
    across, classes = len(layout.columns.starts), branches[0].shape[-1]
    mosaics = [
        branch.reshape(-1, across, *branch.shape[1:]).swapaxes(1, 2).reshape(-1, across * branch.shape[2], classes)
        for branch in branches
    ]
    row_bands, column_bands = ([_bands(axis, branch.shape[1]) for branch in branches] for axis in layout)
    for i, rows in enumerate(zip(*row_bands, strict=True)):
        strips = [mosaic[band.cells] for mosaic, band in zip(mosaics, rows, strict=True)]
        row_weights = np.hstack([band.weights for band in rows])
        for j, columns in enumerate(zip(*column_bands, strict=True)):
            wide = np.concatenate([b.weights @ strip[:, b.cells] for strip, b in zip(strips, columns, strict=True)])
            logits = (row_weights @ wide.reshape(len(wide), -1)).reshape(len(row_weights), -1, classes)
            yield np.s_[i * _TILE : (i + 1) * _TILE, j * _TILE : (j + 1) * _TILE], logits
