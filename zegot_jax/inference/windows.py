"""Sliding windows: scaling a photo and cutting it up. `tiles.py` joins the windows' logits again."""

import dataclasses
import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import UInt8
from PIL import Image

from zegot_jax.data.photos import PADDING_COLOUR

MAX_ASPECT = 32  # the long side is at most this many crops, which bounds a panorama's cost


@dataclasses.dataclass(frozen=True)
class Scan:
    """The size that a photo is scaled to, and the step between its windows."""

    short_side: int
    longest_side: int
    stride: int

    @classmethod
    def of_crop(cls, crop: int) -> Self:
        """ZegOT's protocol: one row of windows, which overlap by a sixth."""
        return cls(crop, MAX_ASPECT * crop, max(1, round(crop * 426 / 512)))


@dataclasses.dataclass(frozen=True)
class Axis:
    original: int
    scaled: int
    crop: int
    stride: int

    @property
    def starts(self) -> list[int]:
        """The last window is moved inward."""
        last = max(0, self.scaled - self.crop)
        return [min(index * self.stride, last) for index in range(math.ceil(last / self.stride) + 1)]


class Layout(NamedTuple):
    rows: Axis
    columns: Axis

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.original, self.columns.original

    def resized(self, height: int, width: int) -> "Layout":
        """The same windows, for a copy of the photo at another size."""
        return Layout(
            dataclasses.replace(self.rows, original=height), dataclasses.replace(self.columns, original=width)
        )


def scaled(photo: Image.Image, short_side: int, longest_side: int) -> Image.Image:
    scale = min(short_side / min(photo.size), longest_side / max(photo.size))
    width, height = (max(1, int(side * scale + 0.5)) for side in photo.size)
    return photo.resize((width, height), Image.Resampling.BILINEAR)


def cut(photo: Image.Image, crop: int, scan: Scan | None = None) -> tuple[Layout, list[UInt8[np.ndarray, "S S 3"]]]:
    """Scales the photo, by default to a short side of `crop`, and lists the windows row by row."""
    scan = scan or Scan.of_crop(crop)
    small = scaled(photo, scan.short_side, scan.longest_side)
    layout = Layout(
        Axis(photo.height, small.height, crop, scan.stride), Axis(photo.width, small.width, crop, scan.stride)
    )
    canvas = Image.new("RGB", (max(small.width, crop), max(small.height, crop)), PADDING_COLOUR)
    canvas.paste(small)
    pixels = np.asarray(canvas)
    corners = [(top, left) for top in layout.rows.starts for left in layout.columns.starts]
    return layout, [pixels[top : top + crop, left : left + crop] for top, left in corners]
