"""Ultralytics' `data.yaml`, which names an export's classes and says where its splits are."""

import collections
import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

from zegot_jax.annotations.export import NO_SPLIT, SPLIT_WORDS, Export, folder_meaning, fullest_of, read_marks
from zegot_jax.annotations.splits import Splits
from zegot_jax.class_files import ClassFile, parse_tree, read_class_file
from zegot_jax.text_files import read_text

_USUAL_STEMS = ("data", "dataset")


def find_data_yaml(export: Export) -> "DataYaml | None":
    paths = sorted(export.ending_in(".yaml", ".yml"), key=lambda path: (len(path.parts), path.stem not in _USUAL_STEMS))
    with_names = [path for path in paths if re.search(r"(^|[\r\n])names\s*:", read_marks(path))]
    found = with_names or [path for path in paths if path.stem in _USUAL_STEMS]
    rounds = [path for path in with_names if (path.name, len(path.parts)) == (found[0].name, len(found[0].parts))]
    if len(rounds) > 1 and export.settings.reader_revision >= 4:
        advice = "Their labels give classes by number, so export them again with one list of classes."
        found = [fullest_of([read_class_file(path) for path in rounds], advice).path]
    return DataYaml(found[0], bool(with_names), export) if found else None


class DataYaml:
    def __init__(self, path: Path, has_names: bool, export: Export) -> None:
        self.path, self.has_names, self._export = path, has_names, export
        content = parse_tree(read_text(path), path)
        self.content = content if isinstance(content, dict) else {}

    def class_file(self) -> ClassFile | None:
        return read_class_file(self.path) if self.has_names else None

    def with_its_splits(self, splits: Splits, is_yolo: bool) -> Splits:
        """`splits` are those of the folder names. Release 0.2.0 went past them only in YOLO, and only by lists."""
        photos = [sample.photo for split in splits.values() for sample in split if isinstance(sample.photo, Path)]
        index = _Endings(photos, self._export)
        earlier = _regrouped(splits, self._lenient_places(index)) if is_yolo and self.has_names else splits
        believed = _regrouped(splits, self._places(index, splits))
        is_same = _members(believed) == _members(earlier)
        if not is_same and self._export.corrects(f"let folder names go before the splits in {self.path.name}"):
            return believed
        return earlier

    def _entries(self) -> Iterator[tuple[str, str, list[Path]]]:
        """Each entry's split, its text, and the lists that have its name. Train comes first."""
        for word, split in SPLIT_WORDS.items():
            given = self.content.get(word) or []
            for entry in map(str, given if isinstance(given, list) else [given]):
                name = PureWindowsPath(entry).name
                yield split, entry, [path for path in self._export.ending_in(".txt") if path.name == name]

    def _lenient_places(self, index: "_Endings") -> dict[Path, str]:
        places: dict[Path, str] = {}
        for split, entry, lists in self._entries():
            unplaced = [photo for photo in index.at(entry) if not self._export.place(photo).split]
            for photo in index.listed_in(lists[0]) if lists else unplaced:
                places.setdefault(photo, split)
        return places

    def _places(self, index: "_Endings", splits: Splits) -> dict[Path, str]:
        places: dict[Path, str] = {}
        mentioned = set()
        for split, entry, lists in self._entries():
            members = index.listed_in(_Endings(lists, self._export).at(entry)[0]) if lists else index.at(entry)
            mentioned |= set(members)
            # `train: images` says nothing about `images/val`, nor does `../valid/images` about `test/images`.
            if not lists and not any(folder_meaning(part)[1] for part in index.ending_of(entry)):
                members = [photo for photo in members if not self._export.place(photo).split]
            if split != "test" and not (lists or index.at(entry)):
                self._export.warnings.append(f"{self.path} has {split}: {entry}, where there is no labelled photo.")
            if split == "val":
                trained = [photo for photo in members if places.get(photo) == "train"]
                self._export.warn_about(trained, f"photo(s) are train and val in {self.path}, and are taken as train")
            places = dict.fromkeys(members, split) | places
        for split in set(places.values()):
            passed_over = [sample.photo for sample in splits.get(split, ()) if sample.photo not in mentioned]
            places |= {photo: NO_SPLIT for photo in passed_over if isinstance(photo, Path)}
        return places


class _Endings:
    """The paths in `data.yaml` often are those of another machine, so they are matched by their endings."""

    def __init__(self, files: Sequence[Path], export: Export) -> None:
        self._files = collections.defaultdict(list)
        for file in files:
            parts = export.parts(file)
            for end in range(1, len(parts) + 1):
                for start in range(end):
                    self._files[parts[start:end]].append(file)

    def ending_of(self, given: str) -> tuple[str, ...]:
        parts = PureWindowsPath(given.strip()).parts
        return next((parts[start:] for start in range(len(parts)) if parts[start:] in self._files), ())

    def at(self, given: str) -> list[Path]:
        return self._files.get(self.ending_of(given), [])

    def listed_in(self, path: Path) -> list[Path]:
        return [file for line in read_text(path).splitlines() for file in self.at(line)]


def _regrouped(splits: Splits, places: Mapping[Any, str]) -> Splits:
    named = [(name, sample) for name, split in splits.items() for sample in split]
    regrouped = collections.defaultdict(list)
    first_folder: dict[tuple[str, str], str] = {}
    for name, sample in sorted(named, key=lambda pair: Path(str(pair[1].photo))):
        split = places.get(sample.photo, name)
        if first_folder.setdefault((split, sample.id), name) != name:  # joined folders may each count from 1
            sample = dataclasses.replace(sample, id=f"{name}/{sample.id}")
        regrouped[split].append(sample)
    return regrouped


def _members(splits: Splits) -> set[tuple[str, object]]:
    return {(name, sample.photo) for name, split in splits.items() for sample in split}
