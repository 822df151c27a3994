"""Scores a model on a prepared data set, through the same path as `predict`."""

import collections
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from PIL import Image

from zegot_jax.data.storage.prepared import Example, PreparedData
from zegot_jax.inference.labels.labelling import Segmentation
from zegot_jax.inference.pipeline import Pipeline
from zegot_jax.inference.scoring import metrics
from zegot_jax.inference.scoring.protocol import (
    asked_classes,
    departures,
    describe_protocol,
    describe_unscored,
    scan_of,
    scored_classes,
)
from zegot_jax.inference.untrained.published import published_score
from zegot_jax.progress import progress_bar
from zegot_jax.runs.cluster import hosts
from zegot_jax.threads import ordered_map

FORMAT_VERSION = 1


def segment_examples(
    pipeline: Pipeline, data: PreparedData, split: str, indices: range, refine: bool = False
) -> Iterator[tuple[Example, Segmentation]]:
    waiting: collections.deque[Example] = collections.deque()

    def photos() -> Iterator[Image.Image]:
        for example in ordered_map(data.split(split).__getitem__, indices, threads=2):
            waiting.append(example)
            yield example.photo

    results: Any = pipeline.stream(photos(), asked_classes(pipeline, data), refine=refine, scan=scan_of(pipeline, data))
    for result in results:
        yield waiting.popleft(), result


def evaluate(
    pipeline: Pipeline,
    data: PreparedData,
    split: str,
    on_result: Callable[[Example, Segmentation], None] | None = None,
    limit: int | None = None,
    *,
    refine: bool = False,
) -> dict[str, Any]:
    """Each host takes every n-th photo and the counts are added, so each photo counts once.

    `limit` takes the first photos only, which are a fair sample because a split is stored in shuffled order.
    """
    count, photos = len(data.classes), len(range(len(data.split(split)))[:limit])
    indices = range(jax.process_index(), photos, jax.process_count())

    def tally(pair: tuple[Example, Segmentation]) -> np.ndarray:
        if on_result:
            on_result(*pair)
        return metrics.confusion_matrix(pair[0].labels, pair[1].labels, count)

    def own_share() -> np.ndarray:
        tallies = ordered_map(tally, segment_examples(pipeline, data, split, indices, refine), threads=2)
        bar = progress_bar("Evaluating", len(indices), "photo", tallies, disable=not hosts.is_first())
        return sum(bar, np.zeros((count, count), np.int64))

    confusion = np.sum(hosts.gather(hosts.on_every_host(own_share)), axis=0)
    published = published_score(pipeline, data, split, photos, refine)
    classes, changed = scored_classes(data, pipeline.record), departures(data, pipeline.record)
    unscored = [name for name in classes.undrawn if not data.pixels[split][1 + classes.names.index(name)]]
    protocol = describe_protocol(pipeline, data, split, refine) + describe_unscored(classes, unscored)
    if changed:
        protocol.append("not as trained: " + ", ".join(f"{key}={value}" for key, value in changed.items()))
    return {
        "format_version": FORMAT_VERSION,
        **metrics.summarise(confusion, classes, unscored),
        "split": split,
        "images": photos,
        "protocol": "; ".join(protocol) + ".",
        **({"overrides": changed} if changed else {}),
        **({"published": published} if published else {}),
    }
