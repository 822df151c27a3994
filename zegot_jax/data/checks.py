"""Warnings about classes that training would get wrong: absent ones, tiny ones, and those that a mirror swaps."""

import logging
import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from zegot_jax.annotations.export import as_in_release
from zegot_jax.classes import VOID, ClassList, readable, wordings_in
from zegot_jax.datasets.settings import WHOLE_FOLDER, DataSettings
from zegot_jax.images.masks import Labels

_NAMES_SHOWN = 12
_THINNEST, _THICK_ENOUGH = 2, 3  # in pixels of a crop
_OTHER_SIDE = {"left": "right", "right": "left", "l": "r", "r": "l"}
_SIDE = re.compile(r"left|right|(?<![a-z])[lr](?![a-z])")
_log = logging.getLogger(__name__)


def coverage_warnings(classes: ClassList, pixels: Mapping[str, Sequence[int]], eval_split: str) -> list[str]:
    """`pixels` has, for each split, the count of void and then of each class."""

    def empty_in(split: str) -> list[str]:
        counts = pixels.get(split)
        return [name for name, count in zip(classes.names, counts[1:], strict=True) if not count] if counts else []

    warnings = []
    if len(classes) == 1:
        warnings.append(
            f"{classes.names[0]!r} is the only class, so every pixel gets it and mIoU is always 100. Add a class for "
            "the rest, such as background, and do not set it as void."
        )
    if untrained := [name for name in empty_in("train") if name not in classes.unseen]:
        warnings.append(
            f"No training pixel has the seen class(es) {_listed(untrained)}. Training only learns never to predict "
            "them, so their scores mean nothing. Check the labels, or name them in data.unseen."
        )
    if unmet := [name for name in empty_in("train") if name in set(classes.unseen) - set(classes.undrawn)]:
        warnings.append(f"No training pixel has the unseen class(es) {_listed(unmet)}, so self-training cannot help.")
    if unscored := [name for name in empty_in(eval_split) if name not in classes.undrawn]:
        all_unseen = classes.unseen and set(classes.unseen) <= set(unscored)
        which = "labelled" if eval_split == WHOLE_FOLDER else eval_split
        warnings.append(
            f"No {which} pixel has the class(es) {_listed(unscored)}, so they score 0 if predicted and are absent "
            "otherwise." + (" That is every unseen class, so hIoU means nothing." if all_unseen else "")
        )
    return warnings


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(map(repr, names[:_NAMES_SHOWN])) + (f" and {more} more" if more > 0 else "")


def thickness_of(labels: Labels) -> dict[int, tuple[float, float]]:
    """For each class, its mean run across or down, whichever is shorter: in pixels, and in short sides of the photo."""
    areas = np.bincount(labels.ravel() - VOID)
    starts = (np.append(lines[0], lines[1:][lines[1:] != lines[:-1]]) for lines in (labels, labels.T))
    runs = np.max([np.bincount(one - VOID) for one in starts], axis=0)
    means = {place + VOID: float(areas[place] / runs[place]) for place in np.flatnonzero(areas).tolist() if place}
    return {label: (mean, mean / min(labels.shape)) for label, mean in means.items()}


def shrinking_warnings(thickness: Mapping[str, Sequence[float]], settings: DataSettings) -> list[str]:
    """`thickness` has the medians over the photos, by class name."""
    scale = settings.photo_scale
    lost = {
        name: (shrunk, pixels)
        for name, (pixels, sides) in thickness.items()
        if (shrunk := pixels * scale or sides * settings.crop_size) < min(_THINNEST, pixels / 2)
    }
    if not lost:
        return []
    shrunk, pixels = min(lost.values())
    enough = min(1, math.ceil(20 * _THICK_ENOUGH / min(pixels for _, pixels in lost.values())) / 20)
    return [
        f"Objects of {', '.join(map(repr, lost))} are so small that scaling the photos to a crop loses them: "
        f"{pixels:.1f} pixels across become {shrunk:.1f}. --config.data.photo_scale={enough:g} keeps them."
    ]


def may_flip(classes: ClassList, settings: DataSettings) -> bool:
    """Whether photos may be mirrored in training. A mirrored left hand is a right hand.

    Swapping the two labels instead would give an unseen class away to its seen twin.
    """
    if not settings.flip or settings.name != "custom":
        return settings.flip
    owners = {
        " ".join(re.findall(r"\w+", wording)): name
        for name, wordings in zip(classes.names, classes.all_wordings, strict=True)
        for wording in (*wordings, *wordings_in(readable(name)))
    }
    twins = [(name, twin) for text, name in owners.items() for twin in map(owners.get, _mirrored(text)) if twin]
    if pair := next(((name, twin) for name, twin in twins if name != twin), None):
        if settings.reader_revision >= 5:
            _log.info("%r and %r differ by left and right, so training mirrors no photo, and learns them apart.", *pair)
            return False
        fault = "mirrored photos, and so taught {!r} and {!r} as one class".format(*pair)
        _log.warning(as_in_release(fault, settings.reader_revision))
    elif lone := [name for text, name in owners.items() if {"left", "right"} & set(text.split()) and not twins]:
        _log.warning(
            "Training mirrors half of the photos. If a mirrored %r is not one, pass --config.data.flip=False.", lone[0]
        )
    return True


def _mirrored(text: str) -> list[str]:
    """With each side changed in turn, since not every match is one, as in `bright left lamp`; and with all changed."""
    singly = [text[: side.start()] + _OTHER_SIDE[side[0]] + text[side.end() :] for side in _SIDE.finditer(text)]
    return singly and [*singly, _SIDE.sub(lambda side: _OTHER_SIDE[side[0]], text)]
