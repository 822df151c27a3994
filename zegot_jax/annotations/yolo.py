"""YOLO segmentation: `data.yaml`, and a text file of polygons for each photo."""

import collections
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from zegot_jax.annotations.data_yaml import DataYaml, find_data_yaml
from zegot_jax.annotations.export import Export, read_marks
from zegot_jax.annotations.shapes import (
    MALFORMED,
    Points,
    Region,
    Shape,
    ShapePainter,
    cause_of,
    coco_region,
    yolo_region,
)
from zegot_jax.class_files import IGNORE, ClassFile, Entry
from zegot_jax.classes import readable
from zegot_jax.datasets.listing import Frame, Listing, Note, Orientation, Painted, Painter, Sample, Size
from zegot_jax.errors import ZegotError
from zegot_jax.files import read_json
from zegot_jax.text_files import read_list, read_text

_FORM = "YOLO segmentation"
_OVERSHOOT = 0.5  # a polygon may leave the photo a little, but coordinates in pixels go far past this
_BOX_NUMBERS = 4
_BLANK_BYTES = 64  # a longer file is not opened to see whether it is blank
_CONFIDENCE = Note("line(s) end in one more number, which is taken for a model's confidence and left out")
_ROTATED = Note(
    "photo(s) have an EXIF rotation, and their shapes are taken as drawn upright, as Ultralytics takes them",
    "If the labels lie on their objects in the sheet, --config.data.mask_orientation=upright confirms it. If not, "
    "pass --config.data.mask_orientation=stored.",
)


def class_file(description: DataYaml | None, export: Export) -> ClassFile | None:
    """Label Studio's YOLO export lists `classes.txt` in its config's order, and keeps the true ids in `notes.json`.

    None unless the ids differ from the order.
    """
    notes = (path for path in export.json_keys if path.name == "notes.json" and "Label Studio" in read_marks(path))
    if (path := next(notes, None)) is None:
        return None
    try:
        listed = [(int(category["id"]), category["name"].strip()) for category in read_json(path)["categories"]]
    except MALFORMED as error:
        if not export.corrects(f"passed over the damaged {path}", since=5):
            return None
        raise ZegotError(f"{path} is damaged: {cause_of(error)}. Export the labels again.") from error
    is_in_order = [id_ for id_, _ in listed] == list(range(len(listed)))
    if is_in_order or not export.corrects(f"numbered the classes by their order, and not as {path} does", since=5):
        return None
    pairs = sorted(set(listed))  # a name is listed once for each kind of shape
    if len(dict(pairs)) < len(pairs):
        raise ZegotError(f"{path} gives one id to two classes. Give each its own `category`, and export again.")
    rival, plain = description.class_file() if description else None, path.with_name("classes.txt")
    names = rival.names if rival else read_list(plain) if plain.exists() else []
    if names and set(map(readable, names)) != {readable(name) for _, name in pairs}:
        raise ZegotError(
            f"{rival.path if rival else plain} has other names than {path}, which has the ids that the labels use. "
            "Give both the same names. data.rename also changes them."
        )
    return ClassFile(path, [Entry(name, f"id {id_}", id_) for id_, name in pairs], [], has_ids=True)


def fits(export: Export) -> bool:
    return bool(_label_files(export))


def _label_files(export: Export) -> dict[Path, Path]:
    """The label file of each photo that has one: in `labels` where the photo is in `images`, or beside it."""
    texts = {export.place(path)[1:]: path for path in export.ending_in(".txt")}
    photos = {path: export.place(path) for path in export.images}
    paired = {path: texts[place[1:]] for path, place in photos.items() if place[1:] in texts and place.role != "mask"}
    if not paired:  # CVAT's `labels/train/images/a.txt`, where the inner folder is part of the photo's name
        mirrored = {
            path: export.root.joinpath("labels", *export.parts(path)[1:]).with_suffix(".txt") for path in photos
        }
        return {path: text for path, text in mirrored.items() if export.parts(path)[0] == "images" and text.is_file()}
    in_labels = any(export.place(path).role == "mask" for path in paired.values())
    if in_labels:
        return paired
    description = find_data_yaml(export)
    return paired if description and description.has_names else {}  # text beside a photo may be a caption


