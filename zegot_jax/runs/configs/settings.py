"""Checks a config's values, and hands each package its plain typed settings."""

import math
import os
from collections.abc import Collection

from ml_collections import ConfigDict

from zegot_jax.classes import SETTINGS
from zegot_jax.clip.model import PRECISIONS
from zegot_jax.clip.towers.image import READOUTS
from zegot_jax.datasets.settings import DataSettings
from zegot_jax.errors import ZegotError, require_choice
from zegot_jax.model.decoders import DECODERS
from zegot_jax.model.matching import FUNCTION, MATCHINGS
from zegot_jax.model.prompts import PROMPT_KINDS
from zegot_jax.model.settings import MatchingFunction, ModelSettings, MpotSettings
from zegot_jax.model.zegot import ALIGNMENTS
from zegot_jax.mpot.solver import METHODS
from zegot_jax.runs.configs.loading import flatten
from zegot_jax.runs.urls import local_path

_CHOICES: dict[str, Collection[str]] = {
    "clip.precision": PRECISIONS,
    "model.prompts": PROMPT_KINDS,
    "model.alignment": ALIGNMENTS,
    "model.readout": (*READOUTS, "auto"),
    "model.matching": MATCHINGS,
    "model.decoder": DECODERS,
    "mpot.method": [method for method in METHODS if method != "ott_default"],  # its gradient fails
    "training.setting": SETTINGS,
    "training.teacher": ("frozen", "live"),
    "training.pseudo_labels": ("mpot", "mixed"),
    "loss.form": ("zegot", "otseg"),
}
_POSITIVE = (
    *("batch_size", "accumulation_steps", "log_every", "checkpoint_every", "keep_checkpoints", "data.crop_size"),
    *("model.num_prompts", "model.context_length", "model.decoder_width", "loss.stride"),
    *("mpot.layers", "mpot.epsilon", "mpot.tolerance", "mpot.max_iterations"),
)
_SHARES = (
    *("model.decoder_weight", "training.seen_penalty"),
    *("training.seen_only_until", "training.search_until", "training.frozen_until"),
)
OPEN = -1  # for a launch to choose
OPEN_KEYS = ("model.guide_size", "data.views", "total_steps", "batch_size", "optimizer.warmup_steps")
_SIGNED = ("data.void_value", "data.workers")
_BELOW_ONE = ("model.dropout", "model.stochastic_depth", "optimizer.restart_at", "training.held_out")


def check_config(config: ConfigDict) -> None:
    values = flatten(config)
    for key, choices in _CHOICES.items():
        if not (key == "model.matching" and values[key].startswith(FUNCTION)):
            require_choice(key, values[key], list(choices))
    for key, value in values.items():
        if key in OPEN_KEYS and value == OPEN:
            continue
        if isinstance(value, int | float) and key not in _SIGNED and not 0 <= value < math.inf:
            raise ZegotError(f"{key} is {value}. It must be finite, and not negative.")
        if key in _POSITIVE and value == 0:
            raise ZegotError(f"{key} is 0. It must be positive.")
        if key in _SHARES and value > 1:
            raise ZegotError(f"{key} is {value}. It must lie between 0 and 1.")
        if key in _BELOW_ONE and value >= 1:
            raise ZegotError(f"{key} is {value}. It must be below 1.")
    if config.training.pseudo_labels == "mixed" and config.training.teacher == "frozen":
        raise ZegotError(
            "A frozen teacher has no decoder, so training.pseudo_labels=mixed needs training.teacher=live."
        )
    if config.training.setting == "supervised" and config.data.undrawn == "all":
        raise ZegotError("Supervised training uses every outline, and data.undrawn=all takes some away. Remove one.")
    if config.data.crop_size % config.loss.stride:
        raise ZegotError(f"loss.stride is {config.loss.stride}. It must divide data.crop_size, as 1 does.")
    if config.data.views > 0 and config.model.visual_prompts:
        raise ZegotError(
            "data.views caches the image tower's features, which model.visual_prompts change at every step. Set one of "
            "the two to 0."
        )
    if config.training.setting == "inductive" and config.data.unseen_outlines == "labels":
        raise ZegotError("Inductive training knows no unseen class, so data.unseen_outlines=labels has no effect.")
    if config.data.workers < -1:
        raise ZegotError(f"data.workers is {config.data.workers}. Give a count, or -1 to have it chosen.")
    if config.seed >= 2**32:
        raise ZegotError(f"seed is {config.seed}. It must be below 2**32.")
    scales = config.data.scale_range
    if len(scales) != 2 or not 0 < scales[0] <= scales[1] < math.inf:
        raise ZegotError(f"data.scale_range is {scales}. Give the least and the greatest scale, such as 0.5, 2.")


def self_training_key(searches: bool) -> str:
    """The setting that says when self-training begins. A run `searches` if it has undrawn classes."""
    return "training.search_until" if searches else "training.seen_only_until"


def data_settings(config: ConfigDict) -> DataSettings:
    for key in ("root", "sbd_root", "tfds_dir", "extra_photos", "palette"):
        local_path(f"data.{key}", config.data[key])
    if not config.data.tfds_dir:
        local_path("TFDS_DATA_DIR, which stands in for data.tfds_dir,", os.environ.get("TFDS_DATA_DIR", ""))
    return DataSettings(**config.data.to_dict() | {"crop_size": window_size(config)})


def model_settings(config: ConfigDict, matching: MatchingFunction | None = None) -> ModelSettings:
    sizes = {"guide_size": _guide_size(config), "crop_size": config.data.crop_size}
    mpot = MpotSettings(**config.mpot.to_dict())
    return ModelSettings(**config.model.to_dict() | sizes, mpot=mpot, matching_function=matching)


def window_size(config: ConfigDict) -> int:
    """The side of the crops and windows that the model is given. Each tower shrinks them to its own size."""
    return max(config.data.crop_size, _guide_size(config))


def _guide_size(config: ConfigDict) -> int:
    """Before a launch has chosen it, it is what small things would get on a CPU."""
    if not config.model.guide:
        return 0
    return 2 * config.data.crop_size if config.model.guide_size == OPEN else config.model.guide_size
