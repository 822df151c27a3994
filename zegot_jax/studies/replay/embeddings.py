"""Real embeddings of photos and class names, and how a patch of pixels spells one."""

import dataclasses
from pathlib import Path
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from zegot_jax.data.classes import BACKGROUND
from zegot_jax.errors import ZegotError
from zegot_jax.studies.hand_set import unit

PATCH = 20  # half of it holds 512 values
LEVELS_PER_DEVIATION = 28
_FEWEST_PHOTOS = 9  # of a class: three for each fold


def spell(values: Float[np.ndarray, "*batch D"]) -> Float[np.ndarray, "*batch side side 3"]:
    """Lays values out in a patch that is its own mirror image, so that it survives a horizontal flip."""
    room = [(0, 0)] * (values.ndim - 1) + [(0, PATCH * PATCH * 3 // 2 - values.shape[-1])]
    left = np.pad(values, room).reshape(*values.shape[:-1], PATCH, PATCH // 2, 3)
    return np.concatenate([left, np.flip(left, -2)], axis=-2)


@dataclasses.dataclass(frozen=True)
class Embeddings:
    names: list[str]
    texts: Float[np.ndarray, "K D"]
    photos: Float[np.ndarray, "photos D"]
    labels: Int[np.ndarray, " photos"]  # the class whose boxes cover most of the photo; -1 if that class is rare
    rare_text: Float[np.ndarray, " D"]  # the mean of the rare classes' names

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            with np.load(path) as stored:
                names, texts, photos, areas = (stored[key] for key in ("names", "texts", "photos", "box_areas"))
        except (OSError, KeyError, ValueError, TypeError) as error:
            raise ZegotError(
                f"Cannot read embeddings from {path} ({error}). Give an .npz file with names [K], texts [K, 512], "
                "photos [P, 512] and box_areas [P, K]."
            ) from error
        largest = np.where(areas.any(1), areas.argmax(1), -1)
        common = [index for index in range(len(names)) if (largest == index).sum() >= _FEWEST_PHOTOS]
        labels = np.array([common.index(index) if index in common else -1 for index in largest])
        last_words = [str(names[index]).split()[-1] for index in common]  # a name must be one token
        texts = unit(texts.astype(float))
        rare_text = unit(np.delete(texts, common, axis=0).mean(0))
        return cls(last_words, texts[common], unit(photos.astype(float)), labels, rare_text)

    def with_background(self) -> Self:
        """The rare classes become one, whose name stands for all of theirs."""
        labels = np.where(self.labels < 0, len(self.names), self.labels)
        texts = np.vstack([self.texts, self.rare_text])
        return dataclasses.replace(self, names=[*self.names, BACKGROUND], texts=texts, labels=labels)
