"""The lines on speed and memory, from a few real steps and from scoring a few real photos."""

import contextlib
import dataclasses
import itertools
import tempfile
import time
from collections.abc import Callable, Generator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from zegot_jax.benchmarks.timing import peak_host_megabytes
from zegot_jax.checks.report import Verdict
from zegot_jax.checks.room import view_count
from zegot_jax.data.batches import Batch
from zegot_jax.errors import ZegotError
from zegot_jax.inference.kept_features import KeptFeatures
from zegot_jax.inference.pipeline import Pipeline, default_batch_size
from zegot_jax.inference.scoring.data_set import segment_examples
from zegot_jax.memory import explaining_exhaustion, require_host_memory
from zegot_jax.reports.health import LARGE_WAIT, loader_remedy
from zegot_jax.runs.sharing.export import LoadedRun
from zegot_jax.runs.state.arrays import to_arrays
from zegot_jax.runs.state.checkpoints import blown_up
from zegot_jax.training import parallel
from zegot_jax.training.running.launch import Inputs
from zegot_jax.training.running.stepper import TO_SAVE_MEMORY

_ROUND_SECONDS = 1.0
_MOST_TIMED = 64  # steps, or batches
_QUEUED_BATCHES = 3  # that each loader worker may have ready, and that would flatter its pace
_NOTABLE_SECONDS = 600
_NEARLY_FULL = 0.95
_FEWEST_STEPS = 2
_IF_DIVERGED = "Lower optimizer.learning_rate, unless a line below shows a fault of the device or of its precision."


class Pace(NamedTuple):
    step_seconds: float
    encoding_seconds: float  # of all cached features


def _hours(seconds: float) -> str:
    return f"{seconds / 3600:,.1f} hours" if seconds >= 5400 else f"{seconds / 60:.1f} minutes"


def _rate(photos_per_second: float) -> str:
    return f"{photos_per_second:,.{2 if photos_per_second < 10 else 0}f} photos a second"


def _seconds_for_each(work: Callable[[int], object], available: int = _MOST_TIMED) -> float:
    """`work(n)` does n more of something, and waits for them. The first compiles; then rounds double until one is long.

    No more than `available` are asked for in all.
    """
    work(1)
    count = 1
    while True:
        start = time.perf_counter()
        work(count)
        elapsed = time.perf_counter() - start
        if elapsed >= _ROUND_SECONDS or 4 * count > available:
            return elapsed / count
        count *= 2


def fresh_batches(inputs: Inputs, workers: int) -> Generator[Batch, None, None]:
    """The run's batches as pixels, for as many steps as a measurement may take."""
    data = dataclasses.replace(
        inputs.data, settings=dataclasses.replace(inputs.data.settings, views=0, workers=workers)
    )
    return dataclasses.replace(inputs, data=data).batches(0, stop=10**6)


def first_batch(inputs: Inputs) -> Batch:
    with contextlib.closing(fresh_batches(inputs, 0)) as batches:
        return next(batches)


def _with_features(inputs: Inputs, batch: Batch) -> tuple[Batch, float]:
    """The batch as a run with cached features gets it, and the seconds that one view takes to encode."""
    model, side = inputs.trainer.model, inputs.data.settings.crop_size
    with tempfile.TemporaryDirectory() as home:
        size = default_batch_size(model.clip, side, jax.default_backend())
        cache = KeptFeatures(model.towers, side, size, Path(home))
        cache(batch.pixels[:1] ^ 1)  # it compiles on a crop that is not in the batch
        start = time.perf_counter()
        features = cache(batch.pixels)
        return batch._replace(pixels=features), (time.perf_counter() - start) / len(batch.pixels)


def _step_seconds(inputs: Inputs, batch: Batch) -> float:
    trainer = inputs.trainer
    step, state = parallel.parallel(trainer.step), parallel.replicate(trainer.initial())
    frozen, stop = parallel.share(trainer.frozen(jax.device_count())), np.zeros(jax.local_device_count(), bool)
    others = frozen, *parallel.split(batch), stop
    if jax.default_backend() == "cpu":
        require_host_memory(parallel.planned_bytes(step, (state, *others)), TO_SAVE_MEMORY)

    def take(count: int) -> None:
        nonlocal state
        for _ in range(count):
            state, metrics = step(state, *others)
        if not np.isfinite(np.asarray(metrics["loss"]) + np.asarray(metrics["gradient_norm"])).all():
            raise ZegotError(f"The loss or its gradient is not finite. {_IF_DIVERGED}")

    seconds = _seconds_for_each(take, min(_MOST_TIMED, inputs.settings.total_steps))
    if problem := blown_up(to_arrays(parallel.unreplicate(state.params))):
        raise ZegotError(f"After a few steps, {problem}. {_IF_DIVERGED}")
    return seconds


