"""Trains variants of a config on real photos with the stand-in."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from zegot_jax.classes import BACKGROUND
from zegot_jax.datasets import voc
from zegot_jax.runs.configs.loading import load_config, overridden, slug
from zegot_jax.studies.ablation import ablate
from zegot_jax.studies.hand_set import is_written
from zegot_jax.studies.transplant.photos import Photos
from zegot_jax.studies.transplant.stand_in import write_clip
from zegot_jax.studies.variants import Variants

# `photos` chooses these for itself. The other configs are cut down to them.
_FOR_A_CPU = {
    "data.crop_size": 224,
    "data.views": 6,
    "total_steps": 600,
    "batch_size": 4,
    "loss.stride": 4,
    "optimizer.learning_rate": 1e-3,
    "optimizer.warmup_steps": 45,
}
_NARROW_PYRAMID = 64  # at the paper's width the decoder is most of a step


def study_config(name: str, photos: Photos, changes: Mapping[str, Any], workdir: Path) -> ConfigDict:
    """`voc` ignores the background. It and `custom` are told the outlines of VOC's five unseen classes."""
    if not is_written(clip := workdir / "clip"):
        write_clip(clip)
    settings: dict[str, Any] = {"clip.source": str(clip), "data.tfds_dir": str(workdir / "prepared")}
    settings |= {"data.name": "custom", "baseline_photos": 0}
    if name != "photos":
        unseen = [voc.TEXTS.get(own, own) for own in load_config("voc").data.unseen]
        settings |= _FOR_A_CPU | {"data.unseen": [own for own in unseen if own in photos.names]}
        settings |= {"data.unseen_outlines": "complete"}
    if name == "voc":
        settings["model.decoder_width"] = _NARROW_PYRAMID
    if name == "voc" and photos.names[0] == BACKGROUND:
        photos = photos.named(photos.names[1:])
        settings |= {"data.mask_values": [f"1-{len(photos.names)}"], "data.void_values": [0]}
    settings["data.root"] = str(photos.linked(workdir / "photos"))
    return overridden(load_config(name), settings | dict(changes))


def run(config: ConfigDict, variants: Variants, seeds: Sequence[int], changes: Mapping[str, Any], workdir: Path) -> str:
    folder = _folder_of(config, changes, workdir)
    table = ablate(config, variants, seeds, folder, changes, draw=True)
    return f"{table}\n\nEach run in {folder} has its predictions in samples.png."


def _folder_of(config: ConfigDict, changes: Mapping[str, Any], workdir: Path) -> Path:
    return workdir / f"{config.name}_{Path(config.data.root).parent.name}" / slug(changes)


def folder_of_run(config: ConfigDict, seed: int, changes: Mapping[str, Any], workdir: Path) -> Path:
    """Where `run` trains the config alone."""
    return _folder_of(config, changes, workdir) / slug({}) / f"seed_{seed}"
