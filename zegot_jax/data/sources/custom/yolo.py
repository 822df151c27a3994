"""YOLO segmentation: `data.yaml`, and a text file of polygons for each photo."""

import collections
import functools
import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from zegot_jax.data.class_files import IGNORE, ClassFile, read_class_file
from zegot_jax.data.class_trees import parse_tree
from zegot_jax.data.lists import read_text
from zegot_jax.data.masks import Labels
from zegot_jax.data.photos import read_photo
from zegot_jax.data.sources.custom.export import SPLIT_WORDS, Export
from zegot_jax.data.sources.custom.shapes import ShapeClasses, polygons_region
from zegot_jax.data.sources.listing import Listing, Sample
from zegot_jax.errors import ZegotError

_FORM = "YOLO segmentation"
_OVERSHOOT = 0.5  # a polygon may leave the photo a little, but coordinates in pixels go far past this


def fits(export: Export) -> bool:
    return bool(_label_files(export))


def _label_files(export: Export) -> dict[Path, Path]:
    """The label file of each photo that has one: in `labels` where the photo is in `images`, or beside it."""
    texts = {export.place(path)[1:]: path for path in export.ending_in(".txt")}
    photos = {path: export.place(path) for path in export.images}
    paired = {path: texts[place[1:]] for path, place in photos.items() if place[1:] in texts and place.role != "mask"}
    in_labels = any(export.place(path).role == "mask" for path in paired.values())
    return paired if in_labels or (paired and _yaml_files(export)) else {}  # text beside a photo may be a caption


def _yaml_files(export: Export) -> list[Path]:
    found = [path for path in export.ending_in(".yaml", ".yml") if re.search(r"(?m)^names\s*:", read_text(path))]
    return sorted(found, key=lambda path: (len(path.parts), path.stem not in ("data", "dataset")))


def read(export: Export) -> Listing:
    yaml_files = _yaml_files(export)
    file = read_class_file(yaml_files[0]) if yaml_files else export.class_file()
    if file is None:
        raise ZegotError(f"{export.root} has YOLO labels but no data.yaml or classes.txt to name them. Add one.")
    description = parse_tree(read_text(file.path), file.path) if yaml_files else {}
    if "kpt_shape" in description:
        raise ZegotError(f"{file.path} describes keypoints, not outlines. Export the data for segmentation.")
    shapes = ShapeClasses(file.names, file.names, export, file.path, _FORM)
    labels = {entry.value: shapes.label_of(entry.name) for entry in file.classes}
    labels |= {entry.value: shapes.label_of(IGNORE) for entry in file.void}

    label_files = _label_files(export)
    places = {path: export.place(path) for path in export.images}
    labelled_folders = {path.parent for path in label_files}
    photos = [path for path in export.images if places[path].role == "photo" or path.parent in labelled_folders]
    listed = _listed_splits(description, photos, export)
    splits = collections.defaultdict(list)
    for photo in photos:
        paint = functools.partial(_paint, photo, export.settings.bands, labels, shapes, file)
        sample = Sample(places[photo].id, photo, label_files.get(photo, file.path), paint)
        splits[listed.get(photo, places[photo].split)].append(sample)
    if not any(sample.photo in label_files for sample in splits["test"]):
        export.warn_about(
            [sample.photo for sample in splits.pop("test")], "test photo(s) have no labels, and are left out"
        )
    empty = [sample.photo for split in splits.values() for sample in split if sample.photo not in label_files]
    export.warn_about(empty, "photo(s) have no label file, which in this format means that they show no object")
    _report_orphans(label_files, file, export)
    return Listing(splits, _FORM, meaning=sorted(labels.items()), orientation="upright", classes=shapes.classes)


def _report_orphans(label_files: dict[Path, Path], file: ClassFile, export: Export) -> None:
    used = {*label_files.values(), file.path}
    folders = {path.parent for path in label_files.values()}
    spare = [path for path in export.ending_in(".txt") if path.parent in folders and path not in used]
    export.warn_about(spare, "label file(s) have no photo, and are left out")


def _listed_splits(description: dict[str, Any], photos: list[Path], export: Export) -> dict[Path, str]:
    """The split of each photo that `data.yaml` places, by its folder or through a list.

    Its paths often are those of another machine, so they are matched by their endings.
    """
    by_ending = collections.defaultdict(list)
    for photo in photos:
        parts = export.parts(photo)
        for end in range(1, len(parts) + 1):
            for start in range(end):
                by_ending[parts[start:end]].append(photo)

    def photos_at(given: str) -> list[Path]:
        parts = PureWindowsPath(given.strip()).parts
        return next((by_ending[parts[start:]] for start in range(len(parts)) if parts[start:] in by_ending), [])

    splits: dict[Path, str] = {}
    for word, split in SPLIT_WORDS.items():
        given = description.get(word) or []
        for entry in map(str, given if isinstance(given, list) else [given]):
            lists = [path for path in export.ending_in(".txt") if path.name == PureWindowsPath(entry).name]
            if lists:
                members = [photo for line in read_text(lists[0]).splitlines() for photo in photos_at(line)]
            else:  # `../valid/images` must not claim `test/images` by its ending
                members = [photo for photo in photos_at(entry) if not export.place(photo).split]
            for photo in members:
                splits.setdefault(photo, split)  # `val` often repeats `train`, and must not be scored on it
    return splits


def _paint(
    photo: Path, bands: Sequence[int], labels: dict[Any, int], classes: ShapeClasses, file: ClassFile, path: Path
) -> Labels:
    width, height = read_photo(photo, bands).size
    painted = classes.blank(height, width, photo)
    for number, line in enumerate([] if path == file.path else read_text(path).splitlines(), start=1):
        if not line.strip():
            continue
        try:
            id_, points = _polygon(line)
            if id_ not in labels:
                raise ValueError(f"its class {id_:g} is not in {file.path.name}")
            painted[polygons_region([points * (width, height)], height, width)] = labels[id_]
        except ValueError as error:
            raise ZegotError(f"{path}, line {number}, is no outline: {error}. Export it for segmentation.") from error
    return painted


def _polygon(line: str) -> tuple[float, np.ndarray]:
    id_, *coordinates = map(float, line.split())
    if len(coordinates) == 4:
        raise ValueError("it is a box")
    if len(coordinates) < 6 or len(coordinates) % 2:
        raise ValueError(f"it has {len(coordinates)} coordinates")
    points = np.reshape(coordinates, (-1, 2))
    if not (np.abs(points - 0.5) <= 0.5 + _OVERSHOOT).all():
        raise ValueError("its coordinates are not between 0 and 1")
    return id_, points
