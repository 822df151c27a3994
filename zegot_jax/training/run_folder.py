"""The first host's dealings with the run folder: claiming it, resuming from it, and writing to it."""

import contextlib
import logging
import socket
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from zegot_jax.clip.model import Clip
from zegot_jax.errors import ZegotError
from zegot_jax.files import write_json
from zegot_jax.inference.metrics import HEADLINES
from zegot_jax.runs import hosts
from zegot_jax.runs import record as records
from zegot_jax.runs.arrays import Arrays
from zegot_jax.runs.checkpoints import Checkpoint, Checkpoints
from zegot_jax.runs.config import overridden
from zegot_jax.runs.defaults import outdated_values, present_defaults
from zegot_jax.runs.export import WEIGHTS_FILE
from zegot_jax.runs.lock import lock_run
from zegot_jax.runs.logs import MetricLog
from zegot_jax.runs.record import RunRecord

_log = logging.getLogger(__name__)


def trained_conventions(config: ConfigDict, workdir: Path) -> dict[str, Any] | None:
    """How CLIP was read for the weights that training goes on from, if there are any."""
    folder = workdir if Checkpoints(workdir).steps() else config.init_from
    return RunRecord.read(Path(folder).expanduser()).clip_conventions if folder else None


def continued(config: ConfigDict, workdir: Path, given_keys: Collection[str]) -> tuple[ConfigDict, dict[str, Any]]:
    """The config to go on with, and the defaults that the run began with."""
    _require_run_on_first_host(workdir)
    stored = hosts.on_first_host(lambda: RunRecord.read(workdir) if Checkpoints(workdir).steps() else None)
    if stored is None:
        return config, present_defaults(config)
    if kept := outdated_values(stored.config, stored.defaults, config, given_keys):
        _log.warning(
            "Defaults have changed since %s began, and it keeps its own: %s. A new --workdir gets the new ones.",
            *(workdir, ", ".join(f"{key}={value!r}" for key, value in kept.items())),
        )
    return overridden(config, kept), stored.defaults


def _require_run_on_first_host(workdir: Path) -> None:
    """After a restart a pod's process 0 can be another worker, with a disk of its own. Orbax writes from no other."""
    own = (max(Checkpoints(workdir).steps(), default=-1), socket.gethostname())
    (first_step, first_host), *others = hosts.gather(own)
    step, host = max(others, default=own)
    if step > first_step:
        raise ZegotError(
            f"{workdir} has reached step {step} on {host}, but process 0 is now on {first_host}, which does not see "
            f"that checkpoint. Nothing was changed. Copy the folder from {host} to {first_host}, or better to a disk "
            "that every host mounts, and run again."
        )


class RunFolder(contextlib.ExitStack):
    """Releases the folder when its `with` block ends."""

    def __init__(self, workdir: Path, record: RunRecord) -> None:
        super().__init__()
        self._workdir, self._record, self._checkpoints = workdir, record, Checkpoints(workdir)

    def claim(self, clip: Clip) -> Checkpoint | None:
        """Locks the folder and returns the checkpoint to resume from. A refusal leaves the run as it was."""
        workdir, total_steps = self._workdir, self._record.config.total_steps
        if (workdir / WEIGHTS_FILE).exists():
            raise ZegotError(
                f"{workdir} is an export. Choose another --workdir, and pass --config.init_from={workdir}."
            )
        self.callback(lock_run(workdir).release)
        if not self._checkpoints.steps() and not (workdir / records.FILE_NAME).exists():
            return None
        stored = RunRecord.read(workdir)  # also refuses a config.json that belongs to something else
        if not self._checkpoints.steps():
            return None
        stored.require_clip(clip)
        changes = stored.changes_on_resume(self._record, workdir)
        checkpoint = self._checkpoints.restore()
        if checkpoint and checkpoint.step > total_steps:
            raise ZegotError(
                f"{workdir} is at step {checkpoint.step}, past total_steps = {total_steps}. Choose another --workdir."
            )
        for change in changes:
            _log.warning("Resuming with a change: %s.", change)
        return checkpoint

    def begin(self, step: int) -> set[int]:
        """Makes the folder describe a run that stands at `step`. Returns the steps that have been evaluated."""
        self._checkpoints.set_aside_after(step)
        self._record.write(self._workdir)
        self.log = self.enter_context(contextlib.closing(MetricLog(self._workdir, step)))
        return self.log.evaluated_steps

    def save(self, step: int, arrays: Arrays) -> None:
        if step not in self._checkpoints.steps():
            self._checkpoints.save(step, arrays, self._record.config.keep_checkpoints)

    def store_evaluation(self, step: int, result: Mapping[str, Any]) -> None:
        write_json(self._workdir / "eval.json", result)
        if step not in self.log.evaluated_steps:
            self.log.write(step, {"eval": {key: result[key] for key in HEADLINES}})
