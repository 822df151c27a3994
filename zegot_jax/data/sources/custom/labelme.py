"""labelme's own JSON: a file of shapes for each photo."""

import base64
import collections
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from zegot_jax.data.class_files import IGNORE
from zegot_jax.data.classes import readable
from zegot_jax.data.image_files import decode
from zegot_jax.data.masks import Labels
from zegot_jax.data.photos import as_shown, read_photo
from zegot_jax.data.sources.custom.export import Export
from zegot_jax.data.sources.custom.shapes import MALFORMED, Region, ShapeClasses, checked_points
from zegot_jax.data.sources.listing import Listing, Sample
from zegot_jax.errors import ZegotError, bullet_list, did_you_mean
from zegot_jax.files import read_json

_FORM = "labelme JSON"
_LINE_WIDTH, _POINT_RADIUS = 10, 5  # as in labelme's own exports


def fits(export: Export) -> bool:
    return any("shapes" in keys for keys in export.json_keys.values())


def read(export: Export) -> Listing:
    by_place = {export.place(path)[1:]: path for path in export.images}
    photos: dict[Path, Path | Callable[[], bytes]] = {}
    drawn: dict[str, Path] = {}
    for path, keys in export.json_keys.items():
        if "shapes" not in keys:
            if export.place(path)[1:] in by_place:
                export.problems.append(f"{path} is named after a photo, but has no shapes. Save it again in labelme.")
            continue
        try:
            content = read_json(path)  # only the names are kept, since a file may hold its whole photo
            drawn = {shape["label"].strip(): path for shape in content["shapes"]} | drawn
            photos[path] = _photo_of(path, content, by_place.get(export.place(path)[1:]))
        except MALFORMED as error:
            export.problems.append(_damaged(path, error))
    if not drawn:
        raise ZegotError(f"The labelme files in {export.root} hold no shape.{bullet_list(export.problems, 10)}")
    shapes = _shape_classes(drawn, export)

    splits = collections.defaultdict(list)
    for path, photo in photos.items():
        _, split, id_ = export.place(path)
        splits[split].append(Sample(id_, photo, path, functools.partial(_paint, photo, shapes)))
    labelled = set(photos.values())
    export.warn_about(
        [path for path in export.images if path not in labelled], "photo(s) have no JSON, and are left out"
    )
    # Only pairs of files are stamped, so a photo inside its JSON file needs a stamp here.
    embedded = [(path.stat().st_size, path.stat().st_mtime_ns) for path, photo in photos.items() if callable(photo)]
    return Listing(splits, _FORM, meaning=embedded, orientation="upright", classes=shapes.classes)


def _damaged(path: Path, error: Exception) -> str:
    if isinstance(error, ZegotError):
        return str(error)
    return f"{path} is damaged: {f'{error} is missing' if isinstance(error, KeyError) else error}. Save it again."


def _photo_of(path: Path, content: dict[str, Any], namesake: Path | None) -> Path | Callable[[], bytes]:
    """A photo of the same name goes first: `imagePath` is left as it was when files are renamed or moved."""
    named = Path(os.path.normpath(path.parent / PureWindowsPath(content["imagePath"]).as_posix()))
    if named.stem == path.stem and named.is_file():
        return named
    if namesake:
        return namesake
    if content.get("imageData"):
        return functools.partial(_embedded_photo, path)
    return named


def _embedded_photo(path: Path) -> bytes:
    try:
        return base64.b64decode(read_json(path)["imageData"])
    except MALFORMED as error:
        raise ZegotError(_damaged(path, error)) from error


def _shape_classes(drawn: dict[str, Path], export: Export) -> ShapeClasses:
    if (file := export.class_file()) is None:
        return ShapeClasses(sorted(drawn, key=readable), drawn, export, export.root, _FORM)
    listed = {readable(name) for name in file.names}
    unlisted = [
        f"{name!r}, in {path}.{did_you_mean(name, file.names)}"
        for name, path in drawn.items()
        if name != IGNORE and readable(name) not in (*listed, "background")
    ]
    if unlisted:
        raise ZegotError(f"{file.path} lacks labels that were drawn. Add or correct them:{bullet_list(unlisted)}")
    return ShapeClasses([*file.names, *drawn], drawn, export, file.path, _FORM)


def _paint(photo: Path | Callable[[], bytes], classes: ShapeClasses, path: Path) -> Labels:
    try:
        content = read_json(path)
        height, width = content.get("imageHeight"), content.get("imageWidth")
        if not (height and width):  # early versions did not write them
            width, height = read_photo(photo() if callable(photo) else photo).size
        labels = classes.blank(int(height), int(width), path)
        for shape in content["shapes"]:
            labels[_region(shape, int(height), int(width), path)] = classes.label_of(shape["label"].strip())
    except MALFORMED as error:
        raise ZegotError(_damaged(path, error)) from error
    return labels


def _region(shape: dict[str, Any], height: int, width: int, path: Path) -> Region:
    kind = shape.get("shape_type") or "polygon"
    points = checked_points(shape["points"], height, width)
    corners = [(x, y) for x, y in points.tolist()]
    canvas = Image.new("L", (width, height))
    pen = ImageDraw.Draw(canvas)
    if kind in ("polygon", "oriented_rectangle"):
        pen.polygon(corners, fill=1, outline=1)
    elif kind == "rectangle":
        pen.rectangle([*points.min(0).tolist(), *points.max(0).tolist()], fill=1)
    elif kind in ("circle", "point"):
        (x, y), radius = corners[0], math.dist(*corners) if kind == "circle" else _POINT_RADIUS
        pen.ellipse([x - radius, y - radius, x + radius, y + radius], fill=1, outline=1)
    elif kind in ("line", "linestrip"):
        pen.line(corners, fill=1, width=_LINE_WIDTH)
    elif kind == "mask":
        patch = np.asarray(as_shown(decode(base64.b64decode(shape["mask"]), path), path))[..., 0] > 0
        canvas.paste(Image.fromarray(patch.astype(np.uint8)), (int(corners[0][0]), int(corners[0][1])))
    else:
        raise ZegotError(f"{path} has a shape of the type {kind!r}, which has no area. Draw it as a polygon.")
    return np.asarray(canvas) > 0
