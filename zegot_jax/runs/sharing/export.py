"""Trained weights, from a run's newest checkpoint or from an export: reading them into a model, and writing them."""

import dataclasses
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import safetensors
import safetensors.numpy

from zegot_jax.clip.files.layout import WEIGHT_SUFFIXES
from zegot_jax.clip.files.sources import MINI
from zegot_jax.clip.loading import load_clip, placed
from zegot_jax.clip.model import Params
from zegot_jax.errors import ZegotError
from zegot_jax.files import refuse_lfs_pointer, replacing
from zegot_jax.guide.loading import load_guide
from zegot_jax.model.settings import MatchingFunction
from zegot_jax.model.zegot import ZegOT
from zegot_jax.runs.configs.loading import overridden
from zegot_jax.runs.configs.settings import check_config, model_settings
from zegot_jax.runs.records.own_matching import matching_fingerprint, setting_for
from zegot_jax.runs.records.record import RunRecord
from zegot_jax.runs.sharing import model_card
from zegot_jax.runs.state.arrays import Arrays, checksum, from_arrays, subtree

WEIGHTS_FILE = "weights.safetensors"
INITIAL_WEIGHTS_FILE = "borrowed.safetensors"  # in a run with `init_from`: the weights that it began from
CANDIDATE_FILE = "held_out_candidate.safetensors"  # the weights that a run may return to, and train on from


class Trained(NamedTuple):
    record: RunRecord
    step: int
    weights: Arrays


def read_record(folder: Path) -> RunRecord:
    """An export may come from a stranger, so the places that it names for data are never read or written."""
    record = RunRecord.read(folder)
    return record.without_paths() if (folder / WEIGHTS_FILE).exists() else record


def write_weights(path: Path, step: int, weights: Arrays) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.numpy.save(weights, {"step": str(step), "checksum": checksum(weights).hex()}))


def read_weights(path: Path) -> tuple[int, Arrays]:
    try:
        with safetensors.safe_open(path, "numpy") as stored:
            weights, header = {name: stored.get_tensor(name) for name in stored.keys()}, stored.metadata()  # noqa: SIM118
        if header["checksum"] != checksum(weights).hex():
            raise ValueError("its checksum is wrong")
        return int(header["step"]), weights
    except (safetensors.SafetensorError, OSError, ValueError, KeyError, TypeError) as error:
        raise ZegotError(f"{path} is damaged ({error}). Copy or export it again.") from error


def read_trained(folder: Path) -> Trained:
    record, path = read_record(folder), folder / WEIGHTS_FILE
    if path.exists():
        refuse_lfs_pointer(path)
        step, weights = read_weights(path)
        return Trained(dataclasses.replace(record, step=step), step, weights)

    from zegot_jax.runs.state.checkpoints import Checkpoints  # Orbax is slow to import, and an export needs none of it

    checkpoint = Checkpoints(folder).restore()
    if checkpoint is None:
        raise ZegotError(f"{folder} has neither a checkpoint nor {WEIGHTS_FILE}. Train until a checkpoint is saved.")
    step = checkpoint.step
    return Trained(dataclasses.replace(record, step=step), step, subtree(checkpoint.arrays, "params"))


def export(workdir: Path, output: Path, url: str | None = None) -> None:
    """`url` is where `output` will be uploaded to, if anywhere."""
    write_export(read_trained(workdir), workdir, output, url)


def write_export(trained: Trained, workdir: Path | None, output: Path, url: str | None) -> None:
    """`workdir` is where the card finds these weights' scores, if they can have any."""
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise ZegotError(f"{url or output} already exists. Choose a new or empty folder for the export.")
    record, step, weights = trained
    card = model_card.model_card(record, step, workdir)
    try:
        write_weights(output / WEIGHTS_FILE, step, weights)
        (output / model_card.FILE_NAME).write_text(card, encoding="utf-8")
        record.without_paths().write(output)  # last, as it is what makes the folder open
    except OSError:
        shutil.rmtree(output, ignore_errors=True)
        raise


class LoadedRun(NamedTuple):
    record: RunRecord
    model: ZegOT
    params: Params
    step: int


def with_moved_towers(
    overrides: Mapping[str, Any] | None, clip: str | os.PathLike[str] | None, guide: str | os.PathLike[str] | None
) -> dict[str, Any]:
    moved = {"clip.source": clip, "model.guide": guide}
    return dict(overrides or {}) | {key: os.fspath(place) for key, place in moved.items() if place is not None}


def load_run(folder: Path, changes: Mapping[str, Any], matching: MatchingFunction | None = None) -> LoadedRun:
    """For weights that were trained with a built-in matching, a `matching` is one more change."""
    record, step, weights = read_trained(folder)
    is_replaced = changes.get("model.matching", record.config.model.matching) != record.config.model.matching
    if matching is None and not is_replaced:
        record.require_matching(())
    if matching is not None:
        if is_replaced:
            raise ZegotError("Both matching= and an override of model.matching are given. Remove one.")
        name = setting_for(matching)
        changes = changes if record.matching_fingerprint else {**changes, "model.matching": name}
    config = overridden(record.config, changes)
    check_config(config)
    if config.training.setting != record.config.training.setting:
        raise ZegotError(
            f"{folder} was trained in the {record.config.training.setting} setting, which cannot change now."
        )
    try:
        if "clip.source" not in changes and (folder / WEIGHTS_FILE).exists():
            _refuse_other_file(config.clip.source)
        clip = load_clip(
            config.clip.source,
            config.clip.precision,
            trained_with=record.clip_conventions,
            fingerprint=record.clip_fingerprint,
        )
    except ZegotError as error:
        raise ZegotError(f"{error}\nIf the run's CLIP has moved, give its new place with --clip.") from error
    record.require_clip(clip)
    if matching is not None:
        record.require_matching(fingerprint := matching_fingerprint(matching, record.config, clip))
        record = dataclasses.replace(record, matching_fingerprint=fingerprint)
    clip = placed(clip, config.clip.fused_attention)
    guide = load_guide(config.model.guide, clip, record.guide_fingerprint)
    record.require_guide(guide)
    if guide:
        _check_guide_size(config.model.guide_size, record.config.model.guide_size, guide.config.patch_size, folder)
    model = ZegOT(clip, model_settings(config, matching), guide)
    shapes = jax.eval_shape(lambda: model.init(jax.random.key(0), len(record.trained_classes)))
    return LoadedRun(dataclasses.replace(record, config=config), model, from_arrays(weights, shapes, folder), step)


def _check_guide_size(size: int, trained: int, patch: int, folder: Path) -> None:
    """A size of 0 stands for another head, whose weights fit no other size."""
    if size != trained and (not trained or size < patch):
        fix = f"Give at least {patch}, the side of one of the guide's patches." if trained else "Remove that setting."
        raise ZegotError(f"{folder} was trained with model.guide_size={trained}, and cannot predict with {size}. {fix}")


def _refuse_other_file(source: str) -> None:
    """An export must not get just any file opened by calling it its CLIP."""
    path = Path(os.path.expanduser(source))
    is_weights = path.is_file() and path.name.endswith((*WEIGHT_SUFFIXES, ".index.json"))
    if source != MINI and path.exists() and not (path.is_dir() or is_weights):
        raise ZegotError(f"The export names {source!r} as its CLIP, which is neither a folder nor a weights file.")
