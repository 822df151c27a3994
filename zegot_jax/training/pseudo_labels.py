"""Self-training: when hidden pixels get labels, from which teacher, and what those labels are."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from ml_collections import ConfigDict

from zegot_jax.data.classes import HIDDEN

_NEVER = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Phases:
    """Step indices, counted from 0."""

    self_training_from: int
    live_teacher_from: int

    @classmethod
    def of(cls, config: ConfigDict, has_unseen: bool) -> "Phases":
        training = config.training
        if not (has_unseen and training.self_training):
            return cls(_NEVER, _NEVER)
        start = round(training.seen_only_until * config.total_steps)
        thaw = round(training.frozen_until * config.total_steps) if training.teacher == "frozen" else start
        return cls(start, max(start, thaw))

    def name(self, index: int) -> str:
        if index < self.self_training_from:
            return "labels only"
        return "frozen teacher" if index < self.live_teacher_from else "live teacher"


def fill_hidden(
    labels: Int[Array, "B H W"], teacher: Float[Array, "B U h w"], unseen: Int[np.ndarray, " U"]
) -> Int[Array, "B H W"]:
    """Gives each hidden pixel the unseen class that the teacher's upsampled logits favour."""
    logits = jax.image.resize(teacher, (*teacher.shape[:2], *labels.shape[1:]), "bilinear", antialias=False)
    return jnp.where(labels == HIDDEN, jnp.asarray(unseen, labels.dtype)[logits.argmax(1)], labels)
