"""Why a run scored what it did: the confusion matrix, and the photos that it got most wrong."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from matplotlib.colors import PowerNorm
from matplotlib.patches import Patch
from PIL import Image

from zegot_jax.figures.overlay import class_colours, drawing

_MOST_CLASSES = 40  # that a picture can name legibly
_LEAST_WRITTEN = 5  # percent
_LONGEST_NAME = 28
_SHOWN_SIDE = 256
_LEAST_SHARE = 0.01  # of a photo, for a predicted class to be in the legend


class Mistake(NamedTuple):
    name: str
    wrong: float  # the share of its labelled pixels
    photo: Image.Image
    truth: Int[np.ndarray, "H W"]
    labels: Int[np.ndarray, "H W"]


def draw_confusion(
    confusion: Int[np.ndarray, "K K"], names: Sequence[str], unseen: Collection[str], path: Path
) -> None:
    """Each row in percent. Of many classes it shows the unseen ones, and those most involved in mistakes."""
    shares = 100 * confusion / np.maximum(confusion.sum(1, keepdims=True), 1)
    mistakes = shares - np.diag(np.diag(shares))
    order = np.lexsort((-(mistakes.max(0) + mistakes.max(1)), ~np.isin(names, list(unseen))))
    shown = np.sort(order[:_MOST_CLASSES])
    labels = [_shortened(names[k]) for k in shown]
    cells, columns = shares[np.ix_(shown, shown)], labels
    title = "Each true class's pixels, in percent" + "; unseen classes are red" * bool(unseen)
    if len(shown) < len(names):
        cells = np.column_stack([cells, shares[shown].sum(1) - cells.sum(1)]).clip(0)
        columns = [*labels, "all others"]
        title += f"\n{len(shown)} of the {len(names)} classes: the unseen, and the most confused"
    side = max(5, 2.2 + 0.24 * len(shown))
    with drawing(path, side, side) as figure:
        axis = figure.subplots()
        axis.imshow(cells, cmap="Blues", norm=PowerNorm(0.5, 0, 100), interpolation="nearest")
        axis.set_xticks(range(len(columns)), columns, rotation=90)
        axis.set_yticks(range(len(labels)), labels)
        axis.set(xlabel="predicted", ylabel="true")
        figure.suptitle(title)
        for ticks in (axis.get_xticklabels(), axis.get_yticklabels()):
            for tick, k in zip(ticks, shown, strict=False):
                tick.set_color("tab:red" if names[k] in unseen else "black")
        for row, column in np.argwhere(cells >= _LEAST_WRITTEN):
            share = cells[row, column]
            colour = "white" if share > 35 else "black"
            axis.text(column, row, f"{share:.0f}", ha="center", va="center", size=7, color=colour, in_layout=False)


def draw_worst(mistakes: Sequence[Mistake], names: Sequence[str], path: Path) -> None:
    """A row for each photo, with a legend of its own. What is not scored is black in the true mask alone."""
    colours = class_colours(len(names))
    with drawing(path, 8, 0.3 + 1.8 * len(mistakes)) as figure:
        figure.suptitle("The worst photos: each with its true mask (black is not scored) and the prediction")
        for axis, mistake in zip(figure.subplots(len(mistakes), squeeze=False)[:, 0], mistakes, strict=True):
            thinned = (slice(None, None, math.ceil(max(mistake.photo.size) / _SHOWN_SIDE)),) * 2
            truth, labels = mistake.truth[thinned], mistake.labels[thinned]
            gap = np.full((len(truth), 1 + len(truth) // 40, 3), 255, np.uint8)
            parts = [np.asarray(mistake.photo)[thinned], gap, colours[truth], gap, colours[labels]]
            axis.imshow(np.hstack(parts), interpolation="nearest")
            axis.set_title(f"{mistake.name}: {mistake.wrong:.0%} wrong", loc="left")
            axis.set_axis_off()
            axis.set_anchor("W")
            areas = np.bincount(np.append(truth, labels) + 1, minlength=len(names) + 1)[1:]
            largest = [k for k in np.argsort(-areas, kind="stable")[:8] if areas[k] > _LEAST_SHARE * areas.sum()]
            patches = [Patch(color=colours[k] / 255) for k in largest]
            legend = [_shortened(names[k]) for k in largest]
            axis.legend(patches, legend, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
