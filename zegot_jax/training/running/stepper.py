"""Feeds batches to the compiled step. Between saves the state stays on the devices."""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from zegot_jax.data.batches import Batch
from zegot_jax.memory import require_host_memory
from zegot_jax.reports.health import Health
from zegot_jax.runs import hosts
from zegot_jax.runs.state.arrays import to_arrays
from zegot_jax.runs.state.checkpoints import blown_up
from zegot_jax.training import parallel
from zegot_jax.training.running.launch import Inputs
from zegot_jax.training.running.monitor import Monitor
from zegot_jax.training.running.run_folder import RunFolder
from zegot_jax.training.step import Trainer, TrainState

_STEPS_BEFORE = 2  # compiling and warming up
TO_SAVE_MEMORY = (
    "Raise accumulation_steps, which changes no result. Or, in a new --workdir, lower batch_size, data.crop_size or, "
    "with a guide, model.guide_size. If it is the host's memory and the log names loader workers, also lower "
    "data.workers."
)
_log = logging.getLogger(__name__)


class StopSignals:
    """Turns SIGTERM and Ctrl-C into a request to save and stop.

    Notes signals while `catching`. At any other time they have their usual effect.
    """

    def __init__(self, enabled: bool) -> None:
        self.received: list[int] = []
        on_main_thread = threading.current_thread() is threading.main_thread()
        self._numbers = (signal.SIGINT, signal.SIGTERM) if enabled and on_main_thread else ()

    @contextlib.contextmanager
    def catching(self) -> Iterator[None]:
        previous = {number: signal.signal(number, self._note) for number in self._numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _note(self, number: int, frame: object) -> None:
        if number == signal.SIGINT and number in self.received:  # a second Ctrl-C interrupts at once
            raise KeyboardInterrupt
        self.received.append(number)


class Profile(contextlib.ExitStack):
    """Traces `profile_steps` steps into `<workdir>/profile`."""

    def __init__(self, workdir: Path, start: int, steps: int) -> None:
        super().__init__()
        first = start + _STEPS_BEFORE + 1
        self._folder, self._steps = workdir / "profile", range(first, first + steps)

    def before(self, step: int) -> None:
        if step in self._steps[:1]:
            self.enter_context(jax.profiler.trace(self._folder))

    def after(self, step: int, results: Any) -> None:
        if step in self._steps[-1:]:
            jax.block_until_ready(results)
            self.close()


class Stepper:
    def __init__(
        self,
        trainer: Trainer,
        start: TrainState,
        batches: Iterator[Batch],
        monitor: Monitor,
        profile: Profile,
        signals: StopSignals,
    ) -> None:
        self.step = int(start.step)
        self._first_step = self.step + 1
        self._batches, self._monitor, self._profile, self._signals = batches, monitor, profile, signals
        self._state = parallel.replicate(start)
        self._frozen = parallel.share(trainer.frozen(jax.device_count()))
        self._parallel_step = parallel.parallel(trainer.step)

    def run_until(self, last_step: int) -> None:
        """Ends sooner if a signal comes."""
        self._monitor.resume()
        if self.step < self._first_step:
            _log.info("Compiling the training step. On an accelerator that can take a few minutes.")
        while self.step < last_step:
            with self._monitor.waiting_for_data():
                batch = next(self._batches)
            self.step += 1
            self._profile.before(self.step)
            stop = np.full(jax.local_device_count(), bool(self._signals.received))
            arguments = self._state, self._frozen, *parallel.split(batch), stop
            if self.step == self._first_step and jax.default_backend() == "cpu":
                require_host_memory(parallel.planned_bytes(self._parallel_step, arguments), TO_SAVE_MEMORY)
            self._state, metrics = self._parallel_step(*arguments)
            self._monitor.submit(self.step, metrics)
            self._profile.after(self.step, metrics)
            # Several hosts must stop at the same step, so they go by what the step itself reports.
            if self._monitor.stop_requested or (self._signals.received and jax.process_count() == 1):
                return

    def go_on_from(self, state: TrainState) -> None:
        self._state = parallel.replicate(state)

    def state(self) -> TrainState:
        """On the host. Raises if the run has diverged, so that no such state takes a sound checkpoint's place."""
        self._monitor.pause()
        state = parallel.unreplicate(self._state)
        if problem := blown_up(to_arrays(state.params)):
            raise self._monitor.diverged(f"By step {self.step}, {problem}.")
        return state

    @property
    def has_state(self) -> bool:
        """The step's call uses the old state up, so an interrupt within it leaves none."""
        return not any(leaf.is_deleted() for leaf in jax.tree.leaves(self._state))

    def any_host_must_stop(self) -> bool:
        return self._monitor.stop_requested or any(hosts.gather(bool(self._signals.received)))


@contextlib.contextmanager
def stepping(
    inputs: Inputs, start: TrainState, folder: RunFolder, health: Health, signals: StopSignals
) -> Iterator[Stepper]:
    step = int(start.step)
    batches = hosts.on_every_host(lambda: inputs.batches(step))  # with kept features, this encodes the views
    monitor = Monitor(inputs.trainer, start, health, folder)
    with (
        contextlib.closing(batches),
        monitor.bar,
        Profile(folder.path, step, inputs.settings.profile_steps) as profile,
    ):
        yield Stepper(inputs.trainer, start, batches, monitor, profile, signals)
