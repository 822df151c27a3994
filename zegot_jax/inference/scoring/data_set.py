"""Scores a model on a prepared data set, through the same path as `predict`."""

import collections
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from PIL import Image

from zegot_jax.data.identities import content_order, summary_of
from zegot_jax.data.prepared import Example, PreparedData
from zegot_jax.data.signatures import groups_of_copies
from zegot_jax.datasets.listing import data_root
from zegot_jax.inference.labelling import Segmentation
from zegot_jax.inference.pipeline import Pipeline
from zegot_jax.inference.scoring import metrics
from zegot_jax.inference.scoring.leaks import find_leaks
from zegot_jax.inference.scoring.metrics import PhotoCounts, counts_as_text
from zegot_jax.inference.scoring.protocol import (
    asked_classes,
    departures,
    describe_protocol,
    describe_unscored,
    is_transfer,
    papers_row,
    published_score,
    scan_of,
    scored_classes,
)
from zegot_jax.inference.scoring.provenance import provenance
from zegot_jax.progress import progress_bar
from zegot_jax.runs import hosts
from zegot_jax.threads import ordered_map

FORMAT_VERSION = 1


def segment_examples(
    pipeline: Pipeline, data: PreparedData, split: str, indices: Iterable[int], refine: bool = False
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
    identities = hosts.on_every_host(lambda: data.identities(split))[:limit]
    photos, classes, record = len(identities), scored_classes(data, pipeline.record), pipeline.record
    undrawn = (data.classes if record and is_transfer(data, record) else classes).undrawn
    unscored = [name for name in undrawn if not data.pixels[split][1 + classes.names.index(name)]]
    indices = range(jax.process_index(), photos, jax.process_count())

    def tally(pair: tuple[Example, Segmentation]) -> tuple[np.ndarray, str]:
        if on_result:
            on_result(*pair)
        confusion = metrics.confusion_matrix(pair[0].labels, pair[1].labels, len(classes))
        return confusion, counts_as_text(metrics.class_counts(confusion, classes, unscored))

    def own_share() -> tuple[np.ndarray, dict[int, str]]:
        tallies = ordered_map(tally, segment_examples(pipeline, data, split, indices, refine), threads=2)
        bar = progress_bar("Evaluating", len(indices), "photo", tallies, disable=not hosts.is_first(), leave=False)
        total, rows = np.zeros((len(classes),) * 2, np.int64), {}
        for (confusion, row), index in zip(bar, indices, strict=True):
            total += confusion
            rows[index] = row
        return total, rows

    totals, shares = zip(*hosts.gather(hosts.on_every_host(own_share)), strict=True)
    confusion, rows = np.sum(totals, axis=0), collections.ChainMap(*shares)
    per_photo = {identities[index].id: rows[index] for index in content_order(identities)}
    leaks, groups = hosts.on_first_host(lambda: (find_leaks(record, data, split, limit), groups_of_copies(data, split)))
    counts = {"confusion": confusion.tolist(), "near_copies": groups, "per_photo": per_photo}
    scores = metrics.summarise(confusion, classes, unscored)

    published, changed = published_score(pipeline, data, split, photos, refine), departures(data, record)
    protocol = [*describe_protocol(pipeline, data, split, refine), *describe_unscored(classes, unscored), *leaks.parts]
    if changed:
        protocol.append("not as trained: " + ", ".join(f"{key}={value}" for key, value in changed.items()))
    return {
        "format_version": FORMAT_VERSION,
        **scores,
        **({"folder": data_root(data.settings).name} if data.name == "custom" else {}),
        "split": split,
        "images": photos,
        "scored_on": summary_of(identities),
        **({"images_trained_on": leaks.trained_on} if leaks.trained_on else {}),
        **({"images_nearly_trained_on": leaks.near_copies} if leaks.near_copies else {}),
        "protocol": "; ".join(protocol) + ".",
        **({"overrides": changed} if changed else {}),
        **({"published": published} if published else {}),
        **papers_row(record, data, split, photos, refine, bool(leaks.avoidable)),
        "model": provenance(pipeline, data),
        "intervals": PhotoCounts(scores | counts).intervals(),
        **counts,
    }
