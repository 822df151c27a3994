"""Formats that are known but not read, so that a refusal can say which export to choose."""

import re
from collections.abc import Iterable
from pathlib import Path

from zegot_jax.data.sources.custom.export import read_marks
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
