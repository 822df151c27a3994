"""What a run's weights have been through: its launches, its photos, and the sources of its warm start."""

import dataclasses
import importlib.metadata
import platform
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jax

import zegot_jax
from zegot_jax.classes import ClassList, readable

_LIBRARIES = (
    *("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "ott-jax", "transformers"),
    *("tensorflow-datasets", "grain", "numpy", "pillow"),
)
if TYPE_CHECKING:  # `predict` needs no TFDS
    from zegot_jax.data.prepared import PreparedData


@dataclasses.dataclass(frozen=True)
class Launch:
    """What trained the steps after `step`. A later launch that begins no later than this one replaces its steps."""

    step: int
    overrides: dict[str, Any]  # the user's own settings, by dotted key
    changes: dict[str, list[Any]]  # since the launch before: each key's old and new value
    versions: dict[str, str]  # empty for a launch that stored none
    devices: str

    @classmethod
    def now(cls, step: int, overrides: dict[str, Any], changes: dict[str, list[Any]]) -> "Launch":
        versions = {"zegot_jax": zegot_jax.__version__, "python": platform.python_version()}
        versions |= {name: importlib.metadata.version(name) for name in _LIBRARIES}
        devices = f"{jax.device_count()} × {jax.devices()[0].device_kind} in {jax.process_count()} process(es)"
        return cls(step, overrides, changes, versions, devices)

    def merely_resumes(self, earlier: "Launch") -> bool:
        same_machinery = (self.versions, self.devices) == (earlier.versions, earlier.devices)
        return same_machinery and not self.changes and self.step >= earlier.step


def fingerprint_of(data: "PreparedData", split: str) -> str:
    """Changes with any pixel of a photo or its labels. The part that runs of format 4 hold stays in front."""
    return f"{data.fingerprints[split]} with content {data.content_digest(split)[:8]}"


def is_unchanged(stored: str, now: str) -> bool:
    """A run of an earlier format holds only the first part of a fingerprint."""
    return now.startswith(stored)


def joined(digests: Iterable[str]) -> str:
    """A set of photos as it is stored: one line of `config.json`."""
    return " ".join(sorted(set(digests)))


@dataclasses.dataclass(frozen=True)
class TrainedOn:
    """The digests of all photos that any launch has given to training."""

    labelled: str
    unlabelled: str = ""

    def __or__(self, other: "TrainedOn") -> "TrainedOn":
        both = zip(dataclasses.astuple(self), dataclasses.astuple(other), strict=True)
        return TrainedOn(*(joined(" ".join(pair).split()) for pair in both))


@dataclasses.dataclass(frozen=True)
class WarmStartSource:
    """One earlier run. It names no place, so an export may carry it. With the defaults, nothing is known of it."""

    steps: int | None = None
    training: str = ""  # in words
    labelled: Sequence[str] = ()  # the names and texts of the classes whose labels it had
    unlabelled: Sequence[str] = ()  # likewise, of those that it learnt without labels
    photos: str | None = None  # the digests of those that it was trained on

    def in_words(self) -> str:
        if self.steps is None:
            return self.training or "training that was not recorded"
        return f"{self.steps:,} steps of {self.training}"


def spellings(classes: ClassList, chosen: Iterable[bool]) -> list[str]:
    entries = zip(classes.names, classes.texts, chosen, strict=True)
    return sorted({readable(word) for name, text, is_chosen in entries if is_chosen for word in (name, text)})


def among(classes: ClassList, known: Iterable[str]) -> list[str]:
    """The classes whose name or text is one of the `known` spellings."""
    words = set(known)
    return [name for name, text in zip(classes.names, classes.texts, strict=True) if {readable(name), text} & words]


def describe_warm_starts(warm_starts: Sequence[WarmStartSource], classes: ClassList, setting: str) -> list[str]:
    """Parts of a protocol line, for a run in this setting that is scored on these classes."""
    if not warm_starts:
        return []
    chain = (source.in_words() for source in warm_starts)
    parts = [f"init_from gave it weights from {', and before that '.join(chain)}"]
    unseen = [name for name in classes.unseen if setting != "supervised"]
    labelled = among(classes, (word for source in warm_starts for word in source.labelled))
    met = among(classes, (word for source in warm_starts for word in source.unlabelled))
    if names := [name for name in unseen if name in labelled]:
        parts.append(f"not zero-shot, as those weights had labels of {', '.join(names)}")
    if setting == "inductive" and (names := [name for name in unseen if name in met and name not in labelled]):
        parts.append(f"not inductive, as those weights had learnt {', '.join(names)} without labels")
    if unseen and any(source.steps is None for source in warm_starts):
        parts.append("those weights may have had labels of the unseen classes")
    return parts
