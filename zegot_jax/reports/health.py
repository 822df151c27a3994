"""Signs that a run is going wrong. Each is told once, with the setting to change. None reads a hidden label."""

import logging
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from zegot_jax.inference.scoring.metrics import HEADLINES, PhotoCounts
from zegot_jax.reports.accelerators import idle_accelerator
from zegot_jax.runs.configs.settings import self_training_key
from zegot_jax.runs.records.record import RunRecord

LARGE_WAIT = 0.25
_COLLAPSED = 0.95  # of the pseudo-labels, in a third of the classes
_WINDOW = (200, 4000)  # crops over which they are judged: a twentieth of the run, within these limits
_AFRESH = "in a new --workdir"  # such a setting cannot change in a run that has begun
_log = logging.getLogger(__name__)


def check_accelerator() -> None:
    if problem := idle_accelerator():
        _log.warning(problem)


def loader_remedy(cached_features: bool) -> str:
    remedy = "Raise data.workers, with the cores and the room in /dev/shm for them"
    if cached_features:
        remedy = "It reads cached features, so free some memory for the file cache"
    return f"{remedy}, or move data.tfds_dir to a faster disk with room."


class Health:
    def __init__(self, record: RunRecord, phases: Mapping[str, range]) -> None:
        """`phases` has the step indices of each phase that the config asks for. The first is on labels alone."""
        self._config, self._classes, self._phases = record.config, record.trained_classes, phases
        self._told: set[str] = set()
        self._pseudo_labels, self._crops, self._windows = np.zeros(len(self._classes.unseen)), 0, 0

    def _warn(self, sign: str, message: str) -> None:
        if sign not in self._told:
            self._told.add(sign)
            _log.warning(message)

    def check_schedule(self) -> None:
        total, optimizer = self._config.total_steps, self._config.optimizer
        if optimizer.warmup_steps >= total:
            self._warn(
                "warm-up",
                f"The warm-up of {optimizer.warmup_steps:,} steps lasts the whole run of {total:,}, so the learning "
                f"rate stays low. Set optimizer.warmup_steps={round(0.075 * total)}, or raise total_steps.",
            )
        start, (_, *later) = self_training_key(bool(self._classes.undrawn)), self._phases.items()
        if later and not any(steps for _, steps in later):
            self._warn("phase", f"Self-training will never start. Lower {start}, {_AFRESH}.")
        for name, steps in later:
            if not steps:
                change = "Lower training.frozen_until" if name == "live teacher" else "Raise training.frozen_until"
                self._warn("phase", f"The phase of the {name} will never start. {change}, {_AFRESH}.")

    def check_plans(self, step: int, unconverged: int) -> None:
        if unconverged:
            self._warn(
                "plans",
                f"By step {step}, {unconverged} transport plans have missed mpot.tolerance. If the count in "
                "metrics.jsonl keeps growing, raise mpot.max_iterations or mpot.epsilon, and resume.",
            )

    def check_loader(self, waiting: float) -> None:
        if waiting > LARGE_WAIT:
            remedy = loader_remedy(bool(self._config.data.views))
            self._warn("loader", f"Training waits for data {waiting:.0%} of the time. {remedy}")

    def check_pseudo_labels(self, step: int, pixels: Float[np.ndarray, " unseen"]) -> None:
        """`pixels` are those that this step of self-training gave to each unseen class."""
        config, classes = self._config, self._classes
        self._pseudo_labels += pixels
        self._crops += config.batch_size
        if self._crops < np.clip(config.total_steps * config.batch_size / 20, *_WINDOW):
            return
        counts = dict(zip(classes.unseen, self._pseudo_labels, strict=True))
        self._pseudo_labels, self._crops, self._windows = np.zeros(len(counts)), 0, self._windows + 1
        if self._windows.bit_count() == 1 and (total := sum(counts.values())):  # ever more rarely
            shares = ", ".join(f"{name} {count / total:.1%}" for name, count in counts.items())
            _log.info("Pseudo-labels at step %s: %s.", f"{step:,}", shares)
        # A class that nobody drew may be in no photo, and rightly get none.
        hidden = sorted(np.compress(classes.is_hidden, classes.names).tolist(), key=lambda name: -counts[name])
        leading, total = hidden[: math.ceil(len(hidden) / 3)], sum(counts[name] for name in hidden)
        if len(hidden) > 1 and (taken := sum(counts[name] for name in leading)) > _COLLAPSED * total:
            self._warn(
                "collapse",
                f"By step {step:,} the pseudo-labels have collapsed: {taken / total:.0%} of those of {len(hidden)} "
                f"unseen classes go to {', '.join(leading)}. Unless the others are that rare, raise loss.text_drift "
                f"or lower optimizer.learning_rate, {_AFRESH}, and check the classes' names.",
            )

    def check_score(self, step: int, before: PhotoCounts, now: PhotoCounts) -> None:
        """A score may dip on the way, so a fall counts once it is beyond chance and its classes have been taught.

        At the end, any fall of the unseen classes counts: they are what training is most apt to spoil.
        """
        config, (first, *later) = self._config, self._phases.values()
        warm, is_last = config.optimizer.warmup_steps, step == config.total_steps
        self_trained = first.stop + config.total_steps // 10 if any(later) else 0
        for key, since in {"miou_unseen": max(warm, self_trained), "miou_seen": warm}.items():
            old, new = before.scores()[key], now.scores()[key]
            if old is None or new is None or round(new, 2) >= round(old, 2) or not (is_last or step >= since):
                continue
            interval = PhotoCounts.paired_interval([now], [before], key)
            if (is_last and key == "miou_unseen") or (interval and interval[1] < 0):
                self._warn_of_fall(key, old, new, len(now.ids))

    def _warn_of_fall(self, key: str, before: float, after: float, photos: int) -> None:
        remedy = "lower optimizer.learning_rate" if key == "miou_seen" else "raise loss.text_drift"
        if key == "miou_unseen" and self._classes.undrawn:
            remedy = "see in the run's found.png what was taken for them, and try other wordings"
        self._warn(
            "fall",
            f"Training made the {HEADLINES[key].split()[0]} classes worse: their mIoU on {photos:,} photos fell from "
            f"{before:.2f} to {after:.2f}. If the run is not just a short trial, {remedy}, {_AFRESH}.",
        )
