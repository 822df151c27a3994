"""mIoU and Boundary IoU (Cheng et al., arXiv 2103.16562), of a run beside its peers."""

import math
from collections.abc import Mapping

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Int, Int64

from zegot_jax.classes import VOID, ClassList
from zegot_jax.inference.scoring.metrics import PhotoCounts, counts_as_text
from zegot_jax.reports.tables import Cell, Estimate, Table

_BAND = 0.02  # of the photo's diagonal
_OUTSIDE = VOID - 1
Labels = Int[np.ndarray, "H W"]
Tally = dict[str, str]  # one photo's counts for each measure, as `per_photo` of a result has them


def _near_boundary(labels: Labels) -> Bool[np.ndarray, "H W"]:
    """The pixels that an erosion takes off their own class's mask. The photo's edge counts as a boundary."""
    window = 2 * max(1, round(_BAND * math.hypot(*labels.shape))) + 1
    lowest = scipy.ndimage.minimum_filter(labels, window, mode="constant", cval=_OUTSIDE)
    return lowest != scipy.ndimage.maximum_filter(labels, window)


def _counts(truth: Labels, found: Labels, classes: int) -> Int64[np.ndarray, "3 K"]:
    correct = np.where(truth == found, truth, VOID)
    return np.stack([np.bincount(labels[labels != VOID], minlength=classes) for labels in (correct, truth, found)])


def tally(truth: Labels, found: Labels, classes: int) -> Tally:
    """Void is taken out of the prediction first, so that both maps have the same rims around it."""
    found = np.where(truth == VOID, VOID, found)
    true_rims, found_rims = (np.where(_near_boundary(labels), labels, VOID) for labels in (truth, found))
    counts = {"mIoU": _counts(truth, found, classes), "Boundary IoU": _counts(true_rims, found_rims, classes)}
    return {measure: counts_as_text(own) for measure, own in counts.items()}


def side_by_side(rows: Mapping[str, Mapping[str, Tally]], classes: ClassList, near_copies: list[list[str]]) -> Table:
    """`rows` have each photo's tally by its id. Each group of `near_copies` is resampled as one."""
    photos = next(iter(rows.values()))
    columns: dict[str, list[Cell]] = {"Model": list(rows)}
    for measure in next(iter(photos.values())):
        common = {"per_class": classes.names, "unseen": (), "near_copies": near_copies}
        counts = [
            PhotoCounts(common | {"per_photo": {id_: row[id_][measure] for id_ in photos}}) for row in rows.values()
        ]
        scores = [own.scores()["miou"] for own in counts]
        columns[measure] = [
            Estimate(score, interval=own.intervals()["miou"]) for score, own in zip(scores, counts, strict=True)
        ]
        columns[f"{measure} difference"] = [None]
        columns[f"{measure} difference"] += [
            Estimate(score - scores[0], interval=PhotoCounts.paired_interval([own], counts[:1], "miou"), signed=True)
            for score, own in zip(scores[1:], counts[1:], strict=True)
        ]
    note = "Brackets hold 95% intervals, from a bootstrap over the photos. A difference is from the first row."
    return Table(list(columns), [list(row) for row in zip(*columns.values(), strict=True)], [note])
