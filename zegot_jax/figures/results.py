"""Writes label maps and overlays, under names that overwrite no input, no other photo's result and no edit."""

import json
import logging
import os
import threading
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from zegot_jax.annotations.geotiff import Georeference, write_geotiff
from zegot_jax.figures.overlay import class_colours, draw_overlay
from zegot_jax.files import digest_of_text, is_free, shortened, writing
from zegot_jax.images.decoding import auxiliary_file
from zegot_jax.images.photos import RESULT_MARK, name_endings, source_mark

_ROOM = len("_overlay.png")  # and of ".tif.aux.xml"
_log = logging.getLogger(__name__)


class Place(NamedTuple):
    labels: Path
    overlay: Path
    mark: str
    georeference: Georeference | None = None

    @property
    def files(self) -> list[Path]:
        scene = self.labels.with_suffix(".tif")
        return [self.labels, self.overlay, *[scene, auxiliary_file(scene)] * bool(self.georeference)]


class ResultWriter:
    def __init__(self, folder: Path, opacity: float, keep: Iterable[Path] = ()) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._opacity = folder, opacity
        self._taken = {_key(path) for path in keep}
        self._lock = threading.Lock()

    def reserve(
        self,
        stem: Path,
        source: str,
        suffix: str = "",
        georeference: Georeference | None = None,
        former_sources: Collection[str] = (),
    ) -> Place:
        """`<stem>.png` if it is free or this source's unedited result; else `<stem>_jpg.png`, `<stem>_2.png`..."""
        marks = [digest_of_text(one) for one in (source, *former_sources)]
        kinds, stem = [".png", "_overlay.png", *[".tif"] * bool(georeference)], Path(stem)
        with self._lock:
            for ending in name_endings(suffix):
                name = shortened(stem.name + ending, _ROOM)
                paths = [self._folder / stem.parent / f"{name}{kind}" for kind in kinds]
                if all(_key(p) not in self._taken and _may_replace(p, marks) for p in paths):
                    break
            self._taken.update(map(_key, paths))
        if ending:
            _log.warning("The name %s is taken, or its file edited, so the result for %s is %s", stem, source, paths[0])
        elif name != stem.name:
            _log.warning("The name of %s is too long to add to, so its result is %s", source, paths[0])
        return Place(paths[0], paths[1], marks[0], georeference)

    def write(self, place: Place, photo: Image.Image, labels: Int[np.ndarray, "H W"], classes: Sequence[str]) -> None:
        """Unlabelled pixels get the largest value: 255, or 65535 in the 16-bit file that over 255 classes need."""
        info = PngInfo()
        info.add_text(RESULT_MARK, place.mark)
        info.add_itxt("classes", json.dumps(classes, ensure_ascii=False))
        palette = None
        if len(classes) <= 255:
            palette = np.pad(class_colours(len(classes)), ((0, 255 - len(classes)), (0, 0)))
        values = labels.astype(np.uint16 if palette is None else np.uint8)
        indices = Image.fromarray(values)
        if palette is not None:
            indices.putpalette(palette.tobytes())
        overlay = draw_overlay(photo, labels, classes, self._opacity)
        for path, image in ((place.labels, indices), (place.overlay, overlay)):
            with writing(path) as scratch:
                image.save(scratch, "PNG", pnginfo=info, compress_level=2)
        if place.georeference:
            description = json.dumps({RESULT_MARK: place.mark, "classes": classes})
            write_geotiff(place.labels.with_suffix(".tif"), values, palette, place.georeference, description)


def _may_replace(path: Path, marks: Collection[str]) -> bool:
    is_ours = not path.exists() or (source_mark(path) in marks and is_free(path))
    return is_ours and (path.suffix != ".tif" or is_free(auxiliary_file(path)))


def _key(path: Path) -> str:
    return os.path.realpath(path).casefold()  # some file systems ignore case
