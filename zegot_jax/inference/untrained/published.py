"""Other authors' scores without training, for a user to check their data, their weights and this code against."""

from typing import Any

from zegot_jax.clip.model import Clip
from zegot_jax.data.storage.prepared import PreparedData
from zegot_jax.inference.pipeline import Pipeline

# By the data's name and its number of classes.
_BENCHMARKS = {
    ("voc21", 21): "VOC-21",
    ("voc", 20): "VOC-20",
    ("context", 60): "Context-60",
    ("context", 59): "Context-59",
    ("coco_stuff", 171): "COCO-Stuff",
    ("ade20k", 150): "ADE20K",
    ("cityscapes", 19): "Cityscapes",
}
# mIoU with OpenAI's ViT-B/16 and no refinement, in that order, from the tables of ResCLIP and PEARL.
_SCORES = {
    "plain": (16.2, 41.8, 7.7, 9.2, 4.4, 2.1, 5.5),
    "maskclip": (38.8, 74.9, 23.6, 26.4, 16.4, 9.8, 12.6),
    "clearclip": (51.8, 80.9, 32.6, 35.9, 23.9, 16.7, 30.0),
    "sclip": (59.1, 80.4, 30.4, 34.2, 22.4, 16.1, 32.2),
    "naclip": (58.9, 79.7, 32.2, 35.2, 23.3, 17.4, 35.5),
    "scclip": (64.6, 84.3, 36.8, 40.1, 26.6, 20.1, 41.0),
}
_VIT_B16 = {
    "num_hidden_layers": 12,
    "hidden_size": 768,
    "patch_size": 16,
    "image_size": 224,
    "hidden_act": "quick_gelu",
}


def published_score(
    pipeline: Pipeline, data: PreparedData, split: str, photos: int, refine: bool
) -> dict[str, Any] | None:
    """The score for the same architecture, read-out and benchmark, with what this evaluation did otherwise."""
    model, protocol = pipeline.predictor.model, pipeline.protocol
    benchmark = _BENCHMARKS.get((data.name, len(data.classes)))
    if pipeline.record or benchmark is None or split != "val" or not _is_vit_b16(model.clip):
        return None
    if protocol is None and data.classes.background is not None:
        return None  # those scores rest on the protocol's background
    official = data.official_counts.get(split, photos)
    differences = {
        f"{photos:,} of the {official:,} photos": photos != official,
        "other windows": not (protocol and protocol.published_windows) or bool(data.settings.photo_scale),
        "your own templates": bool(protocol and not protocol.published_templates),
        "refinement": refine,
    }
    return {
        "miou": dict(zip(_BENCHMARKS.values(), _SCORES[model.settings.readout], strict=True))[benchmark],
        "of": f"{model.settings.readout} with OpenAI's ViT-B/16 weights on {benchmark}, without refinement",
        "differences": [difference for difference, holds in differences.items() if holds],
    }


def _is_vit_b16(clip: Clip) -> bool:
    return all(getattr(clip.config.vision_config, key) == value for key, value in _VIT_B16.items())
