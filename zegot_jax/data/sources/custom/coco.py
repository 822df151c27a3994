"""COCO JSON: polygons and run lengths, in one file or in one for each split."""

import collections
import functools
import re
from pathlib import Path, PureWindowsPath
from typing import Any

from zegot_jax.data.classes import VOID
from zegot_jax.data.masks import Labels
from zegot_jax.data.sources.custom.export import NO_SPLIT, SPLIT_WORDS, Export
from zegot_jax.data.sources.custom.shapes import MALFORMED, ShapeClasses, polygons_region, runs_region
from zegot_jax.data.sources.listing import Listing, Sample
from zegot_jax.errors import ZegotError
from zegot_jax.files import read_json

_FORM = "COCO JSON"
_OTHER_TASKS = ("captions_", "person_keypoints_", "panoptic_", "image_info_")


class _File:
    """One annotation file. Its ids mean nothing outside it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        content = read_json(path)
        try:
            categories = sorted(content["categories"], key=lambda category: _id(category["id"]))
            self.names = {_id(category["id"]): str(category["name"]).strip() for category in categories}
            self.parents = {category.get("supercategory") for category in categories}
            self.images = {
                _id(image["id"]): (str(image["file_name"]), int(image["height"]), int(image["width"]))
                for image in content["images"]
            }
            if len(self.names) < len(categories) or len(self.images) < len(content["images"]):
                raise ValueError("two categories or two images have the same id")
            self.shapes: dict[Any, list[tuple[str, Any, Any]]] = collections.defaultdict(list)
            for annotation in content["annotations"]:
                self._add(annotation)
        except MALFORMED as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ZegotError(f"{path} is not valid COCO JSON: {cause}. Export it again.") from error

    def _add(self, annotation: dict[str, Any]) -> None:
        image, category = _id(annotation["image_id"]), _id(annotation["category_id"])
        if image not in self.images or category not in self.names:
            lacking = f"image {image}" if image not in self.images else f"category {category}"
            raise ValueError(f"annotation {annotation.get('id')} is of {lacking}, which the file does not list")
        outline = annotation.get("segmentation")
        self.shapes[image].append((self.names[category], outline, None if outline else annotation["bbox"]))


def _id(given: Any) -> Any:
    """Converters write the same id as 7 in one place and "7" in another."""
    return int(given) if isinstance(given, str) and given.isdecimal() else given


def fits(export: Export) -> bool:
    return bool(_annotation_files(export))


def _annotation_files(export: Export) -> list[Path]:
    return [
        path
        for path, keys in export.json_keys.items()
        if keys and "shapes" not in keys and not path.name.startswith(_OTHER_TASKS)
    ]


def read(export: Export) -> Listing:
    paths = {path: _split_of(path, export) for path in _annotation_files(export)}
    if "train" in paths.values():  # the whole set often lies beside the splits made from it
        export.warn_about([path for path in paths if not paths[path]], "JSON file(s) name no split, and are left out")
        paths = {path: split for path, split in paths.items() if split}
    files = [_File(path) for path in paths]
    shapes = _shape_classes(files, export)

    photos = _PhotoFinder(export)
    splits = collections.defaultdict(list)
    for file in files:
        for image, (name, height, width) in file.images.items():
            if photo := photos.find(name, file.path, paths[file.path]):
                _, photo_split, id_ = export.place(photo)
                paint = functools.partial(_paint, name, height, width, file.shapes[image], shapes)
                splits[paths[file.path] or photo_split].append(Sample(id_, photo, file.path, paint))
    if not splits and export.problems:
        raise ZegotError(f"No photo that {files[0].path} lists is there. {export.problems[0]}")
    return Listing(splits, _FORM, orientation="auto", classes=shapes.classes)


def _split_of(path: Path, export: Export) -> str:
    words = [SPLIT_WORDS[word] for word in re.findall("[a-z]+", path.stem.lower()) if word in SPLIT_WORDS]
    return words[0] if len(words) == 1 else export.place(path).split or NO_SPLIT


def _shape_classes(files: list[_File], export: Export) -> ShapeClasses:
    drawn, boxes = set(), []
    for file in files:
        for image, shapes in file.shapes.items():
            drawn |= {name for name, outline, _ in shapes if outline}
            boxes += [f"in {file.images[image][0]}" for _, outline, _ in shapes if not outline]
    if not drawn:
        raise ZegotError(f"{files[0].path} has no polygons or run lengths. Export segmentations, and not boxes alone.")
    export.warn_about(boxes, "object(s) have a box but no outline, so what else lies in the box is void")
    # Roboflow lists the project itself as the parent of every category.
    names = [name for file in files for name in file.names.values() if name in drawn or name not in file.parents]
    return ShapeClasses(names, drawn, export, files[0].path, _FORM)


class _PhotoFinder:
    """A `file_name` may be relative to the JSON file, to any folder of photos, or to another machine's disk."""

    def __init__(self, export: Export) -> None:
        self._export = export
        self._by_ending = collections.defaultdict(list)
        for path in export.images:
            parts = export.parts(path)
            for start in range(len(parts)):
                self._by_ending[parts[start:]].append(path)

    def find(self, name: str, origin: Path, split: str) -> Path | None:
        parts = PureWindowsPath(name).parts  # it takes both kinds of slash
        endings = (parts[start:] for start in range(len(parts)))
        found = next((self._by_ending[ending] for ending in endings if ending in self._by_ending), [])
        place = self._export.place
        for prefer in (
            lambda path: path == origin.parent.joinpath(*parts),
            lambda path: place(path).split == split,
            lambda path: origin.parent.parent in path.parents,
            lambda path: place(path).role == "photo",
        ):
            if len(found) > 1:
                found = [path for path in found if prefer(path)] or found
        if len(found) == 1:
            return found[0]
        cause = f"could be {found[0]} or {found[1]}. Remove one" if found else f"is not in {self._export.root}. Add it"
        self._export.problems.append(f"{origin} lists the photo {name}, which {cause}.")
        return None


def _paint(name: str, height: int, width: int, shapes: list[Any], classes: ShapeClasses, path: Path) -> Labels:
    try:
        labels = classes.blank(height, width, name)
        for x, y, w, h in (box for _, outline, box in shapes if not outline):
            labels[polygons_region([[x, y, x + w, y, x + w, y + h, x, y + h]], height, width)] = VOID
        for category, outline, _ in shapes:
            if isinstance(outline, dict):
                labels[runs_region(outline, height, width)] = classes.label_of(category)
            elif outline:
                polygons = outline if isinstance(outline[0], list) else [outline]
                labels[polygons_region(polygons, height, width)] = classes.label_of(category)
    except MALFORMED as error:
        raise ZegotError(f"{path} has a damaged annotation for {name}: {error}. Export it again.") from error
    return labels
