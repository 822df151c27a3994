"""The terms on which a data set is scored, in words, and the published scores that are on the same terms."""

import dataclasses
from typing import Any

from zegot_jax.classes import ClassList, Role
from zegot_jax.clip.model import Clip
from zegot_jax.data.prepared import PreparedData
from zegot_jax.datasets.settings import WHOLE_FOLDER
from zegot_jax.inference import untrained
from zegot_jax.inference.labelling import logit_margin
from zegot_jax.inference.pipeline import Pipeline
from zegot_jax.inference.refinement import Refiner
from zegot_jax.inference.windows import Scan
from zegot_jax.runs.configs.loading import flatten
from zegot_jax.runs.configs.recipes import departures_from_paper, describe_recipe, in_words, papers_config
from zegot_jax.runs.records.history import describe_warm_starts, fingerprint_of, is_unchanged
from zegot_jax.runs.records.record import OPERATIONAL, PLACES, RunRecord

# Only training reads these, or the split's name and fingerprint already tell of them.
_NOT_SCORED_BY = (
    "data.unseen_outlines",
    "data.undrawn",
    "data.scale_range",
    "data.flip",
    "data.colour_jitter",
    "data.views",
    "data.palette",
    "data.eval_split",
)
# Its Table 2, by the data's name: the title, the number of classes, and seen mIoU, unseen mIoU and hIoU.
_ROWS = {
    "voc": ("PASCAL VOC 2012", 20, (91.9, 90.9, 91.4)),
    "context": ("PASCAL Context", 60, (50.5, 72.5, 59.5)),
    "coco_stuff": ("COCO-Stuff 164K", 171, (38.2, 59.2, 46.5)),
}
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


def is_benchmark(data_name: str) -> bool:
    return any(name == data_name for name, _ in _BENCHMARKS)


def left_out_of(listed: ClassList, own: ClassList) -> list[int]:
    """The indices of the classes in `own` that `listed` has under no name or wording."""
    keys = (*listed.names, *(wording for wordings in listed.all_wordings for wording in wordings))
    shared = {*map(own.find_by_any_wording, keys), None if listed.background is None else own.background}
    return [index for index in range(len(own)) if index not in shared]


def is_transfer(data: PreparedData, record: RunRecord) -> bool:
    return data.name != record.config.data.name or data.classes.names != record.classes.names


def departures(data: PreparedData, record: RunRecord | None) -> dict[str, Any]:
    """The settings, as JSON, in which this scoring differs from the run as it was trained. The split is not one."""
    if record is None:
        return {}
    used, trained = flatten(record.config), flatten(record.trained_config)
    neutral = {*OPERATIONAL, *PLACES, *_NOT_SCORED_BY}
    if not is_transfer(data, record):  # other data has settings of its own, and the protocol says that it is other
        # The data's own crop size is that of the windows, which a guide enlarges.
        used |= flatten(dataclasses.asdict(data.settings) | {"crop_size": record.config.data.crop_size}, "data.")
        split = data.settings.eval_split
        if split not in record.data_fingerprints:  # then data in another place may be other data
            neutral.remove("data.root")
        elif not is_unchanged(then := record.data_fingerprints[split], now := fingerprint_of(data, split)):
            used["photos"], trained["photos"] = now, then
    return {
        key: list(value) if isinstance(value, tuple) else value
        for key, value in used.items()
        if key not in neutral and value != trained[key]
    }


def scan_of(pipeline: Pipeline, data: PreparedData) -> Scan:
    return pipeline.scan(data.name, data.settings.photo_scale)


def asked_classes(pipeline: Pipeline, data: PreparedData) -> ClassList:
    return untrained.classes_of_data(data.name, data.classes) if pipeline.protocol else data.classes


def scored_classes(data: PreparedData, record: RunRecord | None) -> ClassList:
    """On another data set, a class counts as seen only if the weights had labels under the same name or wording."""
    if record is None:
        return data.classes
    if not is_transfer(data, record):
        return record.classes
    labelled = record.labelled_among(data.classes)
    newly_unseen = {name: Role.HIDDEN for name in data.classes.names if name not in data.classes.unseen}
    return data.classes.with_roles(newly_unseen | dict.fromkeys(labelled, Role.SEEN))


