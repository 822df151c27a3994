"""Self-training: when hidden pixels get labels, from which teacher, and what those labels are."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8
from ml_collections import ConfigDict

from zegot_jax.clip.image import ImageFeatures
from zegot_jax.clip.model import Params
from zegot_jax.data.classes import HIDDEN, ClassList
from zegot_jax.model.zegot import Outputs, ZegOT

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


@dataclasses.dataclass(frozen=True, eq=False)
class Teacher:
    model: ZegOT
    phases: Phases
    unseen: Int[np.ndarray, " U"]
    freezes: bool  # whether it keeps the weights of the first step of self-training
    mixed: bool  # whether its labels come from Y*, or from Ỹ

    @classmethod
    def of(cls, config: ConfigDict, model: ZegOT, classes: ClassList) -> "Teacher":
        training, has_unseen = config.training, bool(classes.unseen)
        freezes = has_unseen and training.self_training and training.teacher == "frozen"
        unseen = np.flatnonzero(classes.is_unseen)
        return cls(model, Phases.of(config, has_unseen), unseen, freezes, training.pseudo_labels == "mixed")

    def snapshot(self, params: Params, text: Float[Array, "K N D"]) -> Params:
        """What a frozen teacher needs for the unseen classes' Ỹ."""
        if not self.freezes:
            return {}
        head = {name: part for name, part in params["head"].items() if name != "decoder"}
        visual = {"visual": params["visual"]} if "visual" in params else {}
        return {"head": head, "text": text[self.unseen], **visual}

    def at(self, step: Int[Array, ""], kept: Params, params: Params, text: Float[Array, "K N D"]) -> Params:
        """It follows the student up to the first step of self-training, and stands still from there."""
        following = step <= self.phases.self_training_from
        return jax.tree.map(lambda new, old: jnp.where(following, new, old), self.snapshot(params, text), kept)

    def label_hidden(
        self,
        step: Int[Array, ""],
        kept: Params,
        clip_params: Params,
        pixels: UInt8[Array, "B S S 3"],
        features: ImageFeatures,
        student: Outputs,
        labels: Int[Array, "B S S"],
    ) -> Int[Array, "B S S"]:
        """In self-training, gives each hidden pixel the unseen class that the teacher favours there."""
        if not len(self.unseen):
            return labels
        features, student = jax.lax.stop_gradient((features, student))
        branches = self.model.weighted_branches(student) if self.mixed else [student.aligned]
        branches = [branch[:, self.unseen] for branch in branches]
        self_training = step >= self.phases.self_training_from

        def frozen_branches() -> list[Array]:
            own = self.model.encode_images(clip_params, pixels, False, kept) if "visual" in kept else features
            return [self.model.segment(kept["head"], own, kept["text"], decode=False).aligned]

        if self.freezes:
            still_frozen = self_training & (step < self.phases.live_teacher_from)
            branches = jax.lax.cond(still_frozen, frozen_branches, lambda: branches)
        shape = (len(labels), len(self.unseen), *labels.shape[1:])
        logits = sum(jax.image.resize(branch, shape, "bilinear", antialias=False) for branch in branches)
        guesses = jnp.asarray(self.unseen, labels.dtype)[jnp.argmax(logits, 1)]
        return jnp.where(self_training & (labels == HIDDEN), guesses, labels)
