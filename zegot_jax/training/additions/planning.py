"""The settings that a config leaves open, chosen from the photos and the machine."""

import collections
import logging
import math
import time
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, UInt8
from ml_collections import ConfigDict

from zegot_jax.classes import ClassList
from zegot_jax.clip.model import Params
from zegot_jax.data.checks import thickness_of
from zegot_jax.data.prepared import PreparedData, VisibleLabels
from zegot_jax.model.zegot import ZegOT
from zegot_jax.runs.configs.loading import flatten
from zegot_jax.runs.configs.settings import OPEN, OPEN_KEYS, window_size
from zegot_jax.training.additions.search import SURVEYED_PHOTOS

_VISITS = 32  # to each photo
_STEPS = (400, 10_000)
_WARM_UP = 0.075
_CPU_ZOOMS, _ACCELERATOR_ZOOMS = (1.5, 2), (2, 2.5, 3)  # the guide's size over CLIP's crop
_THICK_ENOUGH = 14  # pixels of the guide's, which is one of DINOv2's patches
_PHOTOS_MEASURED = 100
_VIEWS_OF_A_PHOTO = (2, 12)
# Estimates for a CPU: in passes of CLIP over one crop, what all views may cost, and what the guide adds at CLIP's size.
_ALL_VIEWS, _GUIDE_PASS = 1050, 0.45
# Likewise, in passes of both towers.
_STEP_ON_A_CROP, _STEP_FOR_A_CLASS = 0.05, 0.004
_WINDOWS_OF_A_PHOTO, _COMPILING = 2.2, 150
_log = logging.getLogger(__name__)


def thin_things(data: PreparedData, setting: str) -> float:
    """The thickness that a quarter of the labelled classes stay under, as a share of a photo's short side."""
    split, visible = data.split("train"), VisibleLabels.of(data, setting).labels
    by_class = collections.defaultdict(list)
    for index in range(min(_PHOTOS_MEASURED, len(split))):
        for label, (_, share) in thickness_of(visible[split[index].labels]).items():
            by_class[label].append(share)
    return float(np.quantile([float(np.median(own)) for own in by_class.values()] or [1.0], 0.25))


def choices(
    config: ConfigDict, photos: int, on_cpu: bool, devices: int, thickness: Callable[[], float]
) -> dict[str, int]:
    """A value for each key that is open. `thickness` gives that of the `thin_things`, and is asked only for a guide."""
    values, crop = flatten(config), config.data.crop_size
    chosen: dict[str, int] = {}

    def settle(key: str, value: float) -> int:
        return chosen.setdefault(key, round(value)) if values[key] == OPEN else values[key]

    guide_size = config.model.guide_size if config.model.guide else 0
    if guide_size == OPEN:
        sizes = [zoom * crop for zoom in (_CPU_ZOOMS if on_cpu else _ACCELERATOR_ZOOMS)]
        # With a photo scale the guide sees that scale at any size, and a larger one would only blur CLIP's view.
        wanted = 0 if config.data.photo_scale else _THICK_ENOUGH / thickness()
        guide_size = settle("model.guide_size", next((size for size in sizes if size >= wanted), sizes[-1]))
    batch_size = settle("batch_size", devices * math.ceil((4 if on_cpu else 8) / devices))
    steps = settle("total_steps", np.clip(round(_VISITS * photos / batch_size, -2), *_STEPS))
    settle("optimizer.warmup_steps", _WARM_UP * steps)
    # An accelerator runs the towers faster than a disk could feed it their features.
    keeps_features = on_cpu and not config.model.visual_prompts
    views = _ALL_VIEWS / photos / (1 + _GUIDE_PASS * (guide_size / crop) ** 2)
    settle("data.views", np.clip(views, *_VIEWS_OF_A_PHOTO) if keeps_features else 0)
    return {key: chosen[key] for key in OPEN_KEYS if key in chosen}


def parts_of_batch(config: ConfigDict, devices: int) -> int:
    """For a batch that was chosen, `accumulation_steps` gives way, since it must change no result."""
    asked, share = config.accumulation_steps, max(1, config.batch_size // devices)
    parts = next((parts for parts in range(asked, share) if not share % parts), share)
    if parts != asked:
        _log.info("accumulation_steps is %d, not %d, since a device has %d photo(s) of a batch.", parts, asked, share)
    return parts


def announce(
    chosen: dict[str, int], config: ConfigDict, model: ZegOT, photos: int, scored_photos: int, classes: ClassList
) -> None:
    """`config` has the choices in it."""
    settings = ", ".join(f"{key}={value}" for key, value in chosen.items())
    _log.info("For %s photos and this machine it chose %s.", f"{photos:,}", settings)
    if not config.total_steps:
        return
    if jax.default_backend() != "cpu":
        _log.info("On an accelerator that should take minutes. The first steps will show how many.")
        return
    crops = config.total_steps * config.batch_size
    passes = photos * config.data.views or crops
    passes += crops * (_STEP_ON_A_CROP + _STEP_FOR_A_CLASS * len(classes))
    surveyed_photos = min(photos, SURVEYED_PHOTOS) if classes.undrawn else 0
    passes += _WINDOWS_OF_A_PHOTO * (scored_photos + surveyed_photos) + _COMPILING
    minutes = math.ceil(passes * _seconds_for_a_crop(model, window_size(config)) / 60)
    _log.info("That takes about %d minute(s), or less if an earlier run has cached these photos' features.", minutes)


def _seconds_for_a_crop(model: ZegOT, side: int) -> float:
    def encode(weights: dict[str, Params], pixels: UInt8[Array, "B S S 3"]) -> list[object]:
        return [tower.encode(weights[name], pixels) for name, tower in model.towers.items()]

    weights, crops = {name: tower.weights for name, tower in model.towers.items()}, np.zeros((2, side, side, 3), "u1")
    compiled = jax.jit(encode).lower(weights, crops).compile()
    seconds = []
    for _ in range(2):  # the first call also takes its memory
        start = time.perf_counter()
        jax.block_until_ready(compiled(weights, crops))
        seconds.append(time.perf_counter() - start)
    return min(seconds) / len(crops)
