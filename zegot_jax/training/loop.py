"""`train`: from a config to a finished, evaluated run folder, resuming wherever it stopped."""

import contextlib
import dataclasses
import functools
import logging
import signal
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from zegot_jax.clip.loading import load_clip
from zegot_jax.clip.model import Clip, Params
from zegot_jax.clip.placement import placed
from zegot_jax.data.batches import Batch, training_batches
from zegot_jax.data.classes import training_view
from zegot_jax.data.prepared import PreparedData, prepare
from zegot_jax.data.workers import choose_workers
from zegot_jax.errors import TrainingStoppedError, ZegotError
from zegot_jax.inference.evaluation import evaluate
from zegot_jax.inference.pipeline import Pipeline
from zegot_jax.runs import hosts
from zegot_jax.runs.arrays import from_arrays, to_arrays
from zegot_jax.runs.record import RunRecord, with_absolute_paths
from zegot_jax.runs.restore import LoadedRun
from zegot_jax.runs.settings import check_config, data_settings
from zegot_jax.training import devices, gain
from zegot_jax.training.monitor import Monitor
from zegot_jax.training.profile import Profile
from zegot_jax.training.run_folder import RunFolder, continued, trained_conventions
from zegot_jax.training.signals import StopSignals
from zegot_jax.training.step import Trainer, TrainState
from zegot_jax.training.warm_start import borrowed_params

_log = logging.getLogger(__name__)


class FinishedRun(NamedTuple):
    result: dict[str, Any]
    pipeline: Pipeline
    data: PreparedData


def train(
    config: ConfigDict, workdir: Path, given_keys: Collection[str] = (), catch_signals: bool = False
) -> FinishedRun:
    check_config(config)
    config, defaults = continued(config, workdir, given_keys)
    devices.check_batch_size(config.batch_size, config.accumulation_steps, jax.device_count())
    conventions = hosts.on_first_host(lambda: trained_conventions(config, workdir))
    data, clip = hosts.on_every_host(lambda: _load_inputs(config, conventions))
    if len(set(hosts.gather((clip.fingerprint, data.classes, str(sorted(data.pixels.items())))))) > 1:
        raise ZegotError("The hosts have different CLIP weights or data. Give every host the same files.")
    record = RunRecord(with_absolute_paths(config), data.classes, clip.fingerprint, defaults, clip.conventions)
    with RunFolder(workdir, record) as folder:
        return _Run(record, data, clip, folder, workdir).finish(StopSignals(catch_signals))


def _load_inputs(config: ConfigDict, conventions: dict[str, Any] | None) -> tuple[PreparedData, Clip]:
    data = prepare(data_settings(config))
    for split in ("train", config.data.eval_split):  # a missing one should not surface only after training
        data.split(split)
    clip = load_clip(config.clip.source, config.clip.precision, trained_with=conventions)
    clip.check_crop_size(config.data.crop_size)
    if config.mpot.layers > clip.num_layers:
        _log.warning("mpot.layers is %d, so all %d layers of this CLIP are used.", config.mpot.layers, clip.num_layers)
    return data, placed(clip, config.clip.fused_attention)


