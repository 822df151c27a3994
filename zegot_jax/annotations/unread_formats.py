"""Formats that are known but not read, so that a refusal can say which export to choose."""

import collections
import itertools
import re
from collections.abc import Iterable
from pathlib import Path

from zegot_jax.annotations.export import MASK_ENDING, Export, read_marks
from zegot_jax.class_files import ClassFile
from zegot_jax.errors import ZegotError

SUFFIXES = (".json", ".xml", ".csv")
# A mark that only this format has, its name, and the way out.
_FORMATS = (
    (r'"segments_info"\s*:', "COCO panoptic", "Export COCO instances, or masks with a value for each class"),
    (r"<annotations>\s*<version>", "CVAT XML", "In CVAT, export as COCO 1.0 or Segmentation mask 1.1"),
    (r'shape_attributes"?\s*[:,]', "VIA (VGG Image Annotator)", "In VIA, choose Export Annotations (COCO format)"),
    (r'"classTitle"\s*:', "Supervisely", "In Supervisely, export to COCO or to YOLO segmentation"),
    (r'"from_name"\s*:', "Label Studio's own JSON", "In Label Studio, export as COCO"),
    (r"<bndbox>", "PASCAL VOC XML, with boxes", "Export outlines as COCO JSON, or masks"),
)


def refuse_unread(paths: Iterable[Path]) -> None:
    for path in paths:
        text = read_marks(path)
        for mark, name, advice in _FORMATS:
            if re.search(mark, text):
                raise ZegotError(f"{path} is {name}, a format that is not read. {advice}.")


def refuse_namesakes(export: Export) -> None:
    by_name = collections.defaultdict(list)
    for path in export.images:
        by_name[path.with_suffix("")].append(path)
    if pairs := [paths for paths in by_name.values() if len(paths) > 1]:
        raise ZegotError(
            f"{len(pairs):,} picture(s) have another of the same name beside them, such as {pairs[0][0]} and "
            f"{pairs[0][1].name}, and nothing says that one is a mask. If so, move the photos into a folder `images`, "
            "and the masks into `masks` beside it."
        )


def refuse_mask_per_class(photos: Iterable[Path], masks: Iterable[Path], file: ClassFile, export: Export) -> None:
    """As in `masks/a-cat.png`, `masks/cat/a.png` and `masks/a/cat.png`."""

    def words(text: str) -> str:
        return " ".join(re.findall(r"[^\W_]+", text.lower()))

    ids, names = {words(export.place(path).id) for path in photos}, set(map(words, file.names))
    by_photo: dict[str, dict[str, Path]] = collections.defaultdict(dict)
    for path in masks:
        if (id_ := words(MASK_ENDING.sub("", export.place(path).id))) not in ids:
            for gap in re.finditer(" ", id_):
                for photo, name in itertools.permutations((id_[: gap.start()], id_[gap.end() :])):
                    if photo in ids and name in names:
                        by_photo[photo][name] = path
    if len({name for own in by_photo.values() for name in own}) > 1:
        examples = " and ".join(map(str, list(max(by_photo.values(), key=len).values())[:2]))
        values = ", ".join(f"{entry.value} for {entry.name!r}" for entry in file.classes[:3])
        raise ZegotError(
            f"{export.root} has a mask for each class of a photo, such as {examples}, a layout that is not read. Put "
            f"in their place one PNG with the photo's name, in which each pixel holds its class's value: {values}"
            f"{', and so on' * (len(file.classes) > 3)}."
        )
