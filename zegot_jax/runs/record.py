"""`config.json`: what a run or an export was trained with."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from zegot_jax.clip.model import Clip
from zegot_jax.clip.sources import MINI
from zegot_jax.data.classes import ClassList, training_view
from zegot_jax.errors import ZegotError, bullet_list
from zegot_jax.files import read_json, require_format, write_json
from zegot_jax.runs.config import flatten, from_dict, load_config, overridden
from zegot_jax.runs.defaults import first_defaults

FORMAT_VERSION = 2  # format 1 has no `defaults` and no `clip_conventions`
FILE_NAME = "config.json"
# Keys that say where and how to work. Changing them leaves the result as it is, apart from rounding.
_OPERATIONAL = (
    *("name", "accumulation_steps", "log_every", "checkpoint_every", "keep_checkpoints", "eval_every", "init_from"),
    *("profile_steps", "clip.source", "data.root", "data.sbd_root", "data.tfds_dir", "data.workers", "data.eval_split"),
    *("baseline_photos", "clip.fused_attention"),
    "data.unseen",  # compared as part of the class list
)
# Keys that one changes to lengthen or to rescue a run.
_ADJUSTABLE = ("total_steps", "optimizer.", "clip.precision", "mpot.tolerance", "mpot.max_iterations")


def with_absolute_paths(config: ConfigDict) -> ConfigDict:
    """Lets a run be opened from any directory."""
    values = flatten(config)
    keys = [key for key in ("data.root", "data.sbd_root", "data.tfds_dir") if values[key]]
    if config.clip.source != MINI and Path(config.clip.source).expanduser().exists():
        keys.append("clip.source")
    return overridden(config, {key: os.path.abspath(os.path.expanduser(values[key])) for key in keys})


@dataclasses.dataclass(frozen=True)
class RunRecord:
    config: ConfigDict
    classes: ClassList  # the data set's whole list
    clip_fingerprint: str
    defaults: dict[str, Any]  # the bundled config's values when the run began, by dotted key
    clip_conventions: dict[str, Any]  # empty if the run stored none

    @property
    def trained_classes(self) -> ClassList:
        return training_view(self.classes, self.config.training.setting)[0]

    def write(self, folder: Path) -> None:
        extras: dict[str, Any] = {
            "classes": dataclasses.asdict(self.classes),
            "clip_fingerprint": self.clip_fingerprint,
            "clip_conventions": self.clip_conventions,
        }
        base = flatten(load_config("base"))
        extras["defaults"] = {key: value for key, value in self.defaults.items() if value != base[key]}
        write_json(folder / FILE_NAME, {"format_version": FORMAT_VERSION, **self.config.to_dict(), **extras})

    @classmethod
    def read(cls, folder: Path) -> "RunRecord":
        path = folder / FILE_NAME
        if not path.is_file():
            raise ZegotError(
                f"{folder} is not a run or an export: it has no {FILE_NAME}. Check the path, or train first."
            )
        stored = read_json(path)
        require_format(stored, FORMAT_VERSION, path)
        try:
            defaults = stored.pop("defaults") if stored.pop("format_version") > 1 else None
            classes, fingerprint = ClassList.from_json(stored.pop("classes")), stored.pop("clip_fingerprint")
            conventions = stored.pop("clip_conventions", {})
            config = from_dict(stored)
            return cls(
                config,
                classes,
                fingerprint,
                first_defaults(config) if defaults is None else flatten(from_dict(defaults)),
                conventions,
            )
        except (AttributeError, KeyError, TypeError, ZegotError) as error:
            raise ZegotError(f"{path} is damaged, or comes from a later release: {error}") from error

    def require_clip(self, clip: Clip) -> None:
        if clip.fingerprint != self.clip_fingerprint:
            raise ZegotError(
                f"These weights were trained on the CLIP {self.config.clip.source!r} (fingerprint "
                f"{self.clip_fingerprint[:12]}), and {clip.source!r} is another ({clip.fingerprint[:12]}). "
                "Give the original CLIP, or train in a new --workdir."
            )

    def changes_on_resume(self, new: "RunRecord", folder: Path) -> list[str]:
        """The permitted changes that alter the result. Any other is an error."""
        before, after = flatten(self.config), flatten(new.config)
        changes = {
            key: f"{key} was {before[key]!r} and is now {after[key]!r}"
            for key in after
            if before[key] != after[key] and key not in _OPERATIONAL
        }
        refused = [change for key, change in changes.items() if not key.startswith(_ADJUSTABLE)]
        if self.classes != new.classes:
            differing = set(self.classes.names) ^ set(new.classes.names) or set(self.classes.unseen) ^ set(
                new.classes.unseen
            )
            refused.append(
                f"the class list or its unseen classes differ ({', '.join(sorted(differing)) or 'in order'})"
            )
        if refused:
            raise ZegotError(
                f"{folder} holds a run with other settings:{bullet_list(refused)}\nRepeat its settings to resume, or "
                f"choose another --workdir (--config.init_from={folder} starts from its weights)."
            )
        return list(changes.values())
