"""The photos in a folder, apart from the pictures that we wrote there."""

import json
from pathlib import Path

import tifffile
from PIL.PngImagePlugin import PngImageFile

from zegot_jax.data.images.photos import PHOTO_SUFFIXES, list_files

RESULT_MARK = "zegot_source"


def source_mark(path: Path) -> str | None:
    """Stands for what a result of ours was made from. None for any other file."""
    try:
        if path.suffix == ".tif":
            with tifffile.TiffFile(path) as tiff:
                return json.loads(tiff.pages.first.description)[RESULT_MARK]
        if path.suffix == ".png":
            with PngImageFile(path) as image:
                return image.info.get(RESULT_MARK)
    except Exception:  # each decoder has errors of its own, which are reported when the photo is read
        pass
    return None


def list_photos(folder: Path) -> list[Path]:
    return [path for path in list_files(folder, PHOTO_SUFFIXES) if not source_mark(path)]
