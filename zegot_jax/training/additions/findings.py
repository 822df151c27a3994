"""Where a trained run finds the classes that nobody drew. It needs no masks, so any user can judge it."""

import dataclasses
import itertools
import logging
from typing import Any

import numpy as np

from zegot_jax.figures.sheets import Sighting, sighting
from zegot_jax.inference.pipeline import Pipeline
from zegot_jax.progress import progress_bar
from zegot_jax.runs import hosts
from zegot_jax.training.additions.search import SURVEYED_PHOTOS
from zegot_jax.training.running.launch import Inputs

_SHOWN = 6
_LEAST_SHARE = 0.005  # of a photo, for a class to count as found in it
_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Findings:
    shares: dict[str, list[float]]  # for each class, of each photo
    largest: dict[str, list[Sighting]]

    def summary(self) -> dict[str, Any]:
        """The `found` entry of a result."""
        classes = {
            name: {"share": 100 * float(np.mean(shares)), "photos": sum(share >= _LEAST_SHARE for share in shares)}
            for name, shares in self.shares.items()
        }
        return {"images": max(map(len, self.shares.values())), "classes": classes}


def look_for_undrawn(pipeline: Pipeline, inputs: Inputs) -> Findings:
    """In a sample of the training photos, with and without labels."""
    classes, labelled, unlabelled = inputs.trainer.classes, inputs.data.split("train"), inputs.unlabelled
    total = len(labelled) + len(unlabelled)
    chosen = np.linspace(0, total - 1, min(SURVEYED_PHOTOS, total)).round().astype(int).tolist()
    photos = (labelled[i].photo if i < len(labelled) else unlabelled[i - len(labelled)] for i in chosen)
    to_segment, to_show = itertools.tee(photos)
    results: Any = pipeline.stream(to_segment, classes)
    findings = Findings({name: [] for name in classes.undrawn}, {name: [] for name in classes.undrawn})
    bar = progress_bar("Looking for unannotated classes", len(chosen), "photo", results, disable=not hosts.is_first())
    for result, photo in zip(bar, to_show, strict=True):
        for name, largest in findings.largest.items():
            mask = result.labels == classes.names.index(name)
            findings.shares[name].append(share := float(mask.mean()))
            if share >= _LEAST_SHARE and (len(largest) < _SHOWN or share > largest[-1].share):
                largest[:] = sorted([*largest, sighting(photo, mask)], key=lambda seen: -seen.share)[:_SHOWN]
    if nowhere := [name for name, largest in findings.largest.items() if not largest]:
        _log.warning(
            'Found nowhere in %d training photos: %s. If it is there, try other wordings, as in data.unseen="tv|'
            'monitor", or add photos that show it with data.extra_photos.',
            *(len(chosen), ", ".join(nowhere)),
        )
    return findings
