"""`train`: from a config to a finished, evaluated run folder, resuming wherever it stopped."""

import contextlib
import logging
import signal
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from zegot_jax.data.prepared import PreparedData
from zegot_jax.errors import TrainingStoppedError
from zegot_jax.inference.pipeline import Pipeline
from zegot_jax.runs import hosts
from zegot_jax.runs.arrays import from_arrays, to_arrays
from zegot_jax.runs.checkpoints import Checkpoint
from zegot_jax.runs.locations import Destination
from zegot_jax.runs.migrations import checkpoint_of_format_2
from zegot_jax.training import devices
from zegot_jax.training.assessment import Assessor
from zegot_jax.training.findings import Findings
from zegot_jax.training.launch import Inputs, load_inputs
from zegot_jax.training.monitor import Monitor
from zegot_jax.training.profile import Profile
from zegot_jax.training.run_folder import RunFolder
from zegot_jax.training.signals import StopSignals
from zegot_jax.training.step import Trainer, TrainState
from zegot_jax.training.warm_start import borrowed_params

_log = logging.getLogger(__name__)


class FinishedRun(NamedTuple):
    result: dict[str, Any]
    pipeline: Pipeline
    data: PreparedData
    findings: Findings | None  # of the undrawn classes


def train(
    config: ConfigDict, workdir: Path | Destination, given_keys: Collection[str] = (), catch_signals: bool = False
) -> FinishedRun:
    """`given_keys` are those that the user set by name."""
    workdir = workdir if isinstance(workdir, Destination) else Destination(workdir)
    inputs = load_inputs(config, workdir, given_keys)
    config, trainer = inputs.record.config, inputs.trainer
    untrained = trainer.initial()
    with RunFolder(workdir) as folder:
        record, checkpoint = folder.claim(inputs.record, trainer.model.clip)
        state = _starting_state(config, trainer, untrained, checkpoint, folder)
        folder.begin(record, int(state.step))
        assessor = Assessor(inputs, state.params)
        if state.step < config.total_steps:
            state = _optimise(inputs, state, folder, assessor, StopSignals(catch_signals))
        folder.save(state)
        if plans := int(state.unconverged_plans):
            _log.warning("%d transport plans missed mpot.tolerance in this run.", plans)
        result, findings = assessor.final(state, untrained.params)
        folder.store_evaluation(result)
    return FinishedRun(result, assessor.pipeline, inputs.data, findings)


def _starting_state(
    config: ConfigDict, trainer: Trainer, untrained: TrainState, checkpoint: Checkpoint | None, folder: RunFolder
) -> TrainState:
    if checkpoint:
        finished = checkpoint.step == config.total_steps
        _log.info("%s %s step %d.", folder.name, "has finished, at" if finished else "resumes from", checkpoint.step)
        arrays = checkpoint.arrays
        if checkpoint.version == 1:
            arrays = checkpoint_of_format_2(arrays, to_arrays(untrained))
        return from_arrays(arrays, untrained, folder.path)
    if config.init_from:
        return trainer.starting_at(hosts.on_first_host(lambda: borrowed_params(config, trainer, untrained.params)))
    return hosts.on_first_host(lambda: untrained)  # the generator need not agree between hosts


def _optimise(
    inputs: Inputs, start: TrainState, folder: RunFolder, assessor: Assessor, signals: StopSignals
) -> TrainState:
    config, trainer, step = inputs.record.config, inputs.trainer, int(start.step)
    _announce(inputs, start, folder.name)
    saved, state = start, devices.replicate(start)
    frozen = devices.share(trainer.frozen(jax.device_count()))
    parallel_step = devices.parallel(trainer.step)
    monitor = Monitor(config, trainer.phases, step, folder.log)

    def evaluation_due() -> bool:
        return bool(config.eval_every) and step > 0 and step % config.eval_every == 0

    def save() -> TrainState:
        monitor.catch_up()
        on_host = devices.unreplicate(state)
        folder.save(on_host)
        return on_host

    with (
        contextlib.closing(inputs.batches(step)) as batches,
        monitor.bar,
        Profile(folder.path, step, config) as profile,
    ):
        while step < config.total_steps:
            if evaluation_due() and step not in folder.evaluated_steps:
                folder.store_evaluation(assessor.score(saved))  # all has been saved, so a signal may end this at once
            with signals.catching():
                try:
                    while step < config.total_steps:
                        with monitor.waiting_for_data():
                            batch = next(batches)
                        step += 1
                        profile.before(step)
                        stop = np.full(jax.local_device_count(), bool(signals.received))
                        state, metrics = parallel_step(state, frozen, *devices.split(batch), stop)
                        monitor.submit(step, metrics)
                        profile.after(step, metrics)
                        # Several hosts must stop at the same step, so they go by what the step itself reports.
                        stopping = monitor.stop_requested or (signals.received and jax.process_count() == 1)
                        if stopping or evaluation_due() or step % config.checkpoint_every == 0:
                            break
                    saved = save()
                except KeyboardInterrupt:  # a notebook's stop button; within the step's own call it leaves no state
                    whole = not any(leaf.is_deleted() for leaf in jax.tree.leaves(state))
                    if whole and jax.process_count() == 1 and not signals.received:
                        save()
                    raise
                stopping = monitor.stop_requested or any(hosts.gather(bool(signals.received)))
            if stopping or signals.received:
                message = f"Stopped, and saved step {step}. Run the same command to resume."
                raise TrainingStoppedError(message, (*signals.received, signal.SIGTERM)[0])
    return saved


def _announce(inputs: Inputs, state: TrainState, workdir: str) -> None:
    trainer, count = inputs.trainer, sum(leaf.size for leaf in jax.tree.leaves(state.params))
    _log.info(
        "Training %s parameters on %d %s device(s), in %s",
        *(f"{count:,}", jax.device_count(), jax.default_backend(), workdir),
    )
    first = trainer.phases.self_training_from
    if trainer.classes.undrawn and first < inputs.record.config.total_steps:
        _log.info(
            "No outlines of %s are used. After step %d, training looks for them among the pixels that nobody drew.",
            *(", ".join(trainer.classes.undrawn), first),
        )
    if photos := len(inputs.unlabelled):
        _log.info("After step %d, training also learns from %s photos with no labels.", first, f"{photos:,}")
