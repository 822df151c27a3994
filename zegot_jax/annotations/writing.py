"""Writes label maps with their photos as a data set that a labelling tool, and `prepare-data`, can open."""

import abc
import collections
import functools
import json
import logging
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pycocotools.mask
import yaml
from jaxtyping import Int
from PIL import Image, ImageDraw

from zegot_jax.annotations import reading
from zegot_jax.annotations.coco import OUR_DESCRIPTION
from zegot_jax.annotations.export import REVISIONS, mark_of, write_marks
from zegot_jax.annotations.polygons import Points, Polygon, corner_count, editable_polygons, parts_of, polygons_of
from zegot_jax.annotations.shapes import Region, coco_region, yolo_region
from zegot_jax.annotations.splits import chosen_for_val
from zegot_jax.classes import VOID, background_named
from zegot_jax.datasets.listing import Size
from zegot_jax.datasets.settings import DataSettings
from zegot_jax.errors import ZegotError
from zegot_jax.files import digest_of, digest_of_text, is_ours, remove_scratch_files, replacing, shortened, writing
from zegot_jax.images.decoding import decode
from zegot_jax.images.near_copies import Signature, first_copies
from zegot_jax.images.photos import (
    PHOTO_SUFFIXES,
    Rendering,
    as_png,
    as_shown,
    list_files,
    name_endings,
    notes_of,
    read_photo,
)
from zegot_jax.threads import ordered_map

LabelMap = Int[np.ndarray, "H W"]
_PLAIN_FORMATS = {".jpg": "JPEG", ".jpeg": "JPEG", ".png": "PNG"}  # every tool opens these
_INTO_PIXEL = 0.25  # a reader finds the same pixel whether it rounds a coordinate or cuts it off
_SPLITS = ("train", "val")
_JOB = ".zegot_job"  # a digest of what the last call in this folder was asked to do
_ROOM = len(".jpeg")
_log = logging.getLogger(__name__)


def without_own_copies(folder: Path, stems: Mapping[Path, Path]) -> dict[Path, Path]:
    """If `folder` is among the inputs, a second call would take the first one's copies of the photos for new photos."""
    home = folder.resolve()
    copies = {photo for photo in stems if home in photo.resolve().parents and is_ours(photo.resolve(), home)}
    originals = {_name_of(stem) for photo, stem in stems.items() if photo not in copies}
    repeats = {copy for copy in copies if originals & {copy.stem, copy.stem.rpartition("_")[0]}}
    return {photo: stem for photo, stem in stems.items() if photo not in repeats}


def _name_of(stem: Path, ending: str = "") -> str:
    """Subfolders become part of the name, as readers take some for splits or roles."""
    return shortened("_".join(stem.parts) + ending, _ROOM)


def _refuse_labelled(folder: Path, photos: Iterable[Path], may_replace: Callable[[Path], bool]) -> None:
    """In any format, and under any name. Training would read our guesses beside those labels."""
    digest, by_size = functools.cache(digest_of), collections.defaultdict(list)
    for photo in photos:
        by_size[photo.stat().st_size].append(photo)
    there = {path.resolve() for path in list_files(folder, PHOTO_SUFFIXES) if path.is_file()}
    if not (sizes := {path.stat().st_size for path in there} & by_size.keys()):
        return
    try:
        listing = reading.find(DataSettings("custom", str(folder), shape_order="auto", reader_revision=max(REVISIONS)))
    except ZegotError:  # no labels, or none that training would take
        return
    by_content = {digest(photo.resolve()): photo for size in sizes for photo in by_size[size]}
    may_replace = functools.cache(may_replace)
    for sample in (sample for split in listing.splits.values() for sample in split if not sample.is_empty):
        if not isinstance(sample.photo, Path) or (copy := sample.photo.resolve()) not in there:
            continue
        if copy.stat().st_size in sizes and digest(copy) in by_content and not may_replace(sample.mask):
            raise ZegotError(
                f"{sample.mask} already labels {by_content[digest(copy)]}, and may hold corrections. Leave out the "
                "photos that have labels, or choose an --output outside your data set."
            )


def _signature(photo: Path) -> Signature:
    try:
        return Signature.of(read_photo(photo))
    except ZegotError:  # it is reported in its turn, and a blank photo is like no other
        return Signature.of(Image.new("RGB", (1, 1)))


