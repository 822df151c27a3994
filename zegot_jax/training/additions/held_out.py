"""Train photos that are kept out of the first three quarters of a run, to tell whether it has begun to overfit.

The run is scored on them at each eighth. It then goes on from its best weights, with all photos: few photos are too
precious to leave any unused.
"""

import dataclasses
import statistics
from typing import Self

import numpy as np
from ml_collections import ConfigDict

from zegot_jax.data.classes import ClassList
from zegot_jax.data.storage.prepared import PreparedData
from zegot_jax.data.told import Told
from zegot_jax.inference.pipeline import Pipeline
from zegot_jax.inference.scoring import metrics

FEWEST, _MOST = 5, 100  # photos: fewer say nothing, and more say no more
_LARGEST_LOSS = 1 / 3  # of a class's pixels
MARGIN = 2.0  # of mIoU, by which earlier weights must lead, since a score on so few photos is noisy


@dataclasses.dataclass(frozen=True)
class HeldOut:
    photos: tuple[int, ...] = ()  # places in the train split
    checks: tuple[int, ...] = ()  # the steps at which they are scored; at the last one they rejoin

    @classmethod
    def of(cls, config: ConfigDict, data: PreparedData, self_training_from: int) -> Self:
        # Weights that have not met the unseen classes must not win on the seen ones.
        first = self_training_from + config.total_steps // 8 if self_training_from < config.total_steps else 1
        checks = sorted({step for eighth in range(2, 7) if (step := config.total_steps * eighth // 8) >= first})
        wanted = min(_MOST, round(config.training.held_out * len(data.split("train"))))
        photos = _dispensable(data, Told.of(data, config.training.setting), wanted) if len(checks) > 1 else ()
        return cls(photos, tuple(checks)) if len(photos) >= FEWEST else cls()

    def miou(self, pipeline: Pipeline, config: ConfigDict, data: PreparedData, classes: ClassList) -> float:
        """Over the classes that they show, with no more labels than training has."""
        split, known = data.split("train"), Told.of(data, config.training.setting).labels
        results = pipeline.stream((split[place].photo for place in self.photos), classes)
        confusion = np.zeros((len(classes),) * 2, np.int64)
        for place, result in zip(self.photos, results, strict=True):
            confusion += metrics.confusion_matrix(known[split[place].labels], result.labels, len(classes))  # type: ignore[union-attr]
        scores = metrics.summarise(confusion, classes, classes.undrawn)["per_class"]
        shown = [score for score, row in zip(scores.values(), confusion, strict=True) if row.any()]
        return statistics.fmean([score for score in shown if score is not None] or [0])


def _dispensable(data: PreparedData, told: Told, wanted: int) -> tuple[int, ...]:
    """The first photos that no class depends on. A split is stored in shuffled order."""
    split, allowance = data.split("train"), _LARGEST_LOSS * told.train_areas
    chosen: list[int] = []
    for place in range(len(split)):
        if len(chosen) == wanted:
            break
        if (own := told.areas_in(split[place].labels)).any() and (own <= allowance).all():
            allowance -= own
            chosen.append(place)
    return tuple(chosen)
