"""A CLIP that reads an embedding back from a patch's pixels, and looks one up for a name."""

from pathlib import Path

import numpy as np

from zegot_jax.studies.hand_set import HandSetClip
from zegot_jax.studies.replay.embeddings import LEVELS_PER_DEVIATION, PATCH, Embeddings, spell

GRID = 4
LAYERS = 2
_ALL_ATTENTION = 30.0


def write_clip(embeddings: Embeddings, folder: Path) -> None:
    shape = {"num_hidden_layers": LAYERS, "patch_size": PATCH, "image_size": GRID * PATCH}
    clip = HandSetClip(dict(zip(embeddings.names, embeddings.texts, strict=True)), shape, folder)
    vision, basis = clip.params["vision_model"], clip.basis
    clip.params["visual_projection"]["kernel"][:] = basis
    per_level = embeddings.photos.std(0) / LEVELS_PER_DEVIATION
    # Pixels arrive as -1 to 1, and each value is spelt twice.
    vision["embeddings"]["patch_embedding"]["kernel"][:] = np.moveaxis(spell(basis * per_level * 127.5 / 2), 0, -1)
    vision["embeddings"]["position_embedding"]["embedding"][1:] = basis @ embeddings.photos.mean(0)
    vision["embeddings"]["class_embedding"][:] = clip.mark
    # Patches attend to the class token, which is empty. It shuns itself, and so takes their mean.
    attention = clip.attend_to_marks(vision, _ALL_ATTENTION)
    attention["q_proj"]["kernel"][:, 0] = -2 * _ALL_ATTENTION * clip.mark / clip.width**0.5
    clip.write()
