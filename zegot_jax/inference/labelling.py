"""From a photo's logits to its labels and probabilities."""

import dataclasses
import io
from collections.abc import Sequence

import numpy as np
import scipy.special
from jaxtyping import Float, Int
from PIL import Image

from zegot_jax.data.photos import Photo, read_photo
from zegot_jax.errors import ZegotError
from zegot_jax.inference.windows import Layout, joined_tiles

UNLABELLED = -1
_NOTEBOOK_SIDE = 1200


@dataclasses.dataclass(frozen=True)
class Segmentation:
    """One photo's result, at the size of the upright photo."""

    labels: Int[np.ndarray, "H W"]  # indices into `classes`; -1 where the confidence is below the threshold
    classes: list[str]
    probabilities: Float[np.ndarray, "H W K"] | None = None
    # As it was given, so that a list of results for files holds no pixels.
    _photo: Photo | None = dataclasses.field(default=None, repr=False, compare=False)

    def overlay(self, photo: Photo | None = None, *, opacity: float = 0.5) -> Image.Image:
        """The photo under its classes' colours, with a legend. Give `photo` if the segmented file has moved."""
        from zegot_jax.figures.overlay import draw_overlay  # matplotlib is slow to import

        photo = self._photo if photo is None else photo
        image = None if photo is None else read_photo(photo)
        if image is None or image.size != self.labels.shape[::-1]:
            raise ZegotError(f"Give overlay() the photo that was segmented, which is {self.labels.shape[::-1]} pixels.")
        if not 0 <= opacity <= 1:
            raise ZegotError(f"The opacity is {opacity}. It must lie between 0 and 1.")
        return draw_overlay(image, self.labels, self.classes, opacity)

    def _repr_png_(self) -> bytes | None:
        """A notebook shows the overlay."""
        if self._photo is None:
            return None
        picture, encoded = self.overlay(), io.BytesIO()
        picture.thumbnail((_NOTEBOOK_SIDE, _NOTEBOOK_SIDE))
        picture.save(encoded, "PNG")
        return encoded.getvalue()


@dataclasses.dataclass(frozen=True)
class Labeller:
    names: Sequence[str]  # in the caller's order
    order: Int[np.ndarray, " K"]  # for each of the network's channels, its place in `names`
    penalty: Float[np.ndarray, " K"] | None  # taken off each channel's sigmoid score
    threshold: float | None
    keep_probabilities: bool

    def __call__(
        self, photo: Photo, layout: Layout, branches: Sequence[Float[np.ndarray, "windows _g _g K"]]
    ) -> Segmentation:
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
        return Segmentation(labels, list(self.names), kept, photo)

    def _probabilities(self, scores: Float[np.ndarray, "h w K"]) -> Float[np.ndarray, "h w K"]:
        if self.penalty is None:
            return scipy.special.softmax(scores, axis=-1)
        # Adding the penalty back to every class keeps the ranking and makes the scores positive.
        lifted = np.maximum(scores + self.penalty.max(), np.finfo(np.float32).tiny)
        return lifted / lifted.sum(-1, keepdims=True)
