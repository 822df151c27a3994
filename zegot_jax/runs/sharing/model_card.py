"""An export's `README.md`, which the Hugging Face hub shows as its model card."""

import logging
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from zegot_jax.clip.files import hub
from zegot_jax.clip.files.sources import MINI
from zegot_jax.errors import ZegotError
from zegot_jax.files import read_json
from zegot_jax.runs.records.history import describe_warm_starts
from zegot_jax.runs.records.record import RunRecord

FILE_NAME = "README.md"
_SCORES = {
    "miou_seen": "mIoU, seen",
    "miou_unseen": "mIoU, unseen",
    "hiou": "hIoU",
    "miou": "mIoU",
    "pixel_accuracy": "Pixel accuracy",
}
_CARD = """\
---
{metadata}---

# A ZegOT segmentation model

{task} with a frozen CLIP and optimal transport of text prompts
([Kim, Oh and Ye](https://arxiv.org/abs/2301.12171)).
{origin}

{training}

## Use

Put this repository's name for `OWNER/NAME`, or give a folder that holds its files.

```python
from zegot_jax import Segmenter

segmenter = Segmenter.load("hf://OWNER/NAME"{tower_arguments})
result = segmenter.predict(["photo.jpg"])[0]  # or with classes=["any", "names"]
result.overlay().save("overlay.png")
```

```sh
zegot predict photos/ --workdir hf://OWNER/NAME{tower_flags} --output predictions
```
{matching}
## CLIP

These weights work only with the CLIP that they were trained on. {clip_place}

{clip}
{guide}
## Scores

{scores}

## Classes

In the order of their indices. {unseen}

{classes}
"""
_GUIDE = """
## Guide

They also need this frozen DINOv2, which is no part of the paper's method. {place}

{guide}
"""
_MATCHING = """
It needs its matching function, which is not stored here: pass it to `Segmenter.load` as `matching=`. The command line
cannot open it.
"""
_TRAINED_HERE = {
    "task": "Zero-shot semantic segmentation",
    "origin": "Trained with `zegot_jax` for {step:,} steps.",
    "unseen": "Training had no labels for those marked unseen.",
}
_TRAINED_ELSEWHERE = {
    "task": "Semantic segmentation",
    "origin": "These weights were trained elsewhere, and saved with `zegot_jax`.",
    "unseen": "The config calls some of them unseen. Whether training had labels for those is not known.",
}
_log = logging.getLogger(__name__)


class _Tower(NamedTuple):
    role: str
    name: str  # without a local folder's path
    fingerprint: str
    is_local: bool

    @classmethod
    def of(cls, role: str, source: str, fingerprint: str) -> "_Tower":
        if is_local := source not in ("", MINI) and not hub.is_hub_name(source):
            _log.warning(
                "The run's %s is %s, on this machine. Others need a copy of it, to give as --%s.",
                *(role, source, role.lower()),
            )
        return cls(role, Path(source).name if is_local else source, fingerprint, is_local)

    @property
    def place(self) -> str:
        if self.is_local:
            return f"It was a local copy: put its folder or hub name for `{self.role.upper()}`."
        return "It loads by name."

    @property
    def block(self) -> str:
        return _plain([self.name, f"fingerprint {self.fingerprint}"])


def model_card(record: RunRecord, step: int, workdir: Path | None) -> str:
    """`workdir` is the run folder whose scores it shows, if there is one."""
    source, scores = record.config.clip.source, _scores_at(step, workdir / "eval.json") if workdir else {}
    claims = _TRAINED_ELSEWHERE if record.trained_elsewhere else _TRAINED_HERE
    metadata = {
        "library_name": "zegot_jax",
        "pipeline_tag": "image-segmentation",
        "tags": ["zero-shot"] * (not record.trained_elsewhere) + ["semantic-segmentation", "clip", "jax"],
    }
    if hub.is_hub_name(source):
        metadata |= {"base_model": str(hub.repository_of(source)), "base_model_relation": "adapter"}
    clip = _Tower.of("CLIP", source, record.clip_fingerprint)
    guide = _Tower.of("guide", record.config.model.guide, record.guide_fingerprint)
    local = [tower.role for tower in (clip, guide) if tower.is_local]
    earlier = describe_warm_starts(record.warm_starts, record.classes, record.config.training.setting)
    return _CARD.format(
        metadata=yaml.safe_dump(metadata, sort_keys=False),
        **{key: text.format(step=step) for key, text in claims.items()},
        matching=_MATCHING if record.matching_fingerprint else "",
        training=_plain([record.describe_training(), *earlier]),
        tower_arguments="".join(f', {role.lower()}="{role.upper()}"' for role in local),
        tower_flags="".join(f" --{role.lower()} {role.upper()}" for role in local),
        clip_place=clip.place,
        clip=clip.block,
        guide=_GUIDE.format(place=guide.place, guide=guide.block) if guide.name else "",
        scores=_score_table(scores) if scores else "These weights have not been scored.",
        classes=_plain(_class_rows(record, scores)),
    )


def _scores_at(step: int, path: Path) -> dict[str, Any]:
    """What the run's evaluation says, if it is about these very weights and settings."""
    try:
        scores = read_json(path)
        if scores["step"] == step and scores["protocol"] and not scores.get("overrides"):
            return scores
    except (ZegotError, KeyError, TypeError):
        pass
    _log.warning("The model card has no scores, as %s has none for step %d. `zegot evaluate` writes them.", path, step)
    return {}


def without_path_of_clip(protocol: str) -> str:
    """A protocol line that is fit to publish. A hub name stays whole."""

    def shown(source: re.Match[str]) -> str:
        return source[0] if hub.is_hub_name(source[0]) else Path(source[0]).name

    return re.sub(r"(?<=; CLIP ).*(?= in b?float\d+)", shown, protocol)


def _score_table(scores: dict[str, Any]) -> str:
    rows = [f"| {title} | {scores[key]:.1f} |" for key, title in _SCORES.items() if scores.get(key) is not None]
    protocol = _plain(without_path_of_clip(scores["protocol"]).split("; "))
    return "\n".join(["| Score | Percent |", "|---|---|", *rows, "", "Protocol:", "", protocol])


def _class_rows(record: RunRecord, scores: dict[str, Any]) -> Iterable[str]:
    labelled = record.labelled_among(record.classes)
    width = max(map(len, record.classes.names))
    for index, name in enumerate(record.classes.names):
        score = scores.get("per_class", {}).get(name)
        iou = f"IoU {score:5.1f}" if isinstance(score, int | float) else ""
        iou = "not scored" if name in scores.get("not_scored", ()) else iou
        yield f"{index:3}  {name:{width}}  {'seen' if name in labelled else 'unseen':6}  {iou}".rstrip()


def _plain(lines: Iterable[str]) -> str:
    """A block in which neither Markdown nor HTML acts: its fence is longer than any that the text could close."""
    text = "\n".join(lines)
    fence = "`" * (1 + max(map(len, ["``", *re.findall("`+", text)])))
    return f"{fence}text\n{text}\n{fence}"
