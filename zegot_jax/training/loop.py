"""`train`: from a config to a finished, evaluated run folder, resuming wherever it stopped."""

import contextlib
import logging
import signal
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from zegot_jax.clip.loading import load_clip
from zegot_jax.clip.model import Clip, Params
from zegot_jax.data.batches import training_batches
from zegot_jax.data.classes import training_view
from zegot_jax.data.prepared import PreparedData, prepare
from zegot_jax.errors import TrainingStoppedError, ZegotError
from zegot_jax.inference.evaluation import evaluate
from zegot_jax.inference.segmenter import Segmenter
from zegot_jax.model.zegot import initial_key
from zegot_jax.runs import hosts
from zegot_jax.runs.arrays import from_arrays, to_arrays
from zegot_jax.runs.record import RunRecord, with_absolute_paths
from zegot_jax.runs.restore import LoadedRun
from zegot_jax.runs.settings import check_config, data_settings
from zegot_jax.training import devices
from zegot_jax.training.monitor import Monitor, catching_stop_signals
from zegot_jax.training.run_folder import RunFolder
from zegot_jax.training.step import Trainer
from zegot_jax.training.warm_start import borrowed_params

_log = logging.getLogger(__name__)
_STEPS_BEFORE_PROFILE = 2


class FinishedRun(NamedTuple):
    result: dict[str, Any]
    segmenter: Segmenter
    data: PreparedData


def train(config: ConfigDict, workdir: Path) -> FinishedRun:
    check_config(config)
    devices.check_batch_size(config.batch_size, config.accumulation_steps)
    data, clip = hosts.on_every_host(lambda: _load_inputs(config))
    if len(set(hosts.gather((clip.fingerprint, data.classes, str(sorted(data.pixels.items())))))) > 1:
        raise ZegotError("The hosts have different CLIP weights or data. Give every host the same files.")
    record = RunRecord(with_absolute_paths(config), data.classes, clip.fingerprint)
    with RunFolder(workdir, record) as folder:
        return _Run(record, data, clip, folder, workdir).finish()


def _load_inputs(config: ConfigDict) -> tuple[PreparedData, Clip]:
    data = prepare(data_settings(config))
    data.split(config.data.eval_split)  # a wrong name should not surface only after training
    clip = load_clip(config.clip.source, config.clip.precision)
    clip.check_crop_size(config.data.crop_size)
    if config.mpot.layers > clip.num_layers:
        _log.warning("mpot.layers is %d, so all %d layers of this CLIP are used.", config.mpot.layers, clip.num_layers)
    return data, clip


class _Run:
    def __init__(self, record: RunRecord, data: PreparedData, clip: Clip, folder: RunFolder, workdir: Path) -> None:
        self.record, self.config, self.data, self.folder, self.workdir = record, record.config, data, folder, workdir
        classes, self.relabel = training_view(data.classes, self.config.training.setting)
        self.trainer = Trainer.of(self.config, clip, classes)
        self.class_input = self.trainer.class_input(jax.device_count())
        self.stored = hosts.on_first_host(self._starting_state)
        self.evaluated = hosts.on_first_host(lambda: folder.begin(self.step))
        self.segmenter = Segmenter._of_run(LoadedRun(record, self.trainer.model, self.stored["params"], self.step))

    @property
    def step(self) -> int:
        """Of `stored`, the state as it was last brought to the host."""
        return int(self.stored["step"])

    def _starting_state(self) -> Params:
        key = initial_key(self.config.seed)
        if checkpoint := self.folder.claim(self.trainer.model.clip):
            finished = checkpoint.step == self.config.total_steps
            _log.info(
                "%s %s step %d.", self.workdir, "has finished, at" if finished else "resumes from", checkpoint.step
            )
            return from_arrays(checkpoint.arrays, jax.eval_shape(self.trainer.initial, key), self.workdir)
        stored = jax.device_get(jax.jit(self.trainer.initial)(key))
        if self.config.init_from:
            stored["params"] = borrowed_params(Path(self.config.init_from).expanduser(), self.trainer, stored["params"])
        return stored

    def finish(self) -> FinishedRun:
        if self.step < self.config.total_steps:
            if self._evaluation_due(self.step) and self.step not in self.evaluated:
                self._evaluate()
            self._train()
        self._save()
        if plans := int(self.stored["unconverged_plans"]):
            _log.warning("%d transport plans missed mpot.tolerance in this run.", plans)
        return FinishedRun(self._evaluate(), self.segmenter, self.data)

    def _train(self) -> None:
        config, start = self.config, self.step
        count = sum(leaf.size for leaf in jax.tree.leaves(self.stored["params"]))
        _log.info(
            "Training %s parameters on %d %s device(s), in %s",
            *(f"{count:,}", jax.device_count(), jax.default_backend(), self.workdir),
        )
        batches = training_batches(
            self.data.splits["train"],
            self.relabel,
            data_settings(config),
            seed=config.seed,
            batch_size=config.batch_size,
            steps=range(start, config.total_steps),
            host=jax.process_index(),
            hosts=jax.process_count(),
        )
        state, classes = devices.replicate((self.trainer.state_from(self.stored), self.class_input))
        parallel_step = devices.parallel(self.trainer.step)
        monitor = Monitor(config, self.trainer.phases, start, self._write_metrics)
        profile = contextlib.ExitStack()
        with catching_stop_signals() as signals, contextlib.closing(batches), monitor.bar, profile:
            for step, batch in enumerate(batches, start=start + 1):
                if config.profile_steps and step == start + _STEPS_BEFORE_PROFILE + 1:
                    profile.enter_context(jax.profiler.trace(self.workdir / "profile"))
                stop = np.full(jax.local_device_count(), bool(signals))
                state, metrics = parallel_step(state, classes, *devices.split(batch), stop)
                monitor.submit(step, metrics)
                if config.profile_steps and step == start + _STEPS_BEFORE_PROFILE + config.profile_steps:
                    monitor.catch_up()
                    profile.close()
                # Several hosts must stop at the same step, so they go by what the step itself reports.
                stopping = monitor.stop_requested or (bool(signals) and jax.process_count() == 1)
                evaluating = self._evaluation_due(step)
                if stopping or evaluating or step % config.checkpoint_every == 0 or step == config.total_steps:
                    monitor.catch_up()
                    self.stored = devices.unreplicate(self.trainer.stored_form(state))
                    self._save()
                    if stopping or any(hosts.gather(bool(signals))):
                        message = f"Stopped, and saved step {step}. Run the same command to resume."
                        raise TrainingStoppedError(message, signals[0] if signals else signal.SIGTERM)
                if evaluating:
                    self._evaluate()

    def _evaluation_due(self, step: int) -> bool:
        return (
            bool(self.config.eval_every) and 0 < step < self.config.total_steps and step % self.config.eval_every == 0
        )

    def _write_metrics(self, step: int, values: Any) -> None:
        hosts.on_first_host(lambda: self.folder.log.write(step, values))

    def _save(self) -> None:
        hosts.on_first_host(lambda: self.folder.save(self.step, to_arrays(self.stored)))

    def _evaluate(self) -> dict[str, Any]:
        self.segmenter._predictor.set_params(self.stored["params"])
        result = evaluate(self.segmenter, self.data, self.config.data.eval_split, self.record) | {"step": self.step}
        hosts.on_first_host(lambda: self.folder.store_evaluation(self.step, result))
        return result
