"""Training on real CLIP embeddings without CLIP: a stand-in reads them back from the pixels of made-up scenes."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int
from ml_collections import ConfigDict
from PIL import Image

from zegot_jax.classes import BACKGROUND
from zegot_jax.errors import ZegotError
from zegot_jax.runs.configs.loading import load_config, overridden
from zegot_jax.studies.ablation import ablate
from zegot_jax.studies.hand_set import HandSetClip, is_written, unit
from zegot_jax.studies.variants import Variants

PATCH = 20  # half of it holds 512 values
LEVELS_PER_DEVIATION = 28
_FEWEST_PHOTOS = 9  # of a class: three for each fold
GRID = 4
LAYERS = 2
_ALL_ATTENTION = 30.0
FOLDS = 3
_CLUTTER = 0.5  # how much of another photo each patch gets
_MORE_BACKGROUND = 0.2  # with its own chance, it then fills a quarter of the regions
# The unseen classes for each fold. The recipe's scale and centring were chosen with other ones.
UNSEEN = (
    ("car", "airplane", "chair", "refrigerator"),
    ("motorcycle", "cat", "toilet", "tv"),
    ("bicycle", "car", "table", "toilet"),
)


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


def write_clip(embeddings: Embeddings, folder: Path) -> None:
    """A CLIP that reads an embedding back from a patch's pixels, and looks one up for a name."""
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


def write_scenes(embeddings: Embeddings, fold: int, root: Path, counts: tuple[int, int] = (1200, 400)) -> None:
    """Scenes of four regions, each of which stands for one real photo, as a custom data set.

    `fold` chooses the third of each class's photos that only the val scenes use.
    """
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


def replay_config(clip: Path, scenes: Path, unseen: Sequence[str]) -> ConfigDict:
    """The `custom` config, at a size that a CPU can train."""
    changes = {
        "clip.source": str(clip),
        "data.root": str(scenes),
        "data.tfds_dir": str(scenes.parent / "prepared"),
        "data.unseen": unseen,
        "data.unseen_outlines": "complete",
        "data.crop_size": GRID * PATCH,
        "data.scale_range": (1, 1),
        "data.colour_jitter": 0,
        "total_steps": 1500,
        "optimizer.warmup_steps": 110,
        "batch_size": 8,
        "baseline_photos": 0,
        "model.readout": "plain",
        "model.decoder": "fpn",
        "mpot.layers": LAYERS,
    }
    return overridden(load_config("custom"), changes)


def run(
    source: Path,
    variants: Variants,
    folds: Sequence[int],
    changes: Mapping[str, Any],
    workdir: Path,
    background: bool = False,
) -> str:
    embeddings = Embeddings.read(source)
    if background:
        embeddings, workdir = embeddings.with_background(), workdir / "with_background"
    clip, tables = workdir / "clip", []
    if not is_written(clip):
        write_clip(embeddings, clip)
    for fold in folds:
        scenes = workdir / f"scenes_{fold}"
        if not (scenes / "classes.txt").exists():
            write_scenes(embeddings, fold, scenes)
        config = overridden(replay_config(clip, scenes, UNSEEN[fold]), changes)
        table = ablate(config, variants, [config.seed], workdir / f"fold_{fold}", changes)
        tables.append(f"Fold {fold}, with {', '.join(config.data.unseen)} unseen:\n{table}")
    return "\n\n".join(tables)