@explaining_exhaustion(TO_SAVE_MEMORY)
def steps(inputs: Inputs) -> Verdict:
    """One batch is repeated, so that the loader's pace does not count."""
    settings = inputs.settings
    if settings.total_steps < _FEWEST_STEPS:
        return Verdict("skipped", "The run has too few steps to time.", product=Pace(0, 0))
    batch, view_seconds = first_batch(inputs), 0.0
    if inputs.data.settings.views:
        batch, view_seconds = _with_features(inputs, batch)
    seconds = _step_seconds(inputs, batch)
    figures = {"photos_per_second": settings.batch_size / seconds, "host_bytes": 1e6 * peak_host_megabytes()}
    message = f"{_rate(figures['photos_per_second'])}. Peak memory: {figures['host_bytes'] / 1e9:.1f} GB"
    pace = Pace(seconds, view_seconds * view_count(inputs))
    stats = jax.local_devices()[0].memory_stats() or {}
    if not (limit := stats.get("bytes_limit")):
        return Verdict("ok", f"{message}.", figures, pace)
    peak = stats["peak_bytes_in_use"]
    figures |= {"device_bytes": peak, "device_limit": limit}
    message += f" on the host, and {peak / 1e9:.1f} of {limit / 1e9:.1f} GB on a device."
    if peak > _NEARLY_FULL * limit:
        return Verdict("warning", f"{message} That leaves little room. {TO_SAVE_MEMORY}", figures, pace)
    return Verdict("ok", message, figures, pace)


def loader(inputs: Inputs, workers: int, pace: Pace) -> Verdict:
    """The product is the pace with any waiting in it."""
    if inputs.data.settings.views or not pace.step_seconds:
        return Verdict("skipped", "The run reads cached features, or has no steps.", product=pace)
    with contextlib.closing(fresh_batches(inputs, workers)) as batches:
        turn = max(1, workers)  # the workers deliver in turns

        def read(turns: int) -> None:
            for _ in range(turns * turn):
                next(batches)

        read(_QUEUED_BATCHES)
        seconds = _seconds_for_each(read) / turn
    rate, waiting = inputs.settings.batch_size / seconds, max(0, 1 - pace.step_seconds / seconds)
    figures, slowed = {"photos_per_second": rate, "waiting": waiting}, max(seconds, pace.step_seconds)
    message, pace = _rate(rate), pace._replace(step_seconds=slowed)
    if not waiting:
        return Verdict("ok", f"{message}, which keeps up.", figures, pace)
    lost = waiting * seconds * inputs.settings.total_steps
    message += f", so training would wait {waiting:.0%} of the time, and lose {_hours(lost)}."
    if waiting > LARGE_WAIT and lost > _NOTABLE_SECONDS:
        return Verdict("failed", f"{message} {loader_remedy(cached_features=False)}", figures, pace)
    return Verdict("ok", message, figures, pace)


def scored_photos(inputs: Inputs) -> int:
    """At the end, now and then, and twice for the baseline: the untrained model, and CLIP alone."""
    settings, photos = inputs.settings, len(inputs.data.split(inputs.data.settings.eval_split))
    rounds = max(0, settings.total_steps - 1) // settings.eval_every if settings.eval_every else 0
    baseline = min(settings.baseline_photos, photos) if settings.total_steps else 0
    return photos + rounds * min(settings.eval_photos or photos, photos) + 2 * baseline


@explaining_exhaustion("Lower data.crop_size or data.photo_scale.")
def duration(inputs: Inputs, pace: Pace) -> Verdict:
    data, split = inputs.data, inputs.data.settings.eval_split
    pipeline = Pipeline.of_run(LoadedRun(inputs.record, inputs.trainer.model, inputs.trainer.initial().params, 0))
    indices = itertools.cycle(range(len(data.split(split))))
    per_batch = pipeline.batch_size * jax.local_device_count()

    def score(batches: int) -> None:
        for _ in segment_examples(pipeline, data, split, itertools.islice(indices, batches * per_batch)):
            pass

    photo_seconds = _seconds_for_each(score) / per_batch
    training = pace.encoding_seconds + pace.step_seconds * inputs.settings.total_steps
    scoring = photo_seconds * scored_photos(inputs)
    message = (
        f"About {_hours(training + scoring)} on this machine, without compiling. Of that, {_hours(scoring)} are for "
        f"scoring, at {_rate(1 / photo_seconds)}."
    )
    return Verdict("ok", message, {"training_hours": training / 3600, "scoring_hours": scoring / 3600})