class AnnotationWriter(abc.ABC):
    """Overwrites nothing but the unedited files of the same job, since labels may have been corrected by hand."""

    _INDEX: str  # the file that names the classes
    _PHOTOS: str  # the photos' folder
    _LABELS: str = ""  # a photo's own file of labels, if the format has one, with {} for its name
    _BETWEEN_PIXELS = False  # where the format's outlines run

    def __init__(
        self,
        folder: Path,
        stems: Mapping[Path, Path],
        simplify: float | None = None,
        draws_background: bool = False,
        request: str = "",
    ) -> None:
        """`stems` has each photo's name. A job is the same if its photos, its format and its `request` are.

        Polygons stray by up to `simplify` pixels, or for None as far as a photo needs to be editable. The background
        is what has no shape, unless it must be told from pixels that are unlabelled.
        """
        self._folder, self._simplify, self._draws_background = folder, simplify, draws_background
        self._marks: set[str] = set()
        self._classes: Sequence[str] = ()
        self._names: dict[Path, str] = {}
        photos = [(os.path.realpath(photo), str(stem), photo.stat().st_mtime_ns) for photo, stem in stems.items()]
        job = digest_of_text(json.dumps([self._INDEX, request, photos]))
        self._is_repeat = (folder / _JOB).exists() and (folder / _JOB).read_text("latin-1") == job
        _refuse_labelled(folder, stems, self._may_replace)
        self._refuse_existing(name for stem in stems.values() for name in self._places(_name_of(stem)))
        taken = set()
        for photo, stem in stems.items():
            names = (_name_of(stem, ending) for ending in name_endings(photo.suffix))
            name = next(name for name in names if name.casefold() not in taken and self._is_free(name, photo))
            taken.add(name.casefold())
            self._names[photo] = name
        self._sort_into_folders()
        self._refuse_existing(self._names.values())
        files = [
            file
            for photo, name in self._names.items()
            for file in (self._labels_file(name), *self._copies(name, photo))
        ]
        remove_scratch_files([folder / _JOB, folder / self._INDEX, *files])
        with replacing(folder / _JOB) as scratch:
            scratch.write_text(job)

    def write(self, photo: Path, rendering: Rendering, labels: LabelMap, classes: Sequence[str]) -> tuple[Path, Path]:
        """Gives the photo's place in the data set, and the file that holds its labels once the writer is closed."""
        self._classes, copy = classes, self._copy_photo(photo, rendering)
        self._write_labels(self._names[photo], copy, labels)
        return copy, self._labels_file(self._names[photo])

    def close(self) -> None:
        """Completes the data set, with the photos written so far."""
        if self._classes:
            write_marks(self._folder, self._marks)
            self._write_text(self._folder / self._INDEX, self._index())

    @abc.abstractmethod
    def _write_labels(self, name: str, copy: Path, labels: LabelMap) -> None: ...

    @abc.abstractmethod
    def _index(self) -> str: ...

    @abc.abstractmethod
    def _region(self, corners: Points, size: Size) -> Region:
        """The pixels that the format's tools paint for a polygon."""

    def _sort_into_folders(self) -> None:  # noqa: B027
        """A format may put a subfolder before each name."""

    def _places(self, name: str) -> list[str]:
        """With each subfolder in which this name may be."""
        return [name]

    def _labels_file(self, name: str) -> Path:
        return self._folder / (self._LABELS.format(name) or self._INDEX)

    def _copies(self, name: str, photo: Path) -> list[Path]:
        """Where a photo goes as it is, and where it goes if it is converted."""
        return [self._folder / self._PHOTOS / f"{name}{suffix}" for suffix in (photo.suffix, ".png")]

    def _may_replace(self, path: Path) -> bool:
        return not path.exists() or (self._is_repeat and is_ours(path, self._folder))

    def _require_replaceable(self, path: Path) -> None:
        if not self._may_replace(path):
            raise ZegotError(f"{path} already exists, and may hold corrections. Choose a new --output.")

    def _refuse_existing(self, names: Iterable[str]) -> None:
        for path in dict.fromkeys([self._folder / self._INDEX, *map(self._labels_file, names)]):
            self._require_replaceable(path)

    def _polygons(self, copy: Path, labels: LabelMap) -> list[Polygon]:
        background = background_named(self._classes)
        left_out = None if self._draws_background else background
        parts = parts_of(labels, left_out, self._BETWEEN_PIXELS)
        parts.sort(key=lambda part: part.label != background)
        if self._simplify is None:
            polygons, tolerance = editable_polygons(parts)
        else:
            polygons, tolerance = polygons_of(parts, self._simplify), self._simplify
        self._marks.update(mark_of(corners) for _, corners in polygons)
        if tolerance:
            exact = labels if left_out is None else np.where(labels == left_out, VOID, labels)
            changed = np.count_nonzero(self._painted(polygons, labels.shape) != exact)
            notice = (
                f"The outlines of {copy.name} stray by up to {tolerance:g} pixel(s), which leaves "
                f"{corner_count(polygons):,} corners and changes {changed:,} pixels ({changed / labels.size:.1%})."
            )
            if self._simplify is None:
                _log.warning("%s The exact ones are too many for a labelling tool; --simplify 0 writes them.", notice)
            else:
                _log.info(notice)
        return polygons

    def _painted(self, polygons: Sequence[Polygon], size: tuple[int, ...]) -> LabelMap:
        labels = np.full(size, VOID, np.int16)
        for label, corners in polygons:
            (left, top), (right, bottom) = corners.min(0), corners.max(0)
            if (window := labels[top : bottom + 1, left : right + 1]).size:
                window[self._region(corners - (left, top), (len(window), window.shape[1]))] = label
        return labels

    def _is_free(self, name: str, photo: Path) -> bool:
        copies = (copy for place in self._places(name) for copy in self._copies(place, photo))
        return all(self._may_replace(copy) or copy.samefile(photo) for copy in copies)

    def _copy_photo(self, photo: Path, rendering: Rendering) -> Path:
        """A photo that a tool might show otherwise than we read it becomes an upright PNG."""
        stored = decode(photo, photo, rendering.reads_scenes)
        is_plain = (stored.format, stored.orientation, stored.bits) == (_PLAIN_FORMATS.get(photo.suffix.lower()), 1, 8)
        if is_plain and stored.is_scene:  # the copy will have no sidecar to say what is missing
            is_plain = notes_of(as_shown(stored, photo, rendering)).missing is None
        copy = self._copies(self._names[photo], photo)[not is_plain]
        if self._may_replace(copy):  # or else it is the photo itself
            with writing(copy, self._folder) as scratch:
                if is_plain:
                    shutil.copyfile(photo, scratch)
                else:
                    scratch.write_bytes(as_png(as_shown(stored, photo, rendering)))
        return copy

    def _write_text(self, path: Path, text: str) -> None:
        self._require_replaceable(path)  # someone may have begun to label in the meantime
        with writing(path, self._folder) as scratch:
            scratch.write_text(text, encoding="utf-8")


