"""Writes label maps with their photos as a data set that a labelling tool, and `prepare-data`, can open."""

import abc
import json
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pycocotools.mask
import yaml
from jaxtyping import Int

from zegot_jax.data.images.decoding import decode
from zegot_jax.data.images.photos import as_shown, name_endings
from zegot_jax.data.writing.outlines import polygons_of
from zegot_jax.errors import ZegotError
from zegot_jax.files import replacing

LabelMap = Int[np.ndarray, "H W"]
_PLAIN_FORMATS = {".jpg": "JPEG", ".jpeg": "JPEG", ".png": "PNG"}  # every tool opens these
_INTO_PIXEL = 0.25  # a reader finds the same pixel whether it rounds a coordinate or cuts it off


class AnnotationWriter(abc.ABC):
    """Overwrites nothing, since labels that are there may have been corrected by hand."""

    _INDEX: str  # the file that names the classes
    _PHOTOS: str  # the photos' folder
    _LABELS: str = ""  # a photo's own file of labels, if the format has one, with {} for its name

    def __init__(self, folder: Path, stems: Mapping[Path, Path]) -> None:
        """`stems` has each photo's name. Subfolders become part of it, as readers take some for splits or roles."""
        self._folder = folder
        self._classes: Sequence[str] = ()
        self._names: dict[Path, str] = {}
        taken = set()
        for photo, stem in stems.items():
            names = ("_".join(stem.parts) + ending for ending in name_endings(photo.suffix))
            name = next(name for name in names if name.casefold() not in taken and self._is_free(name, photo))
            taken.add(name.casefold())
            self._names[photo] = name
        label_files = [self._LABELS.format(name) for name in self._names.values() if self._LABELS]
        for file in (self._INDEX, *label_files):
            if (folder / file).exists():
                raise ZegotError(f"{folder / file} already exists, and may hold corrections. Choose a new --output.")
        folder.mkdir(parents=True, exist_ok=True)

    def write(self, photo: Path, bands: Sequence[int], labels: LabelMap, classes: Sequence[str]) -> None:
        self._classes = classes
        self._write_labels(self._copy_photo(photo, bands), labels)

    def close(self) -> None:
        """Completes the data set, with the photos written so far."""
        if self._classes:
            self._write_text(self._INDEX, self._index())

    @abc.abstractmethod
    def _write_labels(self, copy: Path, labels: LabelMap) -> None: ...

    @abc.abstractmethod
    def _index(self) -> str: ...

    def _is_free(self, name: str, photo: Path) -> bool:
        copies = (self._folder / self._PHOTOS / f"{name}{suffix}" for suffix in (photo.suffix, ".png"))
        return all(not copy.exists() or copy.samefile(photo) for copy in copies)

    def _copy_photo(self, photo: Path, bands: Sequence[int]) -> Path:
        """A photo that a tool might show otherwise than we read it becomes an upright PNG."""
        stored = decode(photo, photo)
        is_plain = (stored.format, stored.orientation, stored.bits) == (_PLAIN_FORMATS.get(photo.suffix.lower()), 1, 8)
        copy = self._folder / self._PHOTOS / f"{self._names[photo]}{photo.suffix if is_plain else '.png'}"
        if not copy.exists():  # or else it is the photo itself
            with replacing(copy) as scratch:
                if is_plain:
                    shutil.copyfile(photo, scratch)
                else:
                    as_shown(stored, photo, bands).save(scratch, "PNG", compress_level=2)
        return copy

    def _write_text(self, name: str, text: str) -> None:
        with replacing(self._folder / name) as scratch:
            scratch.write_text(text, encoding="utf-8")


class _Coco(AnnotationWriter):
    """Run lengths, one annotation for each class in a photo, as in COCO-Stuff."""

    _INDEX, _PHOTOS = "annotations.json", "images"

    def __init__(self, folder: Path, stems: Mapping[Path, Path]) -> None:
        super().__init__(folder, stems)
        self._written: dict[str, tuple[tuple[int, ...], list[dict[str, Any]]]] = {}

    def _write_labels(self, copy: Path, labels: LabelMap) -> None:
        by_column, annotations = labels.astype(np.int16, order="F"), []
        for label in np.unique(by_column).tolist():
            if label >= 0:
                runs = pycocotools.mask.encode((by_column == label).view(np.uint8))
                annotations.append(
                    {
                        "category_id": label + 1,  # several tools keep 0 for no class
                        "segmentation": {"size": runs["size"], "counts": runs["counts"].decode()},
                        "area": int(pycocotools.mask.area(runs)),
                        "bbox": pycocotools.mask.toBbox(runs).tolist(),
                        "iscrowd": 0,
                    }
                )
        self._written[copy.name] = labels.shape, annotations

    def _index(self) -> str:
        images: list[dict[str, Any]] = []
        annotations: list[dict[str, Any]] = []
        for image_id, (name, ((height, width), own)) in enumerate(sorted(self._written.items()), start=1):
            images.append({"id": image_id, "file_name": name, "width": width, "height": height})
            annotations += [
                {"id": id_, "image_id": image_id} | one for id_, one in enumerate(own, len(annotations) + 1)
            ]
        categories = [{"id": id_, "name": name, "supercategory": ""} for id_, name in enumerate(self._classes, start=1)]
        info = {"description": "Model-labelled by zegot_jax"}
        return json.dumps(
            {"info": info, "licenses": [], "images": images, "categories": categories, "annotations": annotations}
        )


class _Labelme(AnnotationWriter):
    _INDEX, _PHOTOS, _LABELS = "labels.txt", "", "{}.json"

    def _write_labels(self, copy: Path, labels: LabelMap) -> None:
        usual: dict[str, Any] = {
            "group_id": None,
            "description": "",
            "shape_type": "polygon",
            "flags": {},
            "mask": None,
        }
        shapes = [
            {"label": self._classes[label], "points": corners.astype(float).tolist()} | usual
            for label, corners in polygons_of(labels)
        ]
        photo = {"imagePath": copy.name, "imageData": None, "imageHeight": len(labels), "imageWidth": labels.shape[1]}
        content = {"version": "5.5.0", "flags": {}, "shapes": shapes} | photo
        self._write_text(self._LABELS.format(copy.stem), json.dumps(content))

    def _index(self) -> str:
        return "".join(f"{name}\n" for name in self._classes)


class _Yolo(AnnotationWriter):
    _INDEX, _PHOTOS, _LABELS = "data.yaml", "images", "labels/{}.txt"

    def _write_labels(self, copy: Path, labels: LabelMap) -> None:
        lines = []
        for label, corners in polygons_of(labels):
            shares = (corners + _INTO_PIXEL) / labels.shape[::-1]
            lines.append(f"{label} {' '.join(f'{share:.6f}' for share in shares.ravel().tolist())}\n")
        self._write_text(self._LABELS.format(copy.stem), "".join(lines))

    def _index(self) -> str:
        description = {"train": self._PHOTOS, "val": self._PHOTOS, "names": dict(enumerate(self._classes))}
        return yaml.safe_dump(description, allow_unicode=True, sort_keys=False)


WRITERS: dict[str, type[AnnotationWriter]] = {"coco": _Coco, "labelme": _Labelme, "yolo": _Yolo}
