"""Watches a run on the host: the progress bar, the log, non-finite numbers, and signals to stop."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ml_collections import ConfigDict

from zegot_jax.errors import TrainingDivergedError
from zegot_jax.progress import progress_bar
from zegot_jax.runs.cluster import hosts
from zegot_jax.training.parallel import devices
from zegot_jax.training.teachers.pseudo_labels import Phases

_log = logging.getLogger(__name__)
_LARGE_WAIT = 0.25
_SETTLING_STEPS = 50  # the workers are still starting


class Monitor:
    """Reads each step's metrics one step late, so that the devices never wait for the host."""

    def __init__(
        self, config: ConfigDict, phases: Phases, start: int, write: Callable[[int, Mapping[str, Any]], None]
    ) -> None:
        self._config, self._phases, self._write = config, phases, write
        self._pending: tuple[int, Any] | None = None
        self._last_logged = (start, time.perf_counter())
        self._start, self._waited, self._warned_of_waiting = start, 0.0, False
        self.unconverged_plans = 0
        self.stop_requested = False
        self.bar = progress_bar("Training", config.total_steps, "step", initial=start, disable=not hosts.is_first())

    @contextlib.contextmanager
    def waiting_for_data(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._waited += time.perf_counter() - start

    def submit(self, step: int, metrics: Any) -> None:
        self.catch_up()
        self._pending = (step, metrics)

    def catch_up(self) -> None:
        """Raises if the last submitted step was not finite, so call it before saving."""
        if self._pending is None:
            return
        step, on_devices = self._pending
        self._pending = None
        metrics = {name: float(value) for name, value in devices.unreplicate(on_devices).items()}
        self.stop_requested |= bool(metrics.pop("stop"))
        broken_features = metrics.pop("broken_features")
        if broken := [name for name, value in metrics.items() if not math.isfinite(value)]:
            if {"loss", "gradient_norm"}.isdisjoint(broken):
                problem = f"The metric {broken[0]} is not finite at step {step}, though the loss and gradient are."
            else:
                cause = self._likely_cause(metrics, broken_features)
                problem = f"The loss or gradient is not finite at step {step}. {cause}"
            raise TrainingDivergedError(
                f"{problem} No checkpoint holds this step; running again resumes from the last one."
            )
        unconverged = int(metrics["unconverged_plans"])
        if unconverged and not self.unconverged_plans:
            _log.warning(
                "By step %d, %d transport plans have missed mpot.tolerance. If the count in metrics.jsonl keeps "
                "growing, raise mpot.epsilon or mpot.max_iterations.",
                *(step, unconverged),
            )
        self.unconverged_plans = unconverged
        phase = self._phases.name(step - 1)
        self.bar.set_postfix_str(f"loss {metrics['loss']:.3f}, {phase}", refresh=False)
        self.bar.update()
        if step % self._config.log_every == 0 or step in (1, self._config.total_steps):
            self._write(step, metrics | {"unconverged_plans": unconverged, "phase": phase} | self._pace(step))

    def _pace(self, step: int) -> dict[str, float]:
        """Since the last logged step."""
        (earlier, then), now = self._last_logged, time.perf_counter()
        waiting = min(1.0, self._waited / (now - then))
        self._last_logged, self._waited = (step, now), 0.0
        if waiting > _LARGE_WAIT and earlier >= self._start + _SETTLING_STEPS and not self._warned_of_waiting:
            self._warned_of_waiting = True
            _log.warning(
                "Training waits for data %.0f%% of the time. Raise data.workers, with the cores and the room in "
                "/dev/shm for them, or move data.tfds_dir to a faster disk.",
                100 * waiting,
            )
        return {"images_per_second": (step - earlier) * self._config.batch_size / (now - then), "data_wait": waiting}

    def _likely_cause(self, metrics: Mapping[str, float], broken_features: float) -> str:
        if broken_features:
            return "CLIP's image features overflowed: check the weights, and try clip.precision=float32."
        if math.isfinite(metrics.get("prompt_similarity", 0)) and not math.isfinite(metrics.get("marginal_error", 0)):
            return "A transport plan failed: raise mpot.epsilon, or use mpot.method=implicit."
        return f"The likely cause is too high an optimizer.learning_rate, now {self._config.optimizer.learning_rate:g}."