class _Coco(AnnotationWriter):
    """Run lengths, one annotation for each class in a photo, as in COCO-Stuff."""

    _INDEX, _PHOTOS = "annotations.json", "images"

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._written: dict[str, tuple[tuple[int, ...], list[dict[str, Any]]]] = {}

    def _write_labels(self, name: str, copy: Path, labels: LabelMap) -> None:
        annotations: list[dict[str, Any]] = [
            {
                "category_id": label + 1,  # several tools keep 0 for no class
                "segmentation": outline,
                "area": int(pycocotools.mask.area(runs)),
                "bbox": pycocotools.mask.toBbox(runs).tolist(),
                "iscrowd": 0,
            }
            for label, outline, runs in self._objects(copy, labels)
        ]
        for annotation in annotations:  # a tool may make a shape of the box too
            self._marks.add(mark_of(np.reshape(annotation["bbox"], (2, 2)).cumsum(0)))
        self._written[copy.name] = labels.shape, annotations

    def _objects(self, copy: Path, labels: LabelMap) -> Iterator[tuple[int, Any, Any]]:
        """Each one's class, its outline as it is written, and its run lengths."""
        by_column = labels.astype(np.int16, order="F")
        for label in np.unique(by_column).tolist():
            if label >= 0:
                runs = pycocotools.mask.encode((by_column == label).view(np.uint8))
                outline = {"size": runs["size"], "counts": runs["counts"].decode()}
                self._marks.add(mark_of(outline))
                yield label, outline, runs

    def _region(self, corners: Points, size: Size) -> Region:
        return coco_region([corners], size)

    def _index(self) -> str:
        images: list[dict[str, Any]] = []
        annotations: list[dict[str, Any]] = []
        for image_id, (name, ((height, width), own)) in enumerate(sorted(self._written.items()), start=1):
            images.append({"id": image_id, "file_name": name, "width": width, "height": height})
            annotations += [
                {"id": id_, "image_id": image_id} | one for id_, one in enumerate(own, len(annotations) + 1)
            ]
        categories = [{"id": id_, "name": name, "supercategory": ""} for id_, name in enumerate(self._classes, start=1)]
        info = {"description": OUR_DESCRIPTION}
        return json.dumps(
            {"info": info, "licenses": [], "images": images, "categories": categories, "annotations": annotations}
        )


