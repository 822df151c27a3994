"""The lines on what a run loads. Each input is first loaded alone, so that one failure hides no other."""

from pathlib import Path

import jax

from zegot_jax.checks.report import Verdict
from zegot_jax.clip.loading import load_clip
from zegot_jax.clip.model import Clip
from zegot_jax.data.prepared import prepare
from zegot_jax.guide.loading import load_guide
from zegot_jax.reports.health import Health
from zegot_jax.runs.configs.settings import data_settings, window_size
from zegot_jax.runs.locations import Destination
from zegot_jax.runs.records.resuming import Request
from zegot_jax.training.running.launch import load_inputs


def data(request: Request) -> Verdict:
    prepared = prepare(data_settings(request.config))
    counts = {split: len(prepared.split(split)) for split in ("train", request.config.data.eval_split)}
    official = {split: count for split, count in prepared.official_counts.items() if split in counts}
    figures = {"photos": counts, "official": official, "classes": len(prepared.classes)}
    listed = " and ".join(f"{count:,} {split}" for split, count in counts.items())
    message = f"{prepared.form}, with {listed} photos and {len(prepared.classes)} classes."
    if any(counts[split] != count for split, count in official.items()):
        expected = " and ".join(f"{count:,} {split}" for split, count in official.items())
        remedy = "The run will work, but compare its scores with published ones only after you add the rest."
        return Verdict("warning", f"{message} The official splits have {expected} photos. {remedy}", figures, prepared)
    return Verdict("ok", message + " Those are the official counts." * bool(official), figures, prepared)


def clip(request: Request) -> Verdict:
    """The product is in float32 and on the host, as the reference for the devices."""
    loaded = load_clip(request.config.clip.source, "float32")
    loaded.check_crop_size(request.config.data.crop_size)
    weights = sum(leaf.size for leaf in jax.tree.leaves(loaded.params))
    message = f"{loaded.source} has {weights:,} weights, and {loaded.num_layers} blocks in its image tower."
    return Verdict("ok", message, {"fingerprint": loaded.fingerprint}, loaded)


def guide(request: Request, loaded_clip: Clip) -> Verdict:
    loaded = load_guide(request.config.model.guide, loaded_clip)
    assert loaded is not None
    return Verdict("ok", f"{loaded.source} loads.", {"fingerprint": loaded.fingerprint}, True)


def settings(request: Request, workdir: Path, *_: object) -> Verdict:
    """As the launch settles them, and against any run that has begun in `workdir`."""
    inputs = load_inputs(request, Destination(workdir))
    Health(inputs.record, inputs.phases).check_schedule()
    config, loaded = inputs.record.config, inputs.trainer.model.clip
    message = (
        f"{config.total_steps:,} steps of {config.batch_size} crops of {window_size(config)} px, with the towers in "
        + loaded.precision
        + " and cuDNN's attention" * bool(loaded.fused_attention)
    )
    figures = {"precision": loaded.precision, "fused_attention": loaded.fused_attention}
    return Verdict("ok", f"{message}.", figures, inputs)
