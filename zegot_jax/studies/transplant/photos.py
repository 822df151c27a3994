"""The study's photos, linked into folders that read as a user's own export."""

import dataclasses
import hashlib
import string
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

from zegot_jax.classes import BACKGROUND
from zegot_jax.datasets import voc
from zegot_jax.datasets.listing import read_ids
from zegot_jax.datasets.settings import DataSettings
from zegot_jax.errors import ZegotError
from zegot_jax.images.photos import PHOTO_SUFFIXES, list_files


class Pair(NamedTuple):
    photo: Path
    mask: Path


@dataclasses.dataclass(frozen=True)
class Photos:
    names: tuple[str, ...]
    train: Sequence[Pair]
    val: Sequence[Pair]
    spare: Sequence[Pair] = ()  # train photos whose masks are not used

    @classmethod
    def read(cls, folders: Sequence[Path]) -> Self:
        """Pools folders in VOC's layout, or reads one with `classes.txt`, `images` and `masks`."""
        folders = [folder.absolute() for folder in folders]
        if len(folders) == 1 and (listed := folders[0] / "classes.txt").is_file():
            names = tuple(listed.read_text(encoding="utf-8").strip().splitlines())
            return cls(names, *(_exported_pairs(folders[0], split) for split in ("train", "val")))
        train, val = ([pair for folder in folders for pair in _voc_pairs(folder, split)] for split in ("train", "val"))
        return cls(voc.class_list(DataSettings("voc21")).texts, train, val)

    def chosen(self, train_photos: int, tuning: bool) -> Self:
        """Three val photos in eight are for choosing settings, and the others for reporting."""
        val = [pair for index, pair in enumerate(self.val) if (index % 8 in (0, 3, 6)) == tuning]
        return dataclasses.replace(self, train=self.train[:train_photos], val=val, spare=self.train[train_photos:])

    def coded(self) -> Self:
        """With names that mean nothing, like a factory's codes for its defects."""
        letters = string.ascii_lowercase
        codes = (f"type {letters[index % 26] * (1 + index // 26)}" for index in range(len(self.names)))
        names = (name if name == BACKGROUND else code for name, code in zip(self.names, codes, strict=True))
        return self.named(tuple(names))

    def named(self, names: tuple[str, ...]) -> Self:
        return dataclasses.replace(self, names=names)

    def linked(self, parent: Path) -> Path:
        """The export, with the spare photos in the folder `spare` beside it."""
        root = parent / hashlib.sha256(repr(self).encode()).hexdigest()[:8] / "export"
        links = {root.parent / "spare" / pair.photo.name: pair.photo for pair in self.spare}
        for split, pairs in (("train", self.train), ("val", self.val)):
            links |= {root / "images" / split / pair.photo.name: pair.photo for pair in pairs}
            links |= {root / "masks" / split / pair.mask.name: pair.mask for pair in pairs}
        for link, target in links.items():
            link.parent.mkdir(parents=True, exist_ok=True)
            if not link.is_symlink():
                link.symlink_to(target)
        (root / "classes.txt").write_text("\n".join(self.names) + "\n", encoding="utf-8")
        return root


def _voc_pairs(folder: Path, split: str) -> list[Pair]:
    if not (ids := folder / "ImageSets" / "Segmentation" / f"{split}.txt").is_file():
        raise ZegotError(
            f"{ids} is missing. Give folders in the layout of VOC2012, or one folder with classes.txt, "
            "images/{train,val} and masks/{train,val}."
        )
    photos, masks = folder / "JPEGImages", folder / "SegmentationClass"
    return [Pair(photos / f"{id_}.jpg", masks / f"{id_}.png") for id_ in read_ids(ids)]


def _exported_pairs(folder: Path, split: str) -> list[Pair]:
    photos = list_files(folder / "images" / split, PHOTO_SUFFIXES)
    return [Pair(photo, folder / "masks" / split / f"{photo.stem}.png") for photo in photos]
