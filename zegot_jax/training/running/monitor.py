"""Watches the steps from the host: their pace, the log, divergence, and signals to stop."""

import contextlib
import logging
import math
import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from zegot_jax.errors import TrainingDivergedError
from zegot_jax.progress import duration, progress_bar, shows_bars
from zegot_jax.reports.health import Health
from zegot_jax.runs import hosts
from zegot_jax.runs.state.checkpoints import Checkpoints
from zegot_jax.training import parallel
from zegot_jax.training.running.run_folder import RunFolder
from zegot_jax.training.step import Trainer, TrainState
from zegot_jax.training.teacher import PSEUDO_LABELS

_log = logging.getLogger(__name__)
_SETTLING_STEPS = 50  # the workers are still starting
_COMPILING_STEPS, _FIRST_TIMED_STEPS = 2, 10
_SECONDS_BETWEEN_LINES = 10
# As multiples of the run's first loss, which counts as at least `_LEAST_LOSS`: a warm start may begin near 0.
_SOUND_LOSS, _DIVERGED_LOSS, _LEAST_LOSS = 2, 100, 10.0
_GOING_ON = (
    "No checkpoint holds this step, so the same command with that change resumes from the last one. If it still fails, "
    "delete the newest folder in the run's checkpoints/ to go back further."
)


