"""From a photo's logits to its labels and probabilities."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from zegot_jax.inference.windows import Layout, joined_tiles

UNLABELLED = -1


@dataclasses.dataclass(frozen=True)
class Segmentation:
    """One photo's result, at the size of the upright photo."""

    labels: Int[np.ndarray, "H W"]  # indices into `classes`; -1 where the confidence is below the threshold
    classes: list[str]
    probabilities: Float[np.ndarray, "H W K"] | None = None


@dataclasses.dataclass(frozen=True)
class Labeller:
    names: Sequence[str]  # in the caller's order
    order: Int[np.ndarray, " K"]  # for each of the network's channels, its place in `names`
    penalty: Float[np.ndarray, " K"] | None  # taken off each channel's sigmoid score
    threshold: float | None
    keep_probabilities: bool

    def __call__(self, layout: Layout, branches: Sequence[Float[np.ndarray, "windows _g _g K"]]) -> Segmentation:
        shape = (layout.rows.original, layout.columns.original)
        labels = np.empty(shape, np.int32)
        kept = np.empty((*shape, len(self.names)), np.float32) if self.keep_probabilities else None
        for place, scores in joined_tiles(layout, branches):
            if self.penalty is not None:
                scores = scipy.special.expit(scores) - self.penalty
            labels[place] = self.order[scores.argmax(-1)]
            if kept is None and self.threshold is None:
                continue
            probabilities = self._probabilities(scores)
            if self.threshold is not None:
                labels[place][probabilities.max(-1) < self.threshold] = UNLABELLED
            if kept is not None:
                kept[place] = probabilities[..., np.argsort(self.order)]
        return Segmentation(labels, list(self.names), kept)

    def _probabilities(self, scores: Float[np.ndarray, "h w K"]) -> Float[np.ndarray, "h w K"]:
        if self.penalty is None:
            return scipy.special.softmax(scores, axis=-1)
        # Adding the penalty back to every class keeps the ranking and makes the scores positive.
        lifted = np.maximum(scores + self.penalty.max(), np.finfo(np.float32).tiny)
        return lifted / lifted.sum(-1, keepdims=True)
