"""A run's config as plain typed fields, read once at its launch. `configs/base.py` explains each."""

import dataclasses
from typing import Self

from ml_collections import ConfigDict

from zegot_jax.model.settings import MatchingFunction, ModelSettings
from zegot_jax.runs.configs.settings import model_settings
from zegot_jax.training.losses import LossSettings
from zegot_jax.training.optimizer import OptimizerSettings


@dataclasses.dataclass(frozen=True)
class TrainingSettings:
    setting: str
    self_training: bool
    seen_only_until: float
    search_until: float
    strict_search: bool
    teacher: str
    frozen_until: float
    pseudo_labels: str
    held_out: float
    seen_penalty: float


@dataclasses.dataclass(frozen=True)
class RunSettings:
    seed: int
    total_steps: int
    batch_size: int
    accumulation_steps: int
    log_every: int
    checkpoint_every: int
    eval_every: int
    eval_photos: int
    baseline_photos: int
    init_from: str
    profile_steps: int
    model: ModelSettings
    training: TrainingSettings
    loss: LossSettings
    optimizer: OptimizerSettings

    @classmethod
    def of(cls, config: ConfigDict, matching: MatchingFunction | None = None) -> Self:
        sections = {
            "model": model_settings(config, matching),
            "training": TrainingSettings(**config.training.to_dict()),
            "loss": LossSettings(**config.loss.to_dict()),
            "optimizer": OptimizerSettings(config.total_steps, **config.optimizer.to_dict()),
        }
        return cls(**{field.name: config[field.name] for field in dataclasses.fields(cls)} | sections)
