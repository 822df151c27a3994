"""A list of classes: the names that people see, the texts that CLIP reads, and which ones are unseen."""

import dataclasses
import functools
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Int16

from zegot_jax.errors import ZegotError, did_you_mean

VOID = -1  # a pixel that is never labelled or scored
HIDDEN = -2  # a pixel of some unseen class, as training sees it
SETTINGS = ("transductive", "inductive", "supervised")
MAX_CLASSES = 32767  # labels are int16


def readable(name: str) -> str:
    """The form in which CLIP reads a name. Two names with the same form are the same class."""
    return " ".join(unicodedata.normalize("NFC", name).replace("_", " ").lower().split())


def require_printable(name: str, where: str) -> None:
    """A line break or an escape code in a name would garble every table and log that shows it."""
    if not readable(name) or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
        raise ZegotError(f"{where} has the class name {name!r}, which is empty or holds a control character. Fix it.")


@dataclasses.dataclass(frozen=True)
class ClassList:
    names: tuple[str, ...]
    texts: tuple[str, ...]
    unseen: tuple[str, ...] = ()

    @classmethod
    def of(cls, names: Iterable[str], unseen: Iterable[str] = (), texts: Mapping[str, str] | None = None) -> Self:
        """Checks the names. `texts` gives the wording for those that are not plain English, such as `tvmonitor`."""
        names = tuple(names)
        if not 1 <= len(names) <= MAX_CLASSES:
            raise ZegotError(f"The class list has {len(names)} names. Give between 1 and {MAX_CLASSES}.")
        first_seen: dict[str, str] = {}
        repeats = []
        for position, name in enumerate(names, start=1):
            if not isinstance(name, str) or not readable(name):
                raise ZegotError(f"Class name {position} is {name!r}. Each name must be text, and not empty.")
            if readable(name) in first_seen:
                repeats.append(f"{name!r} repeats {first_seen[readable(name)]!r}")
            first_seen.setdefault(readable(name), name)
        if repeats:
            raise ZegotError(f"Duplicate class name: {'; '.join(repeats)}. Remove one of each pair.")
        everything = cls(names, tuple(readable((texts or {}).get(name, name)) for name in names))
        hidden = everything._find_unseen(list(unseen))
        if len(hidden) == len(names):
            raise ZegotError("Every class is unseen, which leaves nothing to learn from. Shorten data.unseen.")
        return dataclasses.replace(everything, unseen=tuple(names[index] for index in sorted(hidden)))

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        return cls(tuple(stored["names"]), tuple(stored["texts"]), tuple(stored["unseen"]))

    def __len__(self) -> int:
        return len(self.names)

    def find(self, name: str) -> int | None:
        """The index of the class with this name or this text."""
        return self._indices.get(readable(name))

    def _find_unseen(self, pieces: list[str]) -> set[int]:
        """A flag arrives split at every comma, so the longest run of pieces that makes a name is taken as one."""
        by_pieces = {tuple(map(readable, name.split(","))): index for index, name in enumerate(self.names)}
        found = set()
        while pieces:
            runs = [tuple(map(readable, pieces[:length])) for length in range(len(pieces), 1, -1)]
            run = next((run for run in runs if run in by_pieces), None)
            index = by_pieces[run] if run else self.find(pieces[0])
            if index is None:
                whole = [name for name in self.names if readable(pieces[0]) in map(readable, name.split(","))]
                hint = f" Did you mean {whole[0]!r}?" if whole else did_you_mean(pieces[0], self.names)
                raise ZegotError(f"The unseen class {pieces[0]!r} is not in the class list. Check data.unseen.{hint}")
            found.add(index)
            pieces = pieces[len(run) if run else 1 :]
        return found

    @functools.cached_property
    def _indices(self) -> dict[str, int]:
        return {key: index for keys in (self.texts, map(readable, self.names)) for index, key in enumerate(keys)}

    @property
    def is_unseen(self) -> Bool[np.ndarray, " K"]:
        return np.array([name in self.unseen for name in self.names])

    def take(self, indices: Sequence[int]) -> "ClassList":
        names = tuple(self.names[index] for index in indices)
        texts = tuple(self.texts[index] for index in indices)
        return ClassList(names, texts, tuple(name for name in names if name in self.unseen))

    def seen_only(self) -> "ClassList":
        return self.take(np.flatnonzero(~self.is_unseen).tolist())


def training_view(classes: ClassList, setting: str) -> tuple[ClassList, Int16[np.ndarray, " K"]]:
    """The classes that training knows of in this setting, and the label that it gets for each true class."""
    indices = np.arange(len(classes), dtype=np.int16)
    if setting == "supervised":
        return dataclasses.replace(classes, unseen=()), indices
    if setting == "inductive":
        return classes.seen_only(), np.where(classes.is_unseen, VOID, np.cumsum(~classes.is_unseen) - 1).astype(
            np.int16
        )
    return classes, np.where(classes.is_unseen, HIDDEN, indices).astype(np.int16)
