"""Starting a run from another run's trained weights."""

import logging
from pathlib import Path

from zegot_jax.clip.model import Params
from zegot_jax.runs.arrays import from_arrays, to_arrays
from zegot_jax.runs.export import read_trained
from zegot_jax.training.step import Trainer

_log = logging.getLogger(__name__)
_DECODER = "head.decoder."


def borrowed_params(folder: Path, trainer: Trainer, fresh: Params) -> Params:
    record, _, weights = read_trained(folder)
    record.require_clip(trainer.model.clip)
    if trainer.model.settings.decoder == "fpn" and record.trained_classes.names != trainer.classes.names:
        _log.warning("%s has another class list, so the decoder starts afresh and only the rest is taken.", folder)
        weights = {name: array for name, array in weights.items() if not name.startswith(_DECODER)}
        weights |= {name: array for name, array in to_arrays(fresh).items() if name.startswith(_DECODER)}
    return from_arrays(weights, fresh, folder)
