"""Writes label maps and overlays, under names that overwrite no input and no other photo's result."""

import hashlib
import itertools
import json
import logging
import os
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from PIL import Image
from PIL.PngImagePlugin import PngImageFile, PngInfo

from zegot_jax.figures.overlay import class_colours, draw_overlay
from zegot_jax.files import replacing

_MARK = "zegot_source"
_log = logging.getLogger(__name__)


class Place(NamedTuple):
    labels: Path
    overlay: Path
    mark: str


def source_mark(path: Path) -> str | None:
    """Stands for the photo that a result of ours was made from. None for any other file."""
    try:
        with PngImageFile(path) as image:
            return image.info.get(_MARK)
    except (OSError, ValueError, SyntaxError):
        return None


class ResultWriter:
    def __init__(self, folder: Path, opacity: float, keep: Iterable[Path] = ()) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._opacity = folder, opacity
        self._taken = {_key(path) for path in keep}
        self._lock = threading.Lock()

    def reserve(self, stem: Path, source: str, suffix: str = "") -> Place:
        """`<stem>.png` if it is free or this source's earlier result; else `<stem>_jpg.png`, `<stem>_2.png`..."""
        mark = hashlib.sha256(os.fsencode(source)).hexdigest()[:16]
        endings = itertools.chain(["", suffix.replace(".", "_").lower()], (f"_{n}" for n in itertools.count(2)))
        with self._lock:
            while True:
                ending = next(endings)
                paths = [self._folder / f"{stem}{ending}{kind}.png" for kind in ("", "_overlay")]
                if all(_key(p) not in self._taken and (not p.exists() or source_mark(p) == mark) for p in paths):
                    break
            self._taken.update(map(_key, paths))
        if ending:
            _log.warning("%s.png is taken, so the result for %s is %s", stem, source, paths[0])
        return Place(paths[0], paths[1], mark)

    def write(self, place: Place, photo: Image.Image, labels: Int[np.ndarray, "H W"], classes: Sequence[str]) -> None:
        """Unlabelled pixels get the largest value: 255, or 65535 in the 16-bit file that over 255 classes need."""
        info = PngInfo()
        info.add_text(_MARK, place.mark)
        info.add_itxt("classes", json.dumps(classes, ensure_ascii=False))
        count = len(classes)
        indices = Image.fromarray(labels.astype(np.uint8 if count <= 255 else np.uint16))
        if count <= 255:
            indices.putpalette(class_colours(count).tobytes().ljust(768, b"\0"))
        overlay = draw_overlay(photo, labels, classes, self._opacity)
        for path, image in ((place.labels, indices), (place.overlay, overlay)):
            with replacing(path) as scratch:
                image.save(scratch, "PNG", pnginfo=info, compress_level=2)


def _key(path: Path) -> str:
    return os.path.realpath(path).casefold()  # some file systems ignore case
