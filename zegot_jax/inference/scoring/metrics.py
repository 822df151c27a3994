"""IoU and pixel accuracy from a confusion matrix, in percent."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int, Int64

from zegot_jax.data.classes import VOID, ClassList

HEADLINES = {
    "miou_seen": "seen mIoU",
    "miou_unseen": "unseen mIoU",
    "hiou": "hIoU",
    "miou": "mIoU",
    "pixel_accuracy": "pixel accuracy",
}
_GAIN_COLUMNS = {"clip": "predict --clip", "untrained": "untrained", "trained": "trained"}


def confusion_matrix(
    truth: Int[np.ndarray, "H W"], predicted: Int[np.ndarray, "H W"], count: int
) -> Int64[np.ndarray, "K K"]:
    """Rows are true classes, and void pixels are left out."""
    scored = truth != VOID
    pairs = truth[scored].astype(np.int64) * count + predicted[scored]
    return np.bincount(pairs, minlength=count * count).reshape(count, count)


def summarise(confusion: Int64[np.ndarray, "K K"], classes: ClassList, unscored: Sequence[str] = ()) -> dict[str, Any]:
    """A class that is in neither the labels nor the predictions is None, and left out of the means.

    So are the `unscored` classes, which nobody drew. They lie in the background, so there they count as it.
    """
    places, background = [classes.names.index(name) for name in unscored], classes.background
    if places and background is not None:
        confusion = confusion.copy()
        confusion[background, background] += confusion[background, places].sum()
        confusion[background, places] = 0
    hits = np.diag(confusion)
    union = confusion.sum(0) + confusion.sum(1) - hits
    union[places] = 0
    iou = 100 * hits / np.maximum(union, 1)

    def mean(chosen: Bool[np.ndarray, " K"]) -> float | None:
        values = iou[chosen & (union > 0)]
        return float(values.mean()) if len(values) else None

    seen, unseen = mean(~classes.is_unseen), mean(classes.is_unseen)
    return {
        "miou_seen": seen,
        "miou_unseen": unseen,
        "hiou": None if seen is None or unseen is None else 2 * seen * unseen / ((seen + unseen) or 1),
        "miou": mean(union > 0),
        "pixel_accuracy": float(100 * hits.sum() / confusion.sum()) if confusion.any() else None,
        "per_class": {name: float(iou[k]) if union[k] else None for k, name in enumerate(classes.names)},
        "unseen": list(classes.unseen),
        **({"not_scored": list(unscored)} if unscored else {}),
        "pixels": int(confusion.sum()),
    }


def format_result(result: Mapping[str, Any]) -> str:
    """The per-class table, then the protocol and the headline scores."""
    width = max(len("pixel accuracy"), *map(len, result["per_class"]))
    lines = [f"{'class':<{width}}     IoU"]
    for name, iou in result["per_class"].items():
        score = "not scored" if name in result.get("not_scored", ()) else "absent" if iou is None else f"{iou:.2f}"
        lines.append(f"{name:<{width}}  {score:>6}{'  unseen' if name in result['unseen'] else ''}")
    lines += ["", f"Protocol: {result['protocol']}", ""]
    for key, label in HEADLINES.items():
        lines.append(f"{label:<{width}}  {_percent(result[key]):>6}")
    if published := result.get("published"):
        lines += [
            "",
            f"{'':<{width}}   yours  other authors'",
            f"{'mIoU':<{width}}  {_percent(result['miou']):>6}  {published['miou']:>14.1f}",
            f"Theirs is the published score of {published['of']}. It was not measured with this code.",
        ]
        if published["differences"]:
            lines.append(f"Expect a gap, because yours used {' and '.join(published['differences'])}.")
    if gain := result.get("gain"):
        titles = {name: title for name, title in _GAIN_COLUMNS.items() if name in gain}
        if gain.get("borrowed") and "untrained" in titles:
            titles["untrained"] = "borrowed"
        lines += [
            "",
            f"What training bought, on {gain['images']:,} photos:",
            "  ".join([" " * width, *titles.values()]),
        ]
        for key, label in HEADLINES.items():
            cells = (_percent(gain[name][key]).rjust(len(title)) for name, title in titles.items())
            lines.append("  ".join([label.ljust(width), *cells]))
    if found := result.get("found"):
        lines += ["", f"Found by the search, in {found['images']:,} training photos:"]
        for name, finding in found["classes"].items():
            lines.append(f"{name:<{width}}  {finding['share']:6.2f}% of the pixels, in {finding['photos']:,} photo(s)")
    return "\n".join(lines)


def _percent(score: float | None) -> str:
    return "n/a" if score is None else f"{score:.2f}"
