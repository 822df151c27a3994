"""`metrics.jsonl` and TensorBoard events."""

import contextlib
import json
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from zegot_jax.errors import ZegotError
from zegot_jax.files import replacing
from zegot_jax.runs.configs.loading import flatten

FILE_NAME = "metrics.jsonl"


@contextlib.contextmanager
def _as_if_absent(module: str) -> Iterator[None]:
    modules: dict[str, Any] = sys.modules
    modules.setdefault(module, None)  # which makes importing it fail
    try:
        yield
    finally:
        if modules[module] is None:
            del modules[module]


with _as_if_absent("torch"):  # tensorboardX would spend 2 s and 200 MB importing it, for one type annotation
    from tensorboardX.proto.event_pb2 import Event, SessionLog
    from tensorboardX.record_writer import RecordWriter
    from tensorboardX.summary import scalar


def read_metrics(workdir: Path) -> list[dict[str, Any]]:
    """The logged lines. A last line that a kill or a full disk cut short is left out."""
    path = workdir / FILE_NAME
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    try:
        return [json.loads(line) for line in lines if line.strip()]
    except ValueError as error:
        raise ZegotError(f"{path} has a damaged line ({error}). Remove that line.") from error


class MetricLog:
    """Continues a run's logs after `step`, dropping what an interrupted run logged past its last checkpoint."""

    def __init__(self, workdir: Path, step: int) -> None:
        self._path = workdir / FILE_NAME
        kept = [line for line in read_metrics(workdir) if line["step"] <= step]
        self.entries = {(line["step"], name) for line in kept for name in line}
        with replacing(self._path) as scratch:
            scratch.write_text("".join(json.dumps(line) + "\n" for line in kept))
        # Written directly: tensorboardX's own writer has a thread, in which a full disk would go unreported.
        self._events = RecordWriter(str(workdir / f"events.out.tfevents.{time.time():.6f}"))
        self._write_event(file_version="brain.Event:2")
        self._write_event(step=step + 1, session_log=SessionLog(status=SessionLog.START))  # TensorBoard drops them too

    def _write_event(self, **fields: Any) -> None:
        self._events.write(Event(wall_time=time.time(), **fields).SerializeToString())

    def write(self, step: int, values: Mapping[str, Any]) -> None:
        with self._path.open("a") as file:
            file.write(json.dumps({"step": step, **values}, allow_nan=False) + "\n")
        for name, value in flatten(values).items():
            if isinstance(value, int | float):
                self._write_event(step=step, summary=scalar(name.replace(".", "/"), value))
        self._events.flush()

    def close(self) -> None:
        self._events.close()
