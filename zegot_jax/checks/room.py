"""The lines on room: on the disks that a run writes to, and in shared memory."""

import os
import shutil
from pathlib import Path
from typing import Any

import jax

from zegot_jax.checks.report import Verdict
from zegot_jax.data.batches import SHARED_MEMORY, require_shared_memory
from zegot_jax.training.running.launch import Inputs

_SPARE_BYTES = 100e6  # for logs, scores, pictures and compiled programs


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB"


def _bytes_of(shapes: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def _nearest_existing(path: Path) -> Path:
    return next(place for place in (path.absolute(), *path.absolute().parents) if place.exists())


def disks(inputs: Inputs, workdir: Path) -> Verdict:
    """The data is prepared by now, so what is left to write is the checkpoints and any cached features."""
    config = inputs.record.config
    # A new checkpoint is written before the oldest is removed.
    checkpoints = (config.keep_checkpoints + 1) * _bytes_of(inputs.trainer.state_shapes())
    run = _nearest_existing(workdir)
    if not (run.is_dir() and os.access(run, os.W_OK | os.X_OK)):
        return Verdict("failed", f"Cannot write the run in {run}. Choose another --workdir.")
    needed, free = checkpoints + _SPARE_BYTES, shutil.disk_usage(run).free
    figures = {"run_bytes": needed, "free_bytes": free}
    message = f"The run needs {_size(needed)} in {run}, which has {_size(free)} free."
    if free < needed:
        return Verdict("failed", f"{message} Free some, lower keep_checkpoints, or choose another --workdir.", figures)
    if not config.data.views:
        return Verdict("ok", message, figures)
    home = _nearest_existing(inputs.data.features_home)
    features = feature_bytes(inputs)
    free = shutil.disk_usage(home).free - needed * (home.stat().st_dev == run.stat().st_dev)
    message += f" Cached features need up to {_size(features)} in {home}, which has {_size(free)} for them."
    figures |= {"feature_bytes": features}
    if free < features:
        remedy = "The rest is computed at each visit, which is far slower. Move data.tfds_dir, or lower data.views."
        return Verdict("warning", f"{message} {remedy}", figures)
    return Verdict("ok", message, figures)


def view_count(inputs: Inputs) -> int:
    return inputs.data.settings.views * (len(inputs.data.split("train")) + len(inputs.unlabelled))


def feature_bytes(inputs: Inputs) -> int:
    side = inputs.data.settings.crop_size
    crop = jax.ShapeDtypeStruct((1, side, side, 3), "uint8")
    parts = [jax.eval_shape(tower.encode, tower.weights, crop) for tower in inputs.trainer.model.towers.values()]
    return view_count(inputs) * 2 * sum(leaf.size for leaf in jax.tree.leaves(parts))  # they are stored in float16


def shared_memory(inputs: Inputs) -> Verdict:
    workers = inputs.loader_workers
    require_shared_memory(workers, inputs.settings.batch_size, inputs.data.settings.crop_size)
    free = shutil.disk_usage(SHARED_MEMORY).free if SHARED_MEMORY.is_dir() else 0
    message = f"{SHARED_MEMORY} has {_size(free)} free, for {workers} loader worker(s)."
    return Verdict("ok", message, {"free_bytes": free, "workers": workers}, workers)