class _Run:
    def __init__(self, record: RunRecord, data: PreparedData, clip: Clip, folder: RunFolder, workdir: Path) -> None:
        self.record, self.config, self.data, self.folder, self.workdir = record, record.config, data, folder, workdir
        classes, self.relabel = training_view(data.classes, self.config.training.setting)
        self.trainer = Trainer.of(self.config, clip, classes)
        self.stored = hosts.on_first_host(self._starting_state)
        self.evaluated = hosts.on_first_host(lambda: folder.begin(self.step))
        self.pipeline = Pipeline.of_run(LoadedRun(record, self.trainer.model, self.stored.params, self.step))

    @property
    def step(self) -> int:
        """Of `stored`, the state as it was last brought to the host."""
        return int(self.stored.step)

    @functools.cached_property
    def untrained(self) -> TrainState:
        return self.trainer.initial()

    def _starting_state(self) -> TrainState:
        if checkpoint := self.folder.claim(self.trainer.model.clip):
            finished = checkpoint.step == self.config.total_steps
            _log.info(
                "%s %s step %d.", self.workdir, "has finished, at" if finished else "resumes from", checkpoint.step
            )
            return from_arrays(checkpoint.arrays, self.untrained, self.workdir)
        if not self.config.init_from:
            return self.untrained
        source = Path(self.config.init_from).expanduser()
        return self.untrained._replace(params=borrowed_params(source, self.trainer, self.untrained.params))

    def finish(self, signals: StopSignals) -> FinishedRun:
        if self.step < self.config.total_steps:
            self._train(signals)
        self._save()
        if plans := int(self.stored.unconverged_plans):
            _log.warning("%d transport plans missed mpot.tolerance in this run.", plans)
        return FinishedRun(self._evaluate(), self.pipeline, self.data)

    def _train(self, signals: StopSignals) -> None:
        config, start = self.config, self.step
        count = sum(leaf.size for leaf in jax.tree.leaves(self.stored.params))
        workers = config.data.workers
        if workers < 0:
            accelerators = jax.local_device_count() * (jax.default_backend() != "cpu")
            workers = choose_workers(accelerators, config.batch_size // jax.process_count(), config.data.crop_size)
        _log.info(
            "Training %s parameters on %d %s device(s), with %d loader worker(s), in %s",
            *(f"{count:,}", jax.device_count(), jax.default_backend(), workers, self.workdir),
        )
        batches = training_batches(
            self.data.split("train"),
            self.relabel,
            dataclasses.replace(data_settings(config), workers=workers),
            seed=config.seed,
            batch_size=config.batch_size,
            steps=range(start, config.total_steps),
            host=jax.process_index(),
            hosts=jax.process_count(),
        )
        self.state = devices.replicate(self.stored)
        self.frozen = devices.share(self.trainer.frozen(self.untrained, jax.device_count()))
        self.parallel_step = devices.parallel(self.trainer.step)
        self.monitor = Monitor(config, self.trainer.phases, start, self._write_metrics)
        with contextlib.closing(batches), self.monitor.bar, Profile(self.workdir, start, config) as profile:
            while self.step < config.total_steps:
                if self._evaluation_due(self.step) and self.step not in self.evaluated:
                    self._evaluate()  # all has been saved, so a signal may end this at once
                with signals.catching(), self._saving_on_interrupt(signals):
                    self._advance_to_checkpoint(batches, signals.received, profile)
                    stopping = self.monitor.stop_requested or any(hosts.gather(bool(signals.received)))
                if stopping or signals.received:
                    message = f"Stopped, and saved step {self.step}. Run the same command to resume."
                    raise TrainingStoppedError(message, (*signals.received, signal.SIGTERM)[0])
        del self.state, self.frozen

    def _advance_to_checkpoint(self, batches: Iterator[Batch], signals: list[int], profile: Profile) -> None:
        config = self.config
        for step in range(self.step + 1, config.total_steps + 1):
            with self.monitor.waiting_for_data():
                batch = next(batches)
            profile.before(step)
            stop = np.full(jax.local_device_count(), bool(signals))
            self.state, metrics = self.parallel_step(self.state, self.frozen, *devices.split(batch), stop)
            self.monitor.submit(step, metrics)
            profile.after(step, metrics)
            # Several hosts must stop at the same step, so they go by what the step itself reports.
            stopping = self.monitor.stop_requested or (bool(signals) and jax.process_count() == 1)
            if stopping or self._evaluation_due(step) or step % config.checkpoint_every == 0:
                break
        self._fetch_and_save()

    @contextlib.contextmanager
    def _saving_on_interrupt(self, signals: StopSignals) -> Iterator[None]:
        """For a notebook's stop button. An interrupt within the step's own call leaves no state to save."""
        try:
            yield
        except KeyboardInterrupt:
            whole = not any(leaf.is_deleted() for leaf in jax.tree.leaves(self.state))
            if whole and jax.process_count() == 1 and not signals.received:
                self._fetch_and_save()
            raise

    def _fetch_and_save(self) -> None:
        self.monitor.catch_up()
        self.stored = devices.unreplicate(self.state)
        self._save()

    def _evaluation_due(self, step: int) -> bool:
        return (
            bool(self.config.eval_every) and 0 < step < self.config.total_steps and step % self.config.eval_every == 0
        )

    def _write_metrics(self, step: int, values: Any) -> None:
        hosts.on_first_host(lambda: self.folder.log.write(step, values))

    def _save(self) -> None:
        hosts.on_first_host(lambda: self.folder.save(self.step, to_arrays(self.stored)))

    def _evaluate(self) -> dict[str, Any]:
        result = self._score(self.stored.params) | {"step": self.step}
        if 0 < self.step == self.config.total_steps and (photos := self.config.baseline_photos):
            _log.info("Comparing with the untrained model.")
            trained = result if photos >= result["images"] else self._score(self.stored.params, photos)
            result["gain"] = gain.compare(self._score(self.untrained.params, photos), trained)
            self.pipeline.predictor.set_params(self.stored.params)
        hosts.on_first_host(lambda: self.folder.store_evaluation(self.step, result))
        return result

    def _score(self, params: Params, limit: int | None = None) -> dict[str, Any]:
        self.pipeline.predictor.set_params(params)
        return evaluate(self.pipeline, self.data, self.config.data.eval_split, limit=limit)
