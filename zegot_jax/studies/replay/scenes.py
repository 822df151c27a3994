"""Scenes of four regions, each of which stands for one real photo, as a custom data set."""

from pathlib import Path

import numpy as np
from PIL import Image

from zegot_jax.data.classes import BACKGROUND
from zegot_jax.studies.hand_set import unit
from zegot_jax.studies.replay.embeddings import LEVELS_PER_DEVIATION, PATCH, Embeddings, spell
from zegot_jax.studies.replay.stand_in import GRID

FOLDS = 3
_CLUTTER = 0.5  # how much of another photo each patch gets
_MORE_BACKGROUND = 0.2  # with its own chance, it then fills a quarter of the regions


def write_scenes(embeddings: Embeddings, fold: int, root: Path, counts: tuple[int, int] = (1200, 400)) -> None:
    """`fold` chooses the third of each class's photos that only the val scenes use."""
    rng, classes = np.random.default_rng(fold), range(len(embeddings.names))
    mean, deviation = embeddings.photos.mean(0), embeddings.photos.std(0)
    photos = [embeddings.photos[embeddings.labels == label] for label in classes]
    held_out = np.s_[fold::FOLDS]
    pools = {"train": [np.delete(own, held_out, 0) for own in photos], "val": [own[held_out] for own in photos]}
    halves = np.arange(GRID) >= GRID // 2
    regions = 2 * halves[:, None] + halves
    for (split, pool), count in zip(pools.items(), counts, strict=True):
        for kind in ("images", "masks"):
            (root / kind / split).mkdir(parents=True, exist_ok=True)
        clutter = np.concatenate(pool) - mean
        for index in range(count):
            labels = rng.choice(classes, 4)
            if BACKGROUND in embeddings.names:
                labels[rng.random(4) < _MORE_BACKGROUND] = embeddings.names.index(BACKGROUND)
            subjects = np.stack([rng.choice(pool[label]) for label in labels])
            patches = unit(subjects[regions] + _CLUTTER * rng.choice(clutter, regions.shape))
            levels = 128 + spell((patches - mean) / deviation * LEVELS_PER_DEVIATION)
            picture = levels.swapaxes(1, 2).reshape(GRID * PATCH, GRID * PATCH, 3).clip(0, 255)
            mask = labels[regions].repeat(PATCH, 0).repeat(PATCH, 1)
            for kind, pixels in (("images", picture), ("masks", mask)):
                Image.fromarray(pixels.astype(np.uint8)).save(root / kind / split / f"{index}.png", compress_level=0)
    (root / "classes.txt").write_text("\n".join(embeddings.names) + "\n")  # last, as it marks the folder as whole
