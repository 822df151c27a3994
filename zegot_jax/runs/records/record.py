"""`config.json`: what a run or an export was trained with."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ml_collections import ConfigDict

from zegot_jax.classes import ClassList, training_view
from zegot_jax.clip.files.sources import MINI
from zegot_jax.clip.model import Clip
from zegot_jax.datasets.settings import UNLABELLED_SPLIT
from zegot_jax.errors import ZegotError
from zegot_jax.files import read_json, require_format, write_json
from zegot_jax.guide.tower import Guide
from zegot_jax.model.matching import FUNCTION
from zegot_jax.runs.configs.loading import flatten, from_dict, overridden
from zegot_jax.runs.configs.settings import self_training_key
from zegot_jax.runs.records.history import Launch, TrainedOn, WarmStartSource, among, is_unchanged, joined, spellings
from zegot_jax.runs.records.migrations import record_of_format_6
from zegot_jax.runs.records.own_matching import is_same_matching
from zegot_jax.runs.urls import url_of

if TYPE_CHECKING:  # `predict` needs no TFDS
    from zegot_jax.data.prepared import PreparedData

FORMAT_VERSION = 6
FILE_NAME = "config.json"
_DATA_PATHS = ("data.root", "data.sbd_root", "data.tfds_dir", "data.extra_photos")
_TOWERS = ("clip.source", "model.guide")
IDENTITY = ("name", "origin.bundled", "origin.file")
# Where things are. Fingerprints tell whether they are still the same things.
PLACES = ("origin.file", *_TOWERS, *_DATA_PATHS)
# How to work. Changing these leaves the result as it is, apart from rounding.
OPERATIONAL = (
    *("name", "origin.bundled", "accumulation_steps", "log_every", "checkpoint_every", "keep_checkpoints"),
    *("eval_every", "eval_photos", "baseline_photos", "profile_steps", "data.workers", "clip.fused_attention"),
)
_UNKNOWN_DATA = "on photos and labels that are not known"
_PRIVATE = ("origin.file", "init_from", "data.palette", *_DATA_PATHS)


def with_absolute_paths(config: ConfigDict) -> ConfigDict:
    """Lets a run be opened from any directory."""
    values = flatten(config)
    keys = [key for key in (*_DATA_PATHS, "init_from") if values[key] and not url_of(values[key])]
    keys += [key for key in _TOWERS if values[key] not in ("", MINI) and Path(values[key]).expanduser().exists()]
    return overridden(config, {key: os.path.abspath(os.path.expanduser(values[key])) for key in keys})


@dataclasses.dataclass(frozen=True)
class RunRecord:
    config: ConfigDict  # as of the last launch; once a run is loaded, with the caller's overrides
    classes: ClassList  # the data set's whole list
    clip_fingerprint: str
    clip_conventions: dict[str, Any]  # empty if the run stored none
    data_fingerprints: dict[str, str]  # by split; likewise
    history: tuple[Launch, ...]
    warm_starts: tuple[WarmStartSource, ...] = ()  # the run that `init_from` named, then its own source, and so on
    guide_fingerprint: str = ""  # empty with no guide
    as_stored: ConfigDict | None = None  # the config that was read, whatever has been overridden since
    trained_on: TrainedOn | None = None  # None if the run stored none
    held_out: dict[str, list[Any]] | None = None  # the `photos`' digests and the steps of the `checks`; likewise
    matching_fingerprint: tuple[float, ...] = ()  # empty unless a user's function was the matching
    trained_elsewhere: bool = False  # if so, the config describes the model, and says nothing of its training
    labelled_photos: int = 0  # in the train split, for the weight of the text's drift; 0 if the run stored none
    step: int | None = None  # of the weights at hand, if they may not be the last; it is not stored

    @property
    def trained_config(self) -> ConfigDict:
        return self.config if self.as_stored is None else self.as_stored

    @property
    def trained_classes(self) -> ClassList:
        return training_view(self.classes, self.config.training.setting)[0]

    @property
    def has_unlabelled_photos(self) -> bool:
        return UNLABELLED_SPLIT in self.data_fingerprints

    @property
    def steps_trained(self) -> int:
        return self.trained_config.total_steps if self.step is None else self.step

    @property
    def _has_pixels_to_label(self) -> bool:
        trained = self.trained_classes
        return bool(trained.is_hidden.any() or trained.undrawn or self.has_unlabelled_photos)

    @property
    def has_self_trained(self) -> bool:
        """Its start follows `total_steps`, which each launch may have changed."""
        config, end = self.trained_config, self.steps_trained
        share, total = flatten(config)[self_training_key(bool(self.trained_classes.undrawn))], config.total_steps
        for launch in reversed(self.history):
            if max(launch.step, round(share * total)) < end:
                return config.training.self_training and self._has_pixels_to_label
            total, end = launch.changes.get("total_steps", [total])[0], min(end, launch.step)
        return False

    def photos_seen(self, data: "PreparedData | None" = None) -> tuple[set[str], set[str]] | None:
        """The digests of this run's own training photos, with labels and without. None if they are not known.

        A run that stored none was trained on the train split of `data`, if that is still the same.
        """
        if self.trained_elsewhere:
            return None
        if not self.steps_trained:
            return set(), set()
        if photos := self.trained_on:
            return set(photos.labelled.split()), set(photos.unlabelled.split() if self.has_self_trained else ())
        if data and "train" in data.splits and data.name == self.config.data.name:
            stored, is_same_place = self.data_fingerprints.get("train"), data.settings.root == self.config.data.root
            if is_unchanged(stored, data.fingerprints["train"]) if stored else is_same_place:
                return {identity.photo for identity in data.identities("train")}, set()
        return None

    @property
    def _given_away(self) -> tuple[str, ...]:
        trained = self.trained_classes
        return trained.given_away if self.has_self_trained else trained.labelled_unseen

    @property
    def _had_labels(self) -> list[bool]:
        trained = self.trained_classes
        return [name not in trained.unseen or name in self._given_away for name in trained.names]

    @property
    def _own_matching(self) -> str:
        """The name of the user's function that the weights were trained with, if any."""
        setting = self.trained_config.model.matching
        return setting.removeprefix(FUNCTION) if setting.startswith(FUNCTION) else ""

    def describe_training(self) -> str:
        matching = f", with the function {self._own_matching} as its matching" if self._own_matching else ""
        if self.trained_elsewhere:
            caveat = "it may have had labels of any class, and no score counts as zero-shot"
            return f"trained elsewhere{matching}, {_UNKNOWN_DATA}, so {caveat}"
        return self._describe_setting() + matching

    def _describe_setting(self) -> str:
        words = f"{self.config.training.setting} training on {self.config.data.name}"
        if self.classes.never_drawn:
            words += f", with no outlines of {', '.join(self.classes.never_drawn)}"
        if self._has_pixels_to_label and not self.has_self_trained:
            words += ", without self-training"
        elif self.config.training.setting == "transductive" and self.classes.partly_drawn:
            words += f", with a search for {', '.join(self.classes.partly_drawn)} outside their outlines"
        if given_away := self._given_away:
            words += f", not zero-shot for {', '.join(given_away)}, whose outlines served as labels"
        if self.has_unlabelled_photos and self.has_self_trained:
            words += ", with further photos that have no labels"
        return words

    def sources_at(self, step: int, data: "PreparedData | None" = None) -> tuple[WarmStartSource, ...]:
        """The `warm_starts` of a run that starts from this one's weights of that step."""
        if self.trained_elsewhere:
            return (WarmStartSource(training=f"a model trained elsewhere, {_UNKNOWN_DATA}"),)
        if not step:
            return self.warm_starts
        if step != self.step:
            return dataclasses.replace(self, step=step).sources_at(step, data)
        trained, seen = self.trained_classes, self.photos_seen(data)
        labelled = spellings(trained, self._had_labels)
        unlabelled = spellings(trained, trained.is_unseen) if self.has_self_trained else []
        photos = joined(seen[0] | seen[1]) if seen else None
        return (WarmStartSource(step, self.describe_training(), labelled, unlabelled, photos), *self.warm_starts)

    def labelled_among(self, classes: ClassList) -> list[str]:
        """Those of which this run or the source of its warm start had labels, under the same name or text."""
        trained = self.trained_classes
        earlier = (word for source in self.warm_starts for word in source.labelled)
        return among(classes, [*spellings(trained, self._had_labels), *earlier])

    def for_weights_from_elsewhere(self) -> "RunRecord":
        """Keeps what the model and its scoring need, and drops all that tells of this run's training."""
        scored = {
            split: own for split, own in self.data_fingerprints.items() if split not in ("train", UNLABELLED_SPLIT)
        }
        return dataclasses.replace(
            self,
            data_fingerprints=scored,
            history=(Launch.now(0, {}, {}),),
            warm_starts=(),
            as_stored=None,
            trained_on=None,
            held_out=None,
            trained_elsewhere=True,
            step=0,
        )

    def without_paths(self) -> "RunRecord":
        """For sharing. Only the towers' present sources stay, since the weights need them."""

        def public(values: dict[str, Any]) -> dict[str, Any]:
            return {key: value for key, value in values.items() if key not in (*_PRIVATE, *_TOWERS)}

        history = tuple(
            dataclasses.replace(launch, overrides=public(launch.overrides), changes=public(launch.changes))
            for launch in self.history
        )
        config = overridden(self.config, dict.fromkeys(_PRIVATE, ""))
        return dataclasses.replace(self, config=config, history=history, as_stored=config)

    def write(self, folder: Path) -> None:
        extras = {
            "classes": self.classes.as_json(),
            "clip_fingerprint": self.clip_fingerprint,
            "clip_conventions": self.clip_conventions,
            "guide_fingerprint": self.guide_fingerprint,
            "matching_fingerprint": self.matching_fingerprint,
            "data_fingerprints": self.data_fingerprints,
            "labelled_photos": self.labelled_photos,
            "trained_elsewhere": self.trained_elsewhere,
            "history": list(map(dataclasses.asdict, self.history)),
            "lenders": list(map(dataclasses.asdict, self.warm_starts)),
            "held_out": self.held_out,
            "trained_on": self.trained_on and dataclasses.asdict(self.trained_on),
        }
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
            stored = record_of_format_6(stored)
            del stored["format_version"]
            classes = ClassList.from_json(stored.pop("classes"))
            clip_fingerprint, conventions = stored.pop("clip_fingerprint"), stored.pop("clip_conventions")
            data_fingerprints = stored.pop("data_fingerprints")
            history = tuple(Launch(**launch) for launch in stored.pop("history"))
            warm_starts = tuple(WarmStartSource(**source) for source in stored.pop("lenders"))
            guide = stored.pop("guide_fingerprint")
            trained_on, held_out = stored.pop("trained_on"), stored.pop("held_out")
            matching = tuple(map(float, stored.pop("matching_fingerprint")))
            elsewhere, labelled_photos = stored.pop("trained_elsewhere"), stored.pop("labelled_photos")
            config = from_dict(stored)
            return cls(
                *(config, classes, clip_fingerprint, conventions, data_fingerprints, history, warm_starts, guide),
                as_stored=config,
                trained_on=trained_on and TrainedOn(**trained_on),
                held_out=held_out,
                matching_fingerprint=matching,
                trained_elsewhere=elsewhere,
                labelled_photos=labelled_photos,
            )
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ZegotError(f"{path} is damaged, or comes from a later release: {error}") from error

    def require_clip(self, clip: Clip) -> None:
        if clip.fingerprint != self.clip_fingerprint:
            raise ZegotError(
                f"These weights were trained on the CLIP {self.config.clip.source!r} (fingerprint "
                f"{self.clip_fingerprint[:12]}), and {clip.source!r} is another ({clip.fingerprint[:12]}). "
                "Give the original CLIP, or train in a new --workdir."
            )

    def require_matching(self, fingerprint: Sequence[float]) -> None:
        """`fingerprint` is that of the function that the caller passed, and empty if there was none."""
        if not self._own_matching or (fingerprint and is_same_matching(self.matching_fingerprint, fingerprint)):
            return
        trained = f"These weights were trained with the function {self._own_matching!r} as their matching"
        if fingerprint:
            raise ZegotError(
                f"{trained}, and the one given as matching= gives other plans. Pass the function as it was in "
                "training, or train in a new workdir."
            )
        raise ZegotError(
            f"{trained}, and a run stores no code. In Python, pass that function as matching= to Segmenter.load, "
            "Model.load, evaluate or train."
        )

    def require_guide(self, guide: Guide | None) -> None:
        if (guide.fingerprint if guide else "") != self.guide_fingerprint:
            trained = self.trained_config.model.guide
            then = f"the guide {trained!r} (fingerprint {self.guide_fingerprint[:12]})" if trained else "no guide"
            now = f"{guide.source!r} ({guide.fingerprint[:12]})" if guide else "none"
            raise ZegotError(
                f"These weights were trained with {then}, and model.guide is now {now}. Give the same as in training, "
                "or train in a new --workdir."
            )