class Monitor:
    """Reads each step's metrics one step late, so that the devices never wait for the host."""

    def __init__(self, trainer: Trainer, start: TrainState, health: Health, folder: RunFolder) -> None:
        self._settings, self._phases, self._health, self._folder = trainer.settings, trainer.phases, health, folder
        losses = folder.logged("loss")
        self._first_loss: float | None = next(filter(None, losses.values()), None)
        self._last_sound_step = max((step for step, loss in losses.items() if self._is_sound(loss)), default=0)
        self._start, self._unconverged_before = int(start.step), int(start.unconverged_plans)
        self._pending: tuple[int, Any] | None = None
        self._paused_at, self._paused_for, self._waited = time.perf_counter(), 0.0, 0.0
        self._last_logged = self._timed_from = (self._start, self._paused_at)
        self._last_said = self._paused_at
        self._unseen = trainer.classes.unseen
        self._pseudo_labels = np.zeros(len(self._unseen))  # since the last logged step
        self.stop_requested = False
        self._has_bar = shows_bars() and hosts.is_first()
        self.bar = progress_bar(
            "Training", trainer.settings.total_steps, "step", initial=self._start, disable=not self._has_bar
        )

    def resume(self) -> None:
        self._paused_for += time.perf_counter() - self._paused_at

    def pause(self) -> None:
        """Saving and scoring do not count in the pace. Raises if the last step was not finite."""
        self._catch_up()
        self._paused_at = time.perf_counter()

    @contextlib.contextmanager
    def waiting_for_data(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._waited += time.perf_counter() - start

    def submit(self, step: int, metrics: Any) -> None:
        self._catch_up()
        self._pending = (step, metrics)

    def _catch_up(self) -> None:
        if self._pending is None:
            return
        step, on_devices = self._pending
        self._pending = None
        metrics = {name: float(value) for name, value in parallel.unreplicate(on_devices).items()}
        now, phase = time.perf_counter() - self._paused_for, self._phases.name(step - 1)
        self.stop_requested |= bool(metrics.pop("stop"))
        self._require_finite(step, metrics.pop("broken_features"), metrics)
        self._check_loss(step, metrics["loss"])
        unconverged = int(metrics["unconverged_plans"])
        self._health.check_plans(step, unconverged - self._unconverged_before)
        pixels = np.array([metrics.pop(f"{PSEUDO_LABELS}{place}", 0) for place in range(len(self._unseen))])
        if step > self._phases.self_training_from:
            self._pseudo_labels += pixels
            self._health.check_pseudo_labels(step, pixels)
        self.bar.set_postfix_str(f"loss {metrics['loss']:.3f}, {phase}", refresh=False)
        self.bar.update()
        if step % self._settings.log_every == 0 or step in (1, self._settings.total_steps):
            notes = {"unconverged_plans": unconverged, "phase": phase}
            self._folder.log(step, metrics | notes | self._lately(step, now))
        elif step == self._start + 1:  # it was compiled
            self._last_logged, self._waited = (step, now), 0.0
        self._say_pace(step, now, metrics["loss"], phase)

    def _lately(self, step: int, now: float) -> dict[str, Any]:
        """Since the last logged step."""
        (earlier, then), pixels = self._last_logged, self._pseudo_labels
        waiting = min(1.0, self._waited / (now - then))
        self._last_logged, self._waited, self._pseudo_labels = (step, now), 0.0, np.zeros_like(pixels)
        if earlier >= self._start + _SETTLING_STEPS:
            self._health.check_loader(waiting)
        pace = {"images_per_second": (step - earlier) * self._settings.batch_size / (now - then), "data_wait": waiting}
        if not pixels.any():
            return pace
        return pace | {"pseudo_labels": dict(zip(self._unseen, (pixels / pixels.sum()).tolist(), strict=True))}

    def _say_pace(self, step: int, now: float, loss: float, phase: str) -> None:
        """A line after the first steps, at each new phase and at the end. Without a bar, also one now and then."""
        settings, (earlier, then), taken = self._settings, self._timed_from, step - self._start
        if taken <= _COMPILING_STEPS:
            self._timed_from = (step, now)
            return
        is_due = (
            not self._has_bar and step % settings.log_every == 0 and now - self._last_said >= _SECONDS_BETWEEN_LINES
        )
        is_notable = taken == _COMPILING_STEPS + _FIRST_TIMED_STEPS or phase != self._phases.name(step - 2)
        if is_due or is_notable or step == settings.total_steps:
            seconds, self._last_said = (now - then) / (step - earlier), now
            _log.info(
                "Step %s of %s, %s: loss %.3f, %.1f photos a second, %s of training left.",
                *(f"{step:,}", f"{settings.total_steps:,}", phase, loss, settings.batch_size / seconds),
                duration(seconds * (settings.total_steps - step)),
            )

    def _is_sound(self, loss: float, factor: float = _SOUND_LOSS) -> bool:
        return loss <= factor * max(self._first_loss or loss, _LEAST_LOSS)

    def _check_loss(self, step: int, loss: float) -> None:
        self._first_loss = self._first_loss or loss
        if self._is_sound(loss):
            self._last_sound_step = step
        elif not self._is_sound(loss, _DIVERGED_LOSS):
            rise = f"the loss began at {self._first_loss:.3g} and is now {loss:.3g}"
            raise self.diverged(f"At step {step}, training has diverged: {rise}.")

    def diverged(self, finding: str) -> TrainingDivergedError:
        """Sets aside the checkpoints that were saved on the way up, since a lower rate would not mend their weights."""

        def go_back() -> str:
            checkpoints = Checkpoints(self._folder.path)
            before = checkpoints.steps()
            checkpoints.set_aside_after(self._last_sound_step - 1)  # a step's loss is that of the weights before it
            left = checkpoints.steps()
            moved = " Checkpoints with ruined weights are set aside, as checkpoints/STEP.damaged-N." * (left != before)
            return f"{f'resumes from step {left[-1]}' if left else 'starts afresh'}.{moved}"

        return TrainingDivergedError(
            f"{finding} Lower optimizer.learning_rate, now {self._settings.optimizer.learning_rate:g}. The same "
            f"command then {hosts.on_first_host(go_back)}"
        )

    def _require_finite(self, step: int, broken_features: float, metrics: Mapping[str, float]) -> None:
        if not (broken := [name for name, value in metrics.items() if not math.isfinite(value)]):
            return
        if {"loss", "gradient_norm"}.isdisjoint(broken):
            raise TrainingDivergedError(
                f"The metric {broken[0]} is not finite at step {step}, though the loss and gradient are. Mend that "
                f"metric. {_GOING_ON}"
            )
        finding = f"The loss or gradient is not finite at step {step}."
        if step - 1 > max(self._start, self._last_sound_step):  # the loss was already on its way up
            raise self.diverged(finding)
        if broken_features:
            cause = "CLIP's image features overflowed: check the weights, and try clip.precision=float32."
        elif math.isfinite(metrics.get("prompt_similarity", 0)) and (
            not math.isfinite(error := metrics.get("marginal_error", 0))
            or (
                error > self._settings.model.mpot.tolerance and math.isfinite(metrics["loss"])
            )  # then its gradient can fail
        ):
            cause = "A transport plan failed: raise mpot.epsilon, or use mpot.method=implicit."
        elif step == 1:
            cause = "No update has been made, so the cause is not the rate: check the loss's settings and any edit."
        else:
            raise self.diverged(finding)
        raise TrainingDivergedError(f"{finding} {cause} {_GOING_ON}")
