"""A sheet of photos, true masks and predictions."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.patches import Patch

from zegot_jax.data.classes import VOID
from zegot_jax.data.prepared import Example
from zegot_jax.figures.canvas import drawing
from zegot_jax.figures.overlay import class_colours
from zegot_jax.inference.labelling import Segmentation

_SHOWN_SIDE = 512
_VOID_BRIGHTNESS = 0.22


def draw_samples(pairs: Sequence[tuple[Example, Segmentation]], unseen: Sequence[str], path: Path) -> None:
    names = pairs[0][1].classes
    colours = class_colours(len(names)) / 255
    scored = [labels[example.labels != VOID] for example, result in pairs for labels in (example.labels, result.labels)]
    present = sorted({k for labels in scored for k in np.unique(labels).tolist()})
    width = max(6, 1.4 * len(pairs))
    per_row = int(width / 1.9)
    with drawing(path, width, 4.5 + 0.2 * math.ceil(len(present) / per_row)) as figure:
        axes = figure.subplots(3, len(pairs), squeeze=False)
        for column, (example, result) in zip(axes.T, pairs, strict=True):
            thinned = (slice(None, None, math.ceil(max(example.labels.shape) / _SHOWN_SIDE)),) * 2
            truth = example.labels[thinned]
            predicted = colours[result.labels[thinned]] * np.where(truth == VOID, _VOID_BRIGHTNESS, 1)[..., None]
            for axis, picture in zip(
                column, (np.asarray(example.photo)[thinned], colours[truth], predicted), strict=True
            ):
                axis.imshow(picture, interpolation="nearest")
                axis.set(xticks=[], yticks=[], frame_on=False)
        for axis, title in zip(axes[:, 0], ("photo", "true mask", "prediction\n(dim: not scored)"), strict=True):
            axis.set_ylabel(title)
        labels = [f"{names[k]} (unseen)" if names[k] in unseen else names[k] for k in present]
        patches = [Patch(color=colours[k]) for k in present]
        figure.legend(patches, labels, loc="outside lower center", ncols=per_row, frameon=False)
