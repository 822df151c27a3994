"""A prepared data set, opened, and the labels of it that training may see."""

import dataclasses
import hashlib
import logging
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Int, Int16
from PIL import Image

from zegot_jax.classes import UNDRAWN, VOID, ClassList, training_view
from zegot_jax.data import builders
from zegot_jax.data.checks import coverage_warnings, may_flip, shrinking_warnings
from zegot_jax.data.identities import Identity, identities_of, summary_of
from zegot_jax.data.preparation import FEATURES_FOLDER, prepared_folder, source_of, stored_metadata
from zegot_jax.data.undrawn import with_unseen
from zegot_jax.datasets.settings import UNLABELLED_SPLIT, WHOLE_FOLDER, DataSettings
from zegot_jax.errors import ZegotError, require_choice
from zegot_jax.images.decoding import decode
from zegot_jax.images.masks import Labels, decode_labels
from zegot_jax.images.photos import AS_PLAIN_PHOTOS, Rendering, as_shown
from zegot_jax.images.scenes import RANGE_NOTICE

_log = logging.getLogger(__name__)


class Example(NamedTuple):
    id: str
    photo: Image.Image
    labels: Labels


@dataclasses.dataclass(frozen=True)
class Split:
    """A random-access source of decoded examples."""

    records: Any
    applies_profiles: bool = True  # published scores on the benchmarks are of the RGB values as stored
    rendering: Rendering = AS_PLAIN_PHOTOS

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, index: int) -> Example:
        record = self.records[index]
        id_ = record["id"].decode()
        name = f"The prepared photo of {id_!r}"
        stored = decode(record["photo"], name, self.rendering.reads_scenes)
        stored = stored if self.applies_profiles else dataclasses.replace(stored, profile=None)
        photo = as_shown(stored, name, self.rendering)
        photo.info.pop("icc_profile", None)
        return Example(id_, photo, decode_labels(record["labels"]))


@dataclasses.dataclass(frozen=True)
class PreparedData:
    name: str
    folder: Path
    classes: ClassList
    splits: dict[str, Split]
    form: str
    official_counts: dict[str, int]
    pixels: dict[str, list[int]]  # for each split: void, then each class
    settings: DataSettings  # with the range that was measured, if none was given, and no flip if the classes forbid it
    _identities: dict[str, list[Identity]] = dataclasses.field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def identities(self, split: str) -> list[Identity]:
        """One for each photo, in the split's order."""
        if split not in self._identities:
            stored_as = "train" if split == WHOLE_FOLDER else split
            self._identities[split] = identities_of(self.folder, stored_as, self.split(split).records)
        return self._identities[split]

    def with_classes(self, classes: ClassList) -> Self:
        """They begin with its own. No pixel has a further one."""
        pixels = {split: counts + [0] * (1 + len(classes) - len(counts)) for split, counts in self.pixels.items()}
        return dataclasses.replace(self, classes=classes, pixels=pixels)

    def content_digest(self, split: str) -> str:
        """Changes with any pixel of a photo or of its labels, and not with names, order or place."""
        return summary_of(self.identities(split))

    @property
    def fingerprints(self) -> dict[str, str]:
        """For each split, a summary that changes with its counts of photos and of each class's pixels."""
        digests = {split: hashlib.sha256(repr(counts).encode()).hexdigest() for split, counts in self.pixels.items()}
        return {split: f"{len(self.splits[split]):,} photos ({digest[:8]})" for split, digest in digests.items()}

    @property
    def features_home(self) -> Path:
        """Where the towers' features are kept: in `data.tfds_dir`, beside all prepared data sets."""
        return self.folder.parents[2] / FEATURES_FOLDER

    def split(self, name: str) -> Split:
        if name in ("train", "val") and name not in self.splits:
            other = " Or pass --config.data.eval_split=test." * (name == "val" and "test" in self.splits)
            if WHOLE_FOLDER in self.splits:
                raise ZegotError(f"data.eval_split={WHOLE_FOLDER} leaves no {name} photos. It is for `zegot evaluate`.")
            raise ZegotError(f"The {self.name} data has no {name} photos. Add some to data.root.{other}")
        require_choice("data.eval_split", name, sorted(self.splits))
        return self.splits[name]


def prepare(settings: DataSettings) -> PreparedData:
    if settings.name != "custom":  # a slip in a name should not cost a whole preparation
        source_of(settings.name).class_list(settings)
    val_share = 0 if settings.name == "custom" and settings.eval_split == WHOLE_FOLDER else settings.val_share
    # Which classes are unseen changes no stored label.
    data = _open(settings, prepared_folder(dataclasses.replace(settings, unseen=(), val_share=val_share)))
    shrinking = shrinking_warnings(stored_metadata(data.folder).get("thickness", {}), settings)
    for warning in (*coverage_warnings(data.classes, data.pixels, settings.eval_split), *shrinking):
        _log.warning(warning)
    if data.settings.value_range:
        _log.info(RANGE_NOTICE, *data.settings.value_range, "data.value_range")
    return data


def _open(settings: DataSettings, folder: Path) -> PreparedData:
    try:
        records, metadata = builders.open_built(folder)
        names, texts = metadata["names"], metadata["texts"]
    except Exception as error:  # TFDS, protobuf and ArrayRecord each have their own
        raise ZegotError(f"The prepared data in {folder} is damaged ({error!r}). Delete it and run again.") from error
    if not settings.value_range:
        settings = dataclasses.replace(settings, value_range=tuple(metadata.get("value_range", ())))
    rendering = dataclasses.replace(settings.rendering, bands=())  # they were chosen when it was stored
    splits = {str(name): Split(source, settings.name == "custom", rendering) for name, source in records.items()}
    pixels = dict(metadata["pixels"])
    if settings.eval_split == WHOLE_FOLDER and splits.keys() - {UNLABELLED_SPLIT} == {"train"}:
        splits[WHOLE_FOLDER], pixels[WHOLE_FOLDER] = splits.pop("train"), pixels.pop("train")
    listed = ClassList.of(names, texts=dict(zip(names, texts, strict=True)))
    listed = listed.with_wordings(metadata.get("wordings") or listed.all_wordings)
    classes = with_unseen(listed, pixels.get("train"), settings)
    settings = dataclasses.replace(settings, flip=may_flip(classes, settings))
    form, official_counts = metadata["form"], metadata["official_counts"]
    return PreparedData(settings.name, folder, listed, splits, form, official_counts, pixels, settings).with_classes(
        classes
    )


@dataclasses.dataclass(frozen=True)
class VisibleLabels:
    """The labels as training knows them, so that nothing that is measured from them can leak a hidden class."""

    labels: Int16[np.ndarray, " true_and_void"]  # for each true label. What nobody drew counts as background.
    train_areas: Int[np.ndarray, " K"]

    @classmethod
    def of(cls, data: PreparedData, setting: str) -> Self:
        classes, labels = training_view(data.classes, setting)
        labels = np.maximum(np.where(labels == UNDRAWN, classes.background or 0, labels), VOID)
        true_areas, known = np.array(data.pixels["train"][1:]), labels != VOID
        areas = np.bincount(labels[known], true_areas[known], len(classes))
        return cls(np.array([*labels, VOID], np.int16), areas.astype(np.int64))

    def areas_in(self, true_labels: Int16[np.ndarray, "H W"]) -> Int[np.ndarray, " K"]:
        labels = self.labels[true_labels]
        return np.bincount(labels[labels != VOID], minlength=len(self.train_areas))