class _CocoPolygons(_Coco):
    """An annotation for each connected part, in the folders where CVAT looks for them."""

    _INDEX, _PHOTOS, _BETWEEN_PIXELS = "annotations/instances_default.json", "images/default", True

    def _objects(self, copy: Path, labels: LabelMap) -> Iterator[tuple[int, Any, Any]]:
        for label, corners in self._polygons(copy, labels):
            outline = [corners.ravel().tolist()]
            yield label, outline, pycocotools.mask.frPyObjects(outline, *labels.shape)[0]


class _Labelme(AnnotationWriter):
    _INDEX, _PHOTOS, _LABELS = "labels.txt", "", "{}.json"

    def _write_labels(self, name: str, copy: Path, labels: LabelMap) -> None:
        usual: dict[str, Any] = {
            "group_id": None,
            "description": "",
            "shape_type": "polygon",
            "flags": {},
            "mask": None,
        }
        shapes = [
            {"label": self._classes[label], "points": corners.astype(float).tolist()} | usual
            for label, corners in self._polygons(copy, labels)
        ]
        photo = {"imagePath": copy.name, "imageData": None, "imageHeight": len(labels), "imageWidth": labels.shape[1]}
        content = {"version": "5.5.0", "flags": {}, "shapes": shapes} | photo
        self._write_text(self._labels_file(name), json.dumps(content))

    def _region(self, corners: Points, size: Size) -> Region:
        canvas = Image.new("1", size[::-1])
        ImageDraw.Draw(canvas).polygon(corners.ravel().tolist(), fill=1, outline=1)
        return np.asarray(canvas)

    def _index(self) -> str:
        return "".join(f"{name}\n" for name in self._classes)


class _Yolo(AnnotationWriter):
    _INDEX, _PHOTOS, _LABELS = "data.yaml", "images", "labels/{}.txt"

    def _sort_into_folders(self) -> None:
        """Ultralytics needs two splits, and CVAT would import a folder twice that both name."""
        for folder in (self._folder / "labels", self._folder / self._PHOTOS / "val"):  # of the user's own data set
            for path in list_files(folder, (".txt", *PHOTO_SUFFIXES)):
                if path not in self._names:
                    self._require_replaceable(path)
        names = list(self._names.values())
        firsts = first_copies(list(ordered_map(_signature, self._names, threads=2))) if names else []
        if len(set(firsts)) > 1:  # near copies go together, unless there is nothing else
            names = [names[first] for first in firsts]
        in_val = chosen_for_val(names, DataSettings.val_share)
        for (photo, name), is_val in zip(self._names.items(), in_val, strict=True):
            self._names[photo] = f"{'val' if is_val else 'train'}/{name}"

    def _places(self, name: str) -> list[str]:
        return [name, *(f"{split}/{name}" for split in _SPLITS)]

    def _write_labels(self, name: str, copy: Path, labels: LabelMap) -> None:
        lines = []
        for label, corners in self._polygons(copy, labels):
            shares = (corners + _INTO_PIXEL) / labels.shape[::-1]
            lines.append(f"{label} {' '.join(f'{share:.6f}' for share in shares.ravel().tolist())}\n")
        self._write_text(self._labels_file(name), "".join(lines))

    def _region(self, corners: Points, size: Size) -> Region:
        return yolo_region((corners + _INTO_PIXEL) / size[::-1], size)

    def _index(self) -> str:
        folders = {split: f"{self._PHOTOS}/{split}" for split in _SPLITS}
        written = {split: folder for split, folder in folders.items() if (self._folder / folder).is_dir()}
        return yaml.safe_dump(written | {"names": dict(enumerate(self._classes))}, allow_unicode=True, sort_keys=False)


WRITERS: dict[str, type[AnnotationWriter]] = {
    "coco": _Coco,
    "coco_polygons": _CocoPolygons,
    "labelme": _Labelme,
    "yolo": _Yolo,
}
