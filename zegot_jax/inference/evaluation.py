"""Scores a `Segmenter` on a prepared data set, through the same path as `predict`."""

import collections
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from PIL import Image

from zegot_jax.data.classes import ClassList
from zegot_jax.data.prepared import Example, PreparedData
from zegot_jax.inference import metrics
from zegot_jax.inference.segmenter import Segmentation, Segmenter
from zegot_jax.inference.windows import window_stride
from zegot_jax.progress import progress_bar
from zegot_jax.runs import hosts
from zegot_jax.runs.record import RunRecord
from zegot_jax.threads import ordered_map

FORMAT_VERSION = 1


def segment_examples(
    segmenter: Segmenter, data: PreparedData, split: str, indices: range
) -> Iterator[tuple[Example, Segmentation]]:
    waiting: collections.deque[Example] = collections.deque()

    def photos() -> Iterator[Image.Image]:
        for example in ordered_map(data.split(split).__getitem__, indices, threads=2):
            waiting.append(example)
            yield example.photo

    results: Any = segmenter.stream(photos(), data.classes)  # type: ignore[arg-type]
    for result in results:
        yield waiting.popleft(), result


def evaluate(
    segmenter: Segmenter,
    data: PreparedData,
    split: str,
    record: RunRecord | None,
    on_result: Callable[[Example, Segmentation], None] | None = None,
) -> dict[str, Any]:
    """Each host takes every n-th photo and the counts are added, so each photo counts once. `record` is the run's."""
    count = len(data.classes)
    indices = range(jax.process_index(), len(data.split(split)), jax.process_count())

    def tally(pair: tuple[Example, Segmentation]) -> np.ndarray:
        if on_result:
            on_result(*pair)
        return metrics.confusion_matrix(pair[0].labels, pair[1].labels, count)

    def own_share() -> np.ndarray:
        tallies = ordered_map(tally, segment_examples(segmenter, data, split, indices), threads=2)
        bar = progress_bar("Evaluating", len(indices), "photo", tallies, disable=not hosts.is_first())
        return sum(bar, np.zeros((count, count), np.int64))

    confusion = np.sum(hosts.gather(hosts.on_every_host(own_share)), axis=0)
    return {
        "format_version": FORMAT_VERSION,
        **metrics.summarise(confusion, _scored_classes(data, record)),
        "split": split,
        "images": len(data.split(split)),
        "protocol": _protocol(segmenter, data, split, record),
    }


def is_transfer(data: PreparedData, record: RunRecord) -> bool:
    return data.name != record.config.data.name or data.classes.names != record.classes.names


def _scored_classes(data: PreparedData, record: RunRecord | None) -> ClassList:
    """On another data set, a class counts as seen only if the run had labels under the same name or wording."""
    if record is None:
        return data.classes
    if not is_transfer(data, record):
        return record.classes
    labelled = record.trained_classes.seen_only()
    entries = zip(data.classes.names, data.classes.texts, strict=True)
    unseen = tuple(name for name, text in entries if labelled.find(name) is None and labelled.find(text) is None)
    return dataclasses.replace(data.classes, unseen=unseen)


def _protocol(segmenter: Segmenter, data: PreparedData, split: str, record: RunRecord | None) -> str:
    predictor, crop = segmenter._predictor, segmenter.crop_size
    settings = predictor.model.settings
    background = "background is a class" if data.classes.find("background") is not None else "void pixels ignored"
    parts = [
        f"{data.form}, {split} split, {len(data.split(split)):,} photos, {len(data.classes)} classes, {background}"
    ]
    if record is None:
        parts.append(f"no training, {settings.readout} read-out")
    else:
        parts.append(f"{record.config.training.setting} training on {record.config.data.name}")
        if is_transfer(data, record):
            parts.append("cross-data-set, so mIoU is the headline and seen means labelled in training under that name")
        mixed = predictor.vocabulary(data.classes).decode
        parts.append(f"decoder weight {settings.decoder_weight:g}" if mixed else "MPOT branch alone")
        if segmenter._seen_penalty:
            parts.append(f"{segmenter._seen_penalty:g} off the seen classes' sigmoid scores")
    parts.append(f"CLIP {predictor.model.clip.source} in {predictor.model.clip.precision}")
    parts.append(f"short side and windows of {crop} px, stride {window_stride(crop)}, one scale, no flip")
    return "; ".join(parts) + "."
