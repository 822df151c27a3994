"""Runs a list of variants on replayed embeddings, for several choices of fold and unseen classes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from zegot_jax.runs.configs.loading import load_config, overridden
from zegot_jax.studies.ablation import ablate
from zegot_jax.studies.hand_set import is_written
from zegot_jax.studies.replay.embeddings import PATCH, Embeddings
from zegot_jax.studies.replay.scenes import write_scenes
from zegot_jax.studies.replay.stand_in import GRID, LAYERS, write_clip
from zegot_jax.studies.variants import Variants

# The unseen classes for each fold. The recipe was chosen on other ones, which docs/results.md lists.
UNSEEN = (
    ("car", "airplane", "chair", "refrigerator"),
    ("motorcycle", "cat", "toilet", "tv"),
    ("bicycle", "car", "table", "toilet"),
)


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
        "model.decoder_width": 32,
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
