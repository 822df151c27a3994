"""The run folder while it is trained. Every host makes the same calls, and the first alone touches the files."""

import contextlib
import logging
import socket
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from zegot_jax.clip.model import Params
from zegot_jax.errors import ZegotError
from zegot_jax.files import is_free, read_json, write_json
from zegot_jax.inference.scoring.metrics import HEADLINES
from zegot_jax.model.zegot import ZegOT
from zegot_jax.runs import hosts
from zegot_jax.runs.locations import Destination
from zegot_jax.runs.records import record as records
from zegot_jax.runs.records import resuming
from zegot_jax.runs.records.record import RunRecord
from zegot_jax.runs.sharing.export import INITIAL_WEIGHTS_FILE, WEIGHTS_FILE, read_weights, write_weights
from zegot_jax.runs.state.arrays import from_arrays, to_arrays
from zegot_jax.runs.state.checkpoints import Checkpoint, Checkpoints
from zegot_jax.runs.state.lock import lock_run
from zegot_jax.runs.state.logs import MetricLog, read_metrics
from zegot_jax.training.step import TrainState

_log = logging.getLogger(__name__)


def begun_run(workdir: Path) -> RunRecord | None:
    """The record of the run in `workdir`, if that has a checkpoint to go on from."""
    _require_run_on_first_host(workdir)
    return hosts.on_first_host(lambda: RunRecord.read(workdir) if Checkpoints(workdir).steps() else None)


def newest_step(workdir: Path) -> int:
    return hosts.on_first_host(lambda: max(Checkpoints(workdir).steps(), default=0))


def _require_run_on_first_host(workdir: Path) -> None:
    """After a restart a pod's process 0 can be another worker, with a disk of its own. Orbax writes from no other."""
    own = (max(Checkpoints(workdir).steps(), default=-1), socket.gethostname())
    (first_step, first_host), *others = hosts.gather(own)
    step, host = max(others, default=own)
    if step > first_step:
        raise ZegotError(
            f"{workdir} has reached step {step} on {host}, but process 0 is now on {first_host}, which does not see "
            f"that checkpoint. Nothing was changed. Copy the folder from {host} to {first_host}, or better to a bucket "
            "for --workdir gs://bucket/folder, and run again."
        )


class RunFolder(contextlib.ExitStack):
    """Releases the folder when its `with` block ends."""

    def __init__(self, workdir: Destination) -> None:
        super().__init__()
        self.path, self.name, self._upload = workdir.folder, workdir.name, workdir.upload
        self._checkpoints = Checkpoints(self.path)
        self._logged: set[tuple[int, str]] = set()  # before this launch

    def claim(self, new: RunRecord, model: ZegOT) -> tuple[RunRecord, Checkpoint | None]:
        """Locks the folder. Returns the run's record, and the checkpoint to resume from. Nothing is written yet."""
        return hosts.on_first_host(lambda: self._claim(new, model))

    def _claim(self, new: RunRecord, model: ZegOT) -> tuple[RunRecord, Checkpoint | None]:
        if (self.path / WEIGHTS_FILE).exists():
            raise ZegotError(
                f"{self.name} is an export. Choose another --workdir, and pass --config.init_from={self.name}."
            )
        self.callback(lock_run(self.path).release)
        if not self._checkpoints.steps() and not (self.path / records.FILE_NAME).exists():
            return new, None
        stored = RunRecord.read(self.path)  # also refuses a config.json that belongs to something else
        if not (checkpoint := self._checkpoints.restore(new.config.total_steps)):
            return new, None
        stored.require_clip(model.clip)
        stored.require_guide(model.guide)
        stored.require_matching(new.matching_fingerprint)
        return resuming.grown(stored, new, checkpoint.step, self.name), checkpoint

    def begin(self, record: RunRecord, checkpoint: Checkpoint | None) -> None:
        """Makes the folder describe a run that stands at this checkpoint, or that has done nothing yet."""
        step = checkpoint.step if checkpoint else -1

        def write() -> set[tuple[int, str]]:
            self._checkpoints.set_aside_after(step)
            self._remove_scores_after(step)
            if record.as_stored is None:  # one that was only read stays in the format that it has
                record.write(self.path)
            self._log = self.enter_context(contextlib.closing(MetricLog(self.path, step)))
            self._upload()
            return self._log.entries

        self._keep = record.config.keep_checkpoints
        self._logged = hosts.on_first_host(write)

    def _remove_scores_after(self, step: int) -> None:
        """They are of weights that are gone, and would pass for those of the weights to come."""
        for path in filter(is_free, self.path.glob("eval*.json")):
            with contextlib.suppress(ZegotError, KeyError):
                if read_json(path)["step"] > step:
                    path.unlink()

    def keep_initial_weights(self, params: Params) -> None:
        """By the run's end the source of its warm start may have trained on, or be gone."""
        hosts.on_first_host(lambda: write_weights(self.path / INITIAL_WEIGHTS_FILE, 0, to_arrays(params)))

    def initial_weights(self, like: Params) -> Params | None:
        path = self.path / INITIAL_WEIGHTS_FILE
        try:
            return hosts.on_first_host(lambda: from_arrays(read_weights(path)[1], like, path))
        except ZegotError:  # runs of format 3 and earlier did not keep them
            _log.warning("%s has no sound %s, so it is not compared with what it began from.", self.name, path.name)
            return None

    def log(self, step: int, values: Mapping[str, Any]) -> None:
        hosts.on_first_host(lambda: self._log.write(step, values))

    def has_logged(self, step: int, name: str) -> bool:
        return (step, name) in self._logged

    def logged(self, name: str) -> dict[int, Any]:
        """By step, over all launches."""
        lines = hosts.on_first_host(lambda: [line for line in read_metrics(self.path) if name in line])
        return {line["step"]: line[name] for line in lines}

    def log_scores(self, step: int, scores: Mapping[str, Any]) -> None:
        self.log_once(step, "eval", {key: scores[key] for key in (*HEADLINES, "images", "per_class")})

    def log_once(self, step: int, name: str, values: Mapping[str, Any]) -> None:
        if not self.has_logged(step, name):
            self.log(step, {name: values})

    def save(self, state: TrainState) -> None:
        def write() -> None:
            if int(state.step) not in self._checkpoints.steps():
                self._checkpoints.save(int(state.step), to_arrays(state), self._keep)
                self._upload()
                _log.info("Saved step %s.", f"{int(state.step):,}")

        hosts.on_first_host(write)

    def store_evaluation(self, result: Mapping[str, Any]) -> None:
        hosts.on_first_host(lambda: write_json(self.path / "eval.json", result, guarded=True))
        self.log_scores(result["step"], result)
        hosts.on_first_host(self._upload)
