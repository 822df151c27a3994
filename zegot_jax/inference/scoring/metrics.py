"""IoU, precision, recall and pixel accuracy in percent, of all the photos and of resamples of them."""

import functools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int, Int64, Real

from zegot_jax.classes import VOID, ClassList
from zegot_jax.inference.scoring.intervals import Resampled, difference_interval, effective_count, interval

HEADLINES = {
    "miou_seen": "seen mIoU",
    "miou_unseen": "unseen mIoU",
    "hiou": "hIoU",
    "miou": "mIoU",
    "pixel_accuracy": "pixel accuracy",
}
Scores = dict[str, Float[np.ndarray, "..."]]  # NaN where there is nothing to score
_RESAMPLES, _AT_A_TIME = 1000, 100


def confusion_matrix(
    truth: Int[np.ndarray, "H W"], predicted: Int[np.ndarray, "H W"], count: int
) -> Int64[np.ndarray, "K K"]:
    """Rows are true classes, and void pixels are left out."""
    scored = truth != VOID
    pairs = truth[scored].astype(np.int64) * count + predicted[scored]
    return np.bincount(pairs, minlength=count * count).reshape(count, count)


def class_counts(
    confusion: Int64[np.ndarray, "K K"], classes: ClassList, unscored: Sequence[str] = ()
) -> Int64[np.ndarray, "3 K"]:
    """Each class's correct, true and predicted pixels.

    The `unscored` classes, which nobody drew, get none. They lie in the background, so there they count as it.
    """
    counts = np.stack([np.diag(confusion), confusion.sum(1), confusion.sum(0)])
    places, background = [classes.names.index(name) for name in unscored], classes.background
    if background is not None:
        counts[::2, background] += confusion[background, places].sum()
    counts[:, places] = 0
    return counts


def scores_of(counts: Real[np.ndarray, "*samples 3 K"], is_unseen: Bool[np.ndarray, " K"]) -> Scores:
    """A class that is in neither the labels nor the predictions is left out of the means."""
    correct, true, predicted = np.moveaxis(counts, -2, 0)
    with np.errstate(invalid="ignore"):
        iou = 100 * correct / (true + predicted - correct)

        def mean(values: Float[np.ndarray, "*samples some"]) -> Float[np.ndarray, "*samples"]:
            return np.nansum(values, -1) / np.isfinite(values).sum(-1)

        seen, unseen = mean(iou[..., ~is_unseen]), mean(iou[..., is_unseen])
        return {
            "miou_seen": seen,
            "miou_unseen": unseen,
            "hiou": np.where(seen + unseen == 0, 0, 2 * seen * unseen / (seen + unseen)),
            "miou": mean(iou),
            "pixel_accuracy": 100 * correct.sum(-1) / true.sum(-1),
            "per_class": iou,
            "precision": 100 * correct / predicted,
            "recall": 100 * correct / true,
        }


def as_json(scores: Scores, names: Iterable[str]) -> dict[str, Any]:
    def number(value: float) -> float | None:
        return None if math.isnan(value) else float(value)

    return {
        key: dict(zip(names, map(number, value), strict=True)) if np.ndim(value) else number(float(value))
        for key, value in scores.items()
    }


def summarise(confusion: Int64[np.ndarray, "K K"], classes: ClassList, unscored: Sequence[str] = ()) -> dict[str, Any]:
    return {
        **as_json(scores_of(class_counts(confusion, classes, unscored), classes.is_unseen), classes.names),
        "unseen": list(classes.unseen),
        **({"not_scored": list(unscored)} if unscored else {}),
        "pixels": int(confusion.sum()),
    }


def counts_as_text(counts: Int64[np.ndarray, "3 K"]) -> str:
    """A photo's entry in `per_photo`: for each class in it, the index and the correct, true and predicted pixels.

    As text it takes one line of `eval.json`, and a tenth of the memory of lists.
    """
    present = np.flatnonzero(counts.any(0))
    return ", ".join(map("{} {} {} {}".format, present.tolist(), *counts[:, present].tolist()))


