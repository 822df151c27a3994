"""Starting a run from another run's trained weights."""

import logging

from ml_collections import ConfigDict

from zegot_jax.clip.model import Params
from zegot_jax.runs.arrays import from_arrays, to_arrays
from zegot_jax.runs.export import Trained, read_trained
from zegot_jax.runs.locations import local_folder
from zegot_jax.training.step import Trainer

_log = logging.getLogger(__name__)
_DECODER = "head.decoder."


def lender_of(config: ConfigDict) -> Trained | None:
    return read_trained(local_folder(config.init_from)) if config.init_from else None


def borrowed_params(config: ConfigDict, lender: Trained, trainer: Trainer, fresh: Params) -> Params:
    record, _, weights = lender
    record.require_clip(trainer.model.clip)
    other_kind = record.config.model.decoder != config.model.decoder
    if other_kind or (trainer.model.tied_to_classes and record.trained_classes.names != trainer.classes.names):
        difference = f"model.decoder={record.config.model.decoder}" if other_kind else "another class list"
        _log.warning(
            "%s has %s, so the decoder starts afresh and only the rest is taken.", config.init_from, difference
        )
        weights = {name: array for name, array in weights.items() if not name.startswith(_DECODER)}
        weights |= {name: array for name, array in to_arrays(fresh).items() if name.startswith(_DECODER)}
    return from_arrays(weights, fresh, config.init_from)