def read(export: Export) -> Listing:
    description = find_data_yaml(export)
    file = class_file(description, export) or (description and description.class_file()) or export.class_file()
    if file is None:
        raise ZegotError(f"{export.root} has YOLO labels but no data.yaml or classes.txt to name them. Add one.")
    if description and "kpt_shape" in description.content:
        raise ZegotError(f"{description.path} describes keypoints, not outlines. Export the data for segmentation.")
    reader = _Reader(file, export)

    label_files = _label_files(export)
    _refuse_boxes_alone(list(label_files.values()))
    labelled_folders = {path.parent for path in label_files}
    by_folder = collections.defaultdict(list)
    for photo in export.images:
        role, split, id_ = export.place(photo)
        if role == "photo" or photo.parent in labelled_folders:
            is_empty = photo not in label_files or _is_blank(label_files[photo])
            by_folder[split].append(Sample(id_, photo, label_files.get(photo, file.path), reader, is_empty=is_empty))
    splits = dict(description.with_its_splits(by_folder, is_yolo=True) if description else by_folder)
    if not any(sample.photo in label_files for sample in splits.get("test", ())):
        left_out = [sample.photo for sample in splits.pop("test", ())]
        export.warn_about(left_out, "test photo(s) have no labels, and are left out")
    _report_orphans(label_files, file, export)
    return Listing(
        splits,
        _FORM,
        meaning=sorted((id_, reader.painter.label_of(name)) for id_, name in reader.names.items()),
        orientation=Orientation("upright"),
        check_all=reader.painter.check_all,
        classes=reader.painter.classes,
    )


def _is_blank(path: Path) -> bool:
    return not read_marks(path, _BLANK_BYTES).strip() and path.stat().st_size <= _BLANK_BYTES


def _refuse_boxes_alone(paths: list[Path]) -> None:
    boxed = None
    for path in paths:
        for line in filter(str.strip, read_marks(path).splitlines()):
            if len(line.split()) - 1 not in (_BOX_NUMBERS, _BOX_NUMBERS + 1):
                return
            boxed = boxed or path
    if boxed:
        raise ZegotError(f"{boxed} and every other label file hold boxes alone. Export the data for segmentation.")


def _report_orphans(label_files: dict[Path, Path], file: ClassFile, export: Export) -> None:
    used = {*label_files.values(), file.path}
    folders = {path.parent for path in label_files.values()}
    spare = [path for path in export.ending_in(".txt") if path.parent in folders and path not in used]
    export.warn_about(spare, "label file(s) have no photo, and are left out")


class _Reader:
    def __init__(self, file: ClassFile, export: Export) -> None:
        self._file, self._is_told_orientation = file, export.settings.mask_orientation != "auto"
        self.names = {entry.value or 0: entry.name for entry in file.classes}
        self.names |= {entry.value or 0: IGNORE for entry in file.void}
        self.painter = ShapePainter(file.names, file.names, export, file.path, _FORM, usual_order="area")
        is_own_rule = export.corrects("painted YOLO outlines by COCO's rule, so that thin shapes lose pixels")
        self._fill: Callable[[Points, Size], Region] = yolo_region if is_own_rule else _by_cocos_rule

    def __call__(self, path: Path) -> Painter:
        lines = [] if path == self._file.path else list(self._lines(path))

        def paint(frame: Frame) -> Painted:
            size = self.painter.size_in(frame)
            shapes = [self._shape(name, numbers, size) for name, numbers in lines]
            labels, notes, _ = self.painter.paint(shapes, size, frame, path)
            confidences = [_CONFIDENCE for _, numbers in lines if _has_confidence(numbers)]
            is_in_doubt = bool(lines) and frame.is_rotated and not self._is_told_orientation
            return Painted(labels, [*notes, *confidences, *[_ROTATED] * is_in_doubt])

        return paint

    def _lines(self, path: Path) -> Iterator[tuple[str, list[float]]]:
        for number, line in enumerate(read_text(path).splitlines(), start=1):
            if not line.strip():
                continue
            try:
                id_, *numbers = map(float, line.split())
            except ValueError as error:
                raise ZegotError(f"{path}, line {number}, is not all numbers: {error}. Export it again.") from error
            if not id_.is_integer() or int(id_) not in self.names:
                raise ZegotError(f"{path}, line {number}: its class {id_:g} is not in {self._file.path.name}. Add it.")
            yield self.names[int(id_)], numbers

    def _shape(self, name: str, numbers: list[float], size: Size) -> Shape:
        points = np.reshape(numbers[: len(numbers) // 2 * 2], (-1, 2))
        is_whole = len(numbers) % 2 == 0 or _has_confidence(numbers)
        is_inside = (np.abs(points - 0.5) <= 0.5 + _OVERSHOOT).all()
        if points.size == _BOX_NUMBERS and is_whole and is_inside:
            centre, extent = points
            return Shape(name, None, np.array([centre - extent / 2, centre + extent / 2]) * size[::-1])

        def outline() -> Region:
            if not is_inside:
                raise ValueError("its coordinates are not between 0 and 1")
            if len(points) < 3 or not is_whole:
                raise ValueError(f"it has {len(numbers)} coordinates")
            return self._fill(points, size)

        in_pixels = points * size[::-1] if is_inside else None
        return Shape(name, outline, in_pixels, in_pixels)


def _has_confidence(numbers: list[float]) -> bool:
    return len(numbers) > _BOX_NUMBERS and len(numbers) % 2 == 1 and 0 <= numbers[-1] <= 1


def _by_cocos_rule(shares: Points, size: Size) -> Region:
    return coco_region([shares * size[::-1]], size)
