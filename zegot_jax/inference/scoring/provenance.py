"""The `model` entry of a result: what gave the scores. A result file can lie anywhere, so it must say that itself."""

import json
from pathlib import Path
from typing import Any

from zegot_jax.data.prepared import PreparedData
from zegot_jax.inference.pipeline import Pipeline
from zegot_jax.runs.configs.loading import flatten
from zegot_jax.runs.records.record import OPERATIONAL, PLACES, RunRecord

NO_SETTING = (*OPERATIONAL, *PLACES, "seed", "data.eval_split")
_OF_TRAINING = (
    *("total_steps", "batch_size", "init_from", "loss.", "optimizer.", "training."),
    *("data.scale_range", "data.flip", "data.colour_jitter", "data.views", "data.spread_views"),
)


def provenance(pipeline: Pipeline, data: PreparedData) -> dict[str, Any]:
    """`settings` are as the config has them, and `used` has the values that some of them came to."""
    model, record = pipeline.predictor.model, pipeline.record
    used = {
        "model.logit_scale": float(f"{model.logit_scale:.5g}"),
        "model.num_prompts": model.prompt_count,
        "mpot.layers": min(model.settings.mpot.layers, model.clip.num_layers),
    }
    if record:
        entry = provenance_of_run(record) | {"used": used}
    else:
        settings: dict[str, Any] = {"training.setting": "no training", "model.readout": model.settings.readout}
        settings["data.crop_size"] = pipeline.crop_size
        entry = {"settings": settings, "towers": {"CLIP": [Path(model.clip.source).name, model.clip.fingerprint]}}
    entry["settings"] |= {"clip.precision": model.clip.precision, "data.photo_scale": data.settings.photo_scale}
    return entry


def provenance_of_run(record: RunRecord) -> dict[str, Any]:
    """All that a record tells without its CLIP. Of weights that were trained elsewhere it has no training or seed."""
    config = record.config
    settings = {key: value for key, value in flatten(config).items() if key not in NO_SETTING}
    if record.warm_starts and not config.init_from:  # an export leaves the path out
        settings["init_from"] = "other weights"
    if not config.model.guide:
        del settings["model.guide_size"]
    towers = {"CLIP": [Path(config.clip.source).name, record.clip_fingerprint]}
    if record.guide_fingerprint:
        towers["guide"] = [Path(config.model.guide).name, record.guide_fingerprint]
    entry: dict[str, Any] = {"towers": towers, "matching_fingerprint": record.matching_fingerprint}
    if record.trained_elsewhere:
        settings = {key: value for key, value in settings.items() if not key.startswith(_OF_TRAINING)}
        settings |= {"training.setting": "trained elsewhere", "training.seen_penalty": config.training.seen_penalty}
    else:
        changes = [
            f"{key} was {old} until step {launch.step}"
            for launch in record.history
            for key, (old, _) in launch.changes.items()
            if key not in NO_SETTING
        ]
        entry |= {"seed": config.seed, "step": record.steps_trained, "changes": changes}
        entry["data"] = record.data_fingerprints
    return json.loads(json.dumps(entry | {"settings": settings}))  # with lists for tuples, as a file will have it
