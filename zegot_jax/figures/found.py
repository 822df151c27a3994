"""A sheet of what a run found for each class that nobody drew."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, UInt8
from PIL import Image

from zegot_jax.figures.canvas import drawing

_SHOWN_SIDE = 256
_STROKES = (("black", 2.4), ("white", 1.0))  # so that it shows on any colour


class Sighting(NamedTuple):
    photo: UInt8[np.ndarray, "h w 3"]
    mask: Bool[np.ndarray, "h w"]
    share: float


def sighting(photo: Image.Image, mask: Bool[np.ndarray, "H W"]) -> Sighting:
    small = photo.copy()
    small.thumbnail((_SHOWN_SIDE, _SHOWN_SIDE))
    small_mask = Image.fromarray(mask).resize(small.size, Image.Resampling.NEAREST)
    return Sighting(np.asarray(small), np.asarray(small_mask), float(mask.mean()))


def draw_found(sightings: Mapping[str, Sequence[Sighting]], path: Path) -> None:
    """A row for each class, with its predicted pixels outlined."""
    columns = max(4, *map(len, sightings.values()))
    with drawing(path, 1.5 * columns, 1.7 * len(sightings)) as figure:
        rows = figure.subplots(len(sightings), columns, squeeze=False)
        for axes, (name, seen) in zip(rows, sightings.items(), strict=True):
            for axis in axes:
                axis.set(xticks=[], yticks=[], frame_on=False)
            axes[0].set_ylabel(name)
            if not seen:
                axes[0].text(0.5, 0.5, "found nowhere", ha="center", va="center")
            for axis, (photo, mask, share) in zip(axes, seen, strict=False):
                axis.imshow(photo, interpolation="nearest")
                places = [np.arange(-1, side + 1) for side in mask.shape[::-1]]  # padded, to close it at the edges
                for colour, width in _STROKES:
                    axis.contour(*places, np.pad(mask, 1), [0.5], colors=colour, linewidths=width)
                axis.set_title(f"{share:.0%}", fontsize="small")
