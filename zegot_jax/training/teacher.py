"""Self-training: when pixels that may be several classes get labels, from which teacher, and what those labels are."""

import dataclasses
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zegot_jax.classes import HIDDEN, UNDRAWN, UNLABELLED, ClassList
from zegot_jax.clip.model import Params
from zegot_jax.model.zegot import ZegOT
from zegot_jax.training.additions.search import Search
from zegot_jax.training.measures import Measures, Metrics, Sum
from zegot_jax.training.settings import RunSettings
from zegot_jax.training.teacher_inputs import TeacherInputs, freeze

_NEVER = 2**31 - 1
PSEUDO_LABELS = "pseudo_labels_"  # and an unseen class's place among those, in a step's metrics


@dataclasses.dataclass(frozen=True)
class Phases:
    """Step indices, counted from 0."""

    self_training_from: int
    live_teacher_from: int

    @classmethod
    def of(cls, settings: RunSettings, markers: Collection[int]) -> "Phases":
        training = settings.training
        if not (markers and training.self_training):
            return cls(_NEVER, _NEVER)
        start = round(
            (training.search_until if UNDRAWN in markers else training.seen_only_until) * settings.total_steps
        )
        thaw = round(training.frozen_until * settings.total_steps) if training.teacher == "frozen" else start
        return cls(start, max(start, thaw))

    def steps(self, total: int, freezes: bool) -> dict[str, range]:
        """Of each phase that the config asks for, even if it gets none."""
        if self.self_training_from == _NEVER:
            return {"labels only": range(total)}
        start, thaw = self.self_training_from, self.live_teacher_from
        frozen = {"frozen teacher": range(start, thaw)} if freezes or start < thaw else {}
        return {"labels only": range(start), **frozen, "live teacher": range(thaw, total)}

    def name(self, index: int) -> str:
        if index < self.self_training_from:
            return "labels only"
        return "frozen teacher" if index < self.live_teacher_from else "live teacher"


@dataclasses.dataclass(frozen=True, eq=False)
class Teacher:
    model: ZegOT
    phases: Phases
    markers: tuple[int, ...]  # that training can meet
    search: Search | None  # first narrows down what the pixels outside all outlines may be
    possible: dict[int, Bool[np.ndarray, " K"]]  # for each marker that is left then, the classes to choose among
    freezes: bool  # whether it keeps the weights of the first step of self-training
    mixed: bool  # whether its labels come from Y*, or from Ỹ

    @classmethod
    def of(cls, settings: RunSettings, model: ZegOT, classes: ClassList, search: Search | None) -> "Teacher":
        training = settings.training
        possible = {HIDDEN: classes.is_hidden, UNDRAWN: classes.is_undrawn}
        possible = {marker: members for marker, members in possible.items() if members.any()}
        markers = (*possible, *[UNLABELLED] * bool(search and search.unlabelled_photos))
        freezes = bool(possible) and training.self_training and training.teacher == "frozen"
        mixed = training.pseudo_labels == "mixed"
        return cls(model, Phases.of(settings, markers), markers, search, possible, freezes, mixed)

    @property
    def _choices(self) -> Int[np.ndarray, " choices"]:
        return np.flatnonzero(np.any(list(self.possible.values()), axis=0))

    def initial(self, params: Params, text: Float[Array, "K N D"]) -> Params:
        moments = {"moments": self.search.no_moments()} if self.search else {}
        return self._snapshot(params, text) | moments

    def _snapshot(self, params: Params, text: Float[Array, "K N D"]) -> Params:
        kept = freeze(params, text[self._choices], decode=False) if self.freezes else {}
        return kept | ({"search": self.search.snapshot(params, text)} if self.search else {})

    def at(self, step: Int[Array, ""], kept: Params, params: Params, text: Float[Array, "K N D"]) -> Params:
        """It follows the student up to the first step of self-training, and stands still from there."""
        following, student = step <= self.phases.self_training_from, self._snapshot(params, text)
        frozen = {name: kept[name] for name in student}
        return kept | jax.tree.map(lambda new, old: jnp.where(following, new, old), student, frozen)

    def after(self, kept: Params, metrics: Metrics) -> tuple[Params, Metrics]:
        """Takes what `label` measured for the search out of the whole batch's metrics."""
        if not self.search:
            return kept, metrics
        moments = {name: total + metrics[name] for name, total in kept["moments"].items()}
        return kept | {"moments": moments}, {name: value for name, value in metrics.items() if name not in moments}

    def may_label(self, step: Int[Array, ""], labels: Int[Array, "B S S"]) -> Bool[Array, "B S S"]:
        """The pixels that the loss is averaged over. They must be known before any part of the batch is seen."""
        counted = labels >= 0
        for marker in self.markers:
            counted |= (labels == marker) & ((step >= self.phases.self_training_from) | (marker == UNDRAWN))
        return counted

    def label(
        self, step: Int[Array, ""], kept: Params, inputs: TeacherInputs, labels: Int[Array, "B S S"]
    ) -> tuple[Int[Array, "B S S"], Measures]:
        """The labels to train on, and what the search has learnt from these photos."""
        measures: Measures = {}
        if self.search:
            self_training = step >= self.phases.self_training_from
            labels, moments = self.search.narrow(self_training, kept["search"], kept["moments"], inputs, labels)
            measures = {name: Sum(moment) for name, moment in moments.items()}
        return self._choose(step, kept, inputs, labels) if self.possible else labels, measures

    def count(self, given: Int[Array, "B H W"], taught: Int[Array, "B H W"], classes: ClassList) -> Measures:
        """How many of the pixels that had no label each unseen class has got."""
        if self.phases.self_training_from == _NEVER:
            return {}
        unseen = np.flatnonzero(classes.is_unseen)[:, None]
        counts = (jnp.where(given < 0, taught, -1).ravel() == unseen).sum(1)
        return {f"{PSEUDO_LABELS}{place}": Sum(count) for place, count in enumerate(counts)}

    def _choose(
        self, step: Int[Array, ""], kept: Params, inputs: TeacherInputs, labels: Int[Array, "B S S"]
    ) -> Int[Array, "B S S"]:
        """In self-training, gives each marked pixel the class that the teacher favours among those it may be."""
        choices, self_training = self._choices, step >= self.phases.self_training_from
        branches = self.model.weighted_branches(inputs.student) if self.mixed else [inputs.student.aligned]
        branches = [branch[:, choices] for branch in branches]
        if self.freezes:
            still_frozen = self_training & (step < self.phases.live_teacher_from)
            live = branches
            branches = jax.lax.cond(
                still_frozen, lambda: [inputs.segmented_by(self.model, kept, decode=False).aligned], lambda: live
            )
        for marker, members in self.possible.items():
            logits = sum(inputs.upsampled(branch[:, members[choices]]) for branch in branches)
            guesses = jnp.asarray(np.flatnonzero(members), labels.dtype)[jnp.argmax(logits, 1)]
            labels = jnp.where(self_training & (labels == marker), guesses, labels)
        return labels