class PhotoCounts:
    """Those of a result, or of some of its photos. Results for the same photos and groups get the same resamples.

    Near copies, such as the frames of a clip, are one group, and are resampled together. Any other photo is a group.
    """

    def __init__(self, result: Mapping[str, Any], only: Collection[str] | None = None) -> None:
        self._names = list(result["per_class"])
        self._is_unseen = np.isin(self._names, result["unseen"])
        self.ids = [id_ for id_ in result["per_photo"] if only is None or id_ in only]
        rows = [np.fromstring(result["per_photo"][id_].replace(",", ""), np.int64, sep=" ") for id_ in self.ids]
        classes, *counts = np.concatenate(rows).reshape(-1, 4).T
        starts = np.cumsum([0, *(len(row) // 4 for row in rows)])
        shape = (len(rows), len(self._names))
        self._counts = [scipy.sparse.csr_array((own, classes, starts), shape) for own in counts]
        self._has_seed = "seed" in result.get("model", {"seed": None})
        firsts = {id_: group[0] for group in result.get("near_copies", ()) for id_ in group}
        numbers: dict[str, int] = {}
        self._groups = np.array([numbers.setdefault(firsts.get(id_, id_), len(numbers)) for id_ in self.ids])
        self.group_count = len(numbers)

    def scores(self) -> dict[str, Any]:
        return as_json(self._scores, self._names)

    def photos_of_classes(self) -> dict[str, int]:
        """How many photos have true pixels of each."""
        return dict(zip(self._names, (self._counts[1] > 0).sum(0).tolist(), strict=True))

    def worst(self, count: int) -> dict[str, float]:
        """The photos with the largest share of wrong pixels, and those shares."""
        correct, true = (own.sum(1) for own in self._counts[:2])
        wrong = (true - correct) / np.maximum(true, 1)
        return {self.ids[place]: float(wrong[place]) for place in np.lexsort((-true, -wrong))[:count]}

    def interval(self, key: str) -> list[float] | None:
        """Of one of the `HEADLINES`. None if that rests on too few groups."""
        return interval(self._headline(key), self._groups_behind(key))

    def intervals(self) -> dict[str, Any]:
        """The `intervals` entry of a result."""
        per_class = map(Resampled, self._scores["per_class"], self._resampled["per_class"].T)
        groups = map(self._groups_with, np.eye(len(self._names), dtype=bool))
        return {
            **{key: self.interval(key) for key in HEADLINES},
            "per_class": dict(zip(self._names, map(interval, per_class, groups), strict=True)),
        }

    @staticmethod
    def paired_interval(new: Sequence["PhotoCounts"], old: Sequence["PhotoCounts"], key: str) -> list[float] | None:
        """Of the mean of `new` less that of `old`. Each holds the seeds of one model, all on the same photos."""
        sides = [[one._headline(key) for one in side] for side in (new, old)]  # noqa: SLF001
        seeded = [side[0]._has_seed for side in (new, old)]  # noqa: SLF001
        return difference_interval(sides[0], sides[1], new[0]._groups_behind(key), seeded)  # noqa: SLF001

    def _headline(self, key: str) -> Resampled:
        return Resampled(float(self._scores[key]), self._resampled[key])

    def _groups_behind(self, key: str) -> float:
        seen, unseen = ~self._is_unseen, self._is_unseen
        kinds = {"miou_seen": [seen], "miou_unseen": [unseen], "hiou": [seen, unseen]}.get(key, [seen | unseen])
        return min(map(self._groups_with, kinds))

    def _groups_with(self, classes: Bool[np.ndarray, " K"]) -> float:
        """The effective count of the groups that have true pixels of any of these classes."""
        return effective_count(np.bincount(self._groups, self._counts[1] @ classes > 0))

    @functools.cached_property
    def _scores(self) -> Scores:
        return scores_of(np.stack([own.sum(0) for own in self._counts]), self._is_unseen)

    @functools.cached_property
    def _resampled(self) -> Scores:
        rng, groups, totals = np.random.default_rng(0), self.group_count, []
        for _ in range(_RESAMPLES // _AT_A_TIME):
            draws = np.stack([np.bincount(rng.integers(groups, size=groups), None, groups) for _ in range(_AT_A_TIME)])
            totals.append(np.stack([draws[:, self._groups] @ own for own in self._counts], 1))
        return scores_of(np.concatenate(totals), self._is_unseen)