def describe_protocol(pipeline: Pipeline, data: PreparedData, split: str, refine: bool) -> list[str]:
    predictor, crop, record = pipeline.predictor, pipeline.crop_size, pipeline.record
    settings = predictor.model.settings
    background = "background is a class" if data.classes.background is not None else "void pixels ignored"
    photos = f"{len(data.split(split)):,} photos"
    photos = f"all {photos}" if split == WHOLE_FOLDER else f"{split} split, {photos}"
    parts = [f"{data.form}, {photos}, {len(data.classes)} classes, {background}"]
    if record is None:
        parts.append(f"no training, {settings.readout} read-out")
        if pipeline.protocol:
            parts.append(_describe_text(pipeline, asked_classes(pipeline, data)))
    else:
        parts.append(record.describe_training())
        if not record.trained_elsewhere:
            parts += describe_unfinished(record.steps_trained, record.trained_config.total_steps)
        parts += describe_warm_starts(record.warm_starts, scored_classes(data, record), record.config.training.setting)
        if is_transfer(data, record):
            parts.append("cross-data-set, so mIoU is the headline and seen means labelled in training under that name")
            if data.name == "custom" and (left_out := left_out_of(data.classes, record.classes)):
                parts.append(f"asked for this data's classes alone, without {len(left_out)} of the run's")
        mixed = predictor.vocabulary(data.classes).decode
        parts.append(f"decoder weight {settings.decoder_weight:g}" if mixed else "MPOT branch alone")
        if pipeline.seen_penalty and settings.centred:
            parts.append(f"{logit_margin(pipeline.seen_penalty):.3g} off the seen classes' logits")
        elif pipeline.seen_penalty:
            parts.append(f"{pipeline.seen_penalty:g} off the seen classes' sigmoid scores")
    parts.append(f"CLIP {predictor.model.clip.source} in {predictor.model.clip.precision}")
    if guide := predictor.model.guide:
        parts.append(f"guided by {guide.name}, which the paper does not use")
    if settings.guide_size:
        parts.append(f"the guide at {settings.guide_size} px and CLIP at {settings.crop_size} px")
    if record and not record.trained_elsewhere:
        parts.append(describe_recipe(record.trained_config))
    scan = scan_of(pipeline, data)
    parts.append(scan.describe(crop))
    if refine:
        parts.append(f"refined by PAMR with dilations {', '.join(map(str, Refiner(scan.short_side).dilations))}")
    return parts


def describe_unfinished(step: int, total_steps: int) -> list[str]:
    return [f"unfinished, at step {step:,} of {total_steps:,}"] * (step < total_steps)


def describe_unscored(classes: ClassList, unscored: list[str]) -> list[str]:
    if not unscored:
        return []
    if classes.background is None:
        counting = "are ignored on void, and are errors on an annotated class"
    else:
        counting = "are right on the background, and are errors on an annotated class"
    return [f"no masks of {', '.join(unscored)}, so not scored: pixels predicted as such {counting}"]


def _describe_text(pipeline: Pipeline, classes: ClassList) -> str:
    settings, floor = pipeline.predictor.model.settings, pipeline.floor(classes)
    count = sum(map(len, classes.all_wordings))
    text = f"{count} wordings in {len(settings.templates)} templates, softmax at scale {settings.logit_scale:g}"
    return text + (f", background where no wording reaches {floor.probability:g}" if floor else "")


def papers_row(
    record: RunRecord | None, data: PreparedData, split: str, photos: int, refine: bool, leaked: bool
) -> dict[str, Any]:
    """The `paper` entry of a result; or `unlike_paper`, with the reasons; or nothing, for other data.

    `leaked` leaves out the photos that the benchmark itself has in both its splits.
    """
    if record is None or data.name not in _ROWS or is_transfer(data, record):
        return {}
    if record.trained_elsewhere:
        return {"unlike_paper": ["its weights were trained elsewhere"]}
    (title, class_count, scores), config, classes = _ROWS[data.name], record.config, record.classes
    official, train_photos = data.official_counts, len(data.splits.get("train", ()))
    obstacles = {
        f"it scored the {split} split": split != "val",
        f"it scored {photos:,} of the {official['val']:,} val photos": split == "val" and photos != official["val"],
        f"it has {len(classes)} classes, not {class_count}": len(classes) != class_count,
        "its unseen classes are others": set(classes.unseen) != set(papers_config(data.name).data.unseen),
        f"its setting is {config.training.setting}": config.training.setting != "transductive",
        "it had other outlines of the unseen classes": bool(classes.undrawn or classes.labelled_unseen),
        "it had further photos": record.has_unlabelled_photos,
        "it began from other weights": bool(record.warm_starts),
        "it has a guide": bool(config.model.guide),
        "it was trained on photos that it is scored on": leaked and split == "val",
        "it has not been trained to the end": not 0 < config.total_steps == record.steps_trained,
    }
    if reasons := [reason for reason, holds in obstacles.items() if holds]:
        return {"unlike_paper": reasons}
    differences = {
        f"{train_photos:,} of the {official['train']:,} train photos": train_photos != official["train"],
        "refinement": refine,
        in_words(changed := departures_from_paper(config)): bool(changed),
    }
    row = dict(zip(("miou_seen", "miou_unseen", "hiou"), scores, strict=True))
    source = f"ZegOT on {title}, in Table 2 of Kim, Oh and Ye (arXiv 2301.12171)"
    return {"paper": {**row, "of": source, "differences": [text for text, holds in differences.items() if holds]}}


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
