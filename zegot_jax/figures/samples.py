"""A sheet of photos, true masks and predictions."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from matplotlib.patches import Patch
from PIL import Image

from zegot_jax.data.classes import VOID, ClassList
from zegot_jax.figures.canvas import drawing
from zegot_jax.figures.overlay import class_colours

_SHOWN_SIDE = 512
_ROWS = ("photo", "true mask", "prediction", "with --refine")


class Prediction(NamedTuple):
    photo: Image.Image
    truth: Int[np.ndarray, "H W"]
    labels: Int[np.ndarray, "H W"]
    refined: Int[np.ndarray, "H W"]


def draw_samples(predictions: Sequence[Prediction], classes: ClassList, path: Path) -> None:
    names, unseen = classes.names, classes.unseen
    colours = class_colours(len(names)) / 255
    shown = [labels for prediction in predictions for labels in prediction[1:]]
    present = sorted({k for labels in shown for k in np.unique(labels).tolist()} - {VOID})
    width = max(6, 1.4 * len(predictions))
    per_row = int(width / 1.9)
    with drawing(path, width, 5.9 + 0.2 * math.ceil(len(present) / per_row)) as figure:
        axes = figure.subplots(len(_ROWS), len(predictions), squeeze=False)
        for column, (photo, *masks) in zip(axes.T, predictions, strict=True):
            thinned = (slice(None, None, math.ceil(max(photo.size) / _SHOWN_SIDE)),) * 2
            pictures = (np.asarray(photo)[thinned], *(colours[mask[thinned]] for mask in masks))
            for axis, picture in zip(column, pictures, strict=True):
                axis.imshow(picture, interpolation="nearest")
                axis.set(xticks=[], yticks=[], frame_on=False)
        for axis, title in zip(axes[:, 0], _ROWS, strict=True):
            axis.set_ylabel(title)
        labels = [f"{names[k]} (unseen)" if names[k] in unseen else names[k] for k in present]
        patches = [Patch(color=colours[k]) for k in present]
        figure.legend(patches, labels, loc="outside lower center", ncols=per_row, frameon=False)
