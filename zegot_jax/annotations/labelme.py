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

from zegot_jax.annotations.export import Export
from zegot_jax.annotations.shapes import MALFORMED, Region, Shape, ShapePainter, cause_of, checked_points
from zegot_jax.annotations.splits import bare_sample
from zegot_jax.class_files import IGNORE
from zegot_jax.classes import BACKGROUND, readable, wordings_in
from zegot_jax.datasets.listing import Frame, Listing, Orientation, Painted, Painter, Sample, Size
from zegot_jax.datasets.settings import UNLABELLED_SPLIT
from zegot_jax.errors import ZegotError, bullet_list, did_you_mean
from zegot_jax.files import read_json
from zegot_jax.images.decoding import decode
from zegot_jax.images.photos import as_shown

_FORM = "labelme JSON"
_LINE_WIDTH, _POINT_RADIUS = 10, 5  # as in labelme's own exports
_POLYGONS = ("polygon", "oriented_rectangle", "rotation", "quadrilateral")  # the last two are X-AnyLabeling's


def fits(export: Export) -> bool:
    return any("shapes" in keys for keys in export.json_keys.values())


def read(export: Export) -> Listing:
    finder = _PhotoFinder(export)
    photos: dict[Path, Path | Callable[[], bytes]] = {}
    drawn: dict[str, Path] = {}
    empty, kinds = set(), set()
    for path, keys in export.json_keys.items():
        if "shapes" not in keys:
            if finder.beside(path):
                export.problems.append(f"{path} is named after a photo, but has no shapes. Save it again in labelme.")
            continue
        try:
            content = read_json(path)  # only the names are kept, since a file may hold its whole photo
            drawn = {_label(shape): path for shape in content["shapes"]} | drawn
            photos[path] = finder.photo_of(path, content)
            kinds |= {str(shape.get("shape_type")) for shape in content["shapes"]}
            if not content["shapes"]:
                empty.add(path)
        except MALFORMED as error:
            export.problems.append(_damaged(path, error))
    if not drawn and not (export.outer and photos):  # one round of several may show no object
        cause = "cannot be used:" if export.problems else "hold no shape."
        raise ZegotError(f"The labelme files in {export.root} {cause}{bullet_list(export.problems, 10)}")
    painter = _painter(drawn, export)
    has_new_rules = bool(kinds & {"mask", "linestrip"}) and export.corrects("painted as labelme 5 does, not 7", since=5)

    splits = collections.defaultdict(list)
    read_labels = functools.partial(_drawing, painter, has_new_rules)
    for path, photo in photos.items():
        _, split, id_ = export.place(path)
        photo_split = export.place(photo).split if isinstance(photo, Path) else split
        if photo_split and not split and export.corrects("took no split from the folders of labelme's photos"):
            split = photo_split
        splits[split].append(Sample(id_, photo, path, read_labels, is_empty=path in empty))
    for photo in _bare_photos({photo for photo in photos.values() if isinstance(photo, Path)}, export):
        _, split, id_ = export.place(photo)
        splits[split].append(bare_sample(id_, photo))
    # Only pairs of files are stamped, so a photo inside its JSON file needs a stamp here.
    embedded = [(path.stat().st_size, path.stat().st_mtime_ns) for path, photo in photos.items() if callable(photo)]
    return Listing(
        splits,
        _FORM,
        meaning=embedded,
        orientation=Orientation("upright"),
        check_all=painter.check_all,
        classes=painter.classes,
    )


def _bare_photos(labelled: set[Path], export: Export) -> list[Path]:
    """The photos with no JSON that are to be used. Other folders may hold masks or previews."""
    folders = {path.parent for path in labelled}
    bare = [path for path in export.images if path not in labelled]
    usable = {path for path in bare if path.parent in folders or export.place(path).role == "photo"}
    is_asked = export.settings.empty_photos == UNLABELLED_SPLIT
    advice = "--config.data.empty_photos=unlabelled trains on those among the labelled photos, without labels."
    export.warn_about(
        [path for path in bare if not (is_asked and path in usable)],
        "photo(s) have no JSON, and are left out",
        advice if usable and not is_asked else "",
    )
    return sorted(usable) if is_asked else []


def _label(shape: dict[str, Any]) -> str:
    if not isinstance(shape["label"], str):
        raise ValueError(f"a shape has the label {shape['label']!r}")
    return shape["label"].strip()


def _damaged(path: Path, error: Exception) -> str:
    return str(error) if isinstance(error, ZegotError) else f"{path} is damaged: {cause_of(error)}. Save it again."


class _PhotoFinder:
    """A photo of the same name goes first: `imagePath` is left as it was when files are renamed or moved."""

    def __init__(self, export: Export) -> None:
        self._export = export
        self._by_place = {export.place(path)[1:]: path for path in export.images}
        self._by_stem = collections.defaultdict(list)
        for path in export.images:
            if export.place(path).role != "mask":
                self._by_stem[path.stem].append(path)

    def beside(self, path: Path) -> Path | None:
        return self._by_place.get(self._export.place(path)[1:])

    def photo_of(self, path: Path, content: dict[str, Any]) -> Path | Callable[[], bytes]:
        named = Path(os.path.normpath(path.parent / PureWindowsPath(content["imagePath"]).as_posix()))
        if named.stem == path.stem and named.is_file():
            return named
        if namesake := self.beside(path):
            return namesake
        elsewhere = self._anywhere(path.stem, path)
        if content.get("imageData"):
            is_found = len(elsewhere) == 1 and self._export.corrects("overlooked photos in other folders")
            return elsewhere[0] if is_found else functools.partial(_embedded_photo, path)
        if named.is_file():
            return named
        found = elsewhere or self._anywhere(named.stem, path)
        if len(found) == 1:
            return found[0]
        cause = f"could be {found[0]} or {found[1]}" if found else f"is not in {self._export.root}"
        raise ZegotError(f"{path} is of the photo {named.name}, which {cause}. Put the two in one folder.")

    def _anywhere(self, stem: str, origin: Path) -> list[Path]:
        found, split = self._by_stem.get(stem, []), self._export.place(origin).split
        return [photo for photo in found if not split or self._export.place(photo).split in ("", split)]


def _embedded_photo(path: Path) -> bytes:
    try:
        return base64.b64decode(read_json(path)["imageData"])
    except MALFORMED as error:
        raise ZegotError(_damaged(path, error)) from error


def _painter(drawn: dict[str, Path], export: Export) -> ShapePainter:
    file, renamed = export.class_file(), export.renaming.of
    aliases = _aliases(list(map(renamed, drawn)), list(map(renamed, file.names if file else drawn)), bool(file), export)
    if file is None:
        return ShapePainter(sorted(drawn, key=readable), drawn, export, export.root, _FORM, "file", aliases)
    listed = {readable(renamed(name)) for name in file.names} | {BACKGROUND}
    unlisted = [
        f"{name!r}, in {path}.{did_you_mean(name, file.names)}"
        for name, path in drawn.items()
        if renamed(name) not in (IGNORE, *aliases) and readable(renamed(name)) not in listed
    ]
    if unlisted:
        raise ZegotError(
            f"{file.path} lacks labels that are in use. Add them, or give them listed names with data.rename, as in "
            f'--config.data.rename="cow-*=cow":{bullet_list(unlisted)}'
        )
    return ShapePainter([*file.names, *drawn], drawn, export, file.path, _FORM, "file", aliases)


def _aliases(typed: list[str], classes: list[str], are_listed: bool, export: Export) -> dict[str, str]:
    """Labels are typed by hand, so `bag` may stand for `bag|purse`. Only a list can say that commas part wordings."""
    worded = [name for name in classes if are_listed or "|" in name]
    own_classes = set(map(readable, worded))
    holders = {readable(wording): name for name in reversed(worded) for wording in wordings_in(name)}
    aliases = {name: holders[form] for name in typed if (form := readable(name)) in holders and form not in own_classes}
    return aliases if aliases and export.corrects(f"took {min(aliases)!r} for a class of its own", since=4) else {}


def _drawing(painter: ShapePainter, has_new_rules: bool, path: Path) -> Painter:
    def paint(frame: Frame) -> Painted:
        try:
            content = read_json(path)
            height, width = content.get("imageHeight"), content.get("imageWidth")
            size = (int(height), int(width)) if height and width else painter.size_in(frame)  # early versions
            shapes = [
                Shape(
                    _label(shape),
                    functools.partial(_region, shape, size, path, has_new_rules),
                    *[shape.get("points")] * 2,
                )
                for shape in content["shapes"]
            ]
        except MALFORMED as error:
            raise ZegotError(_damaged(path, error)) from error
        return painter.paint(shapes, size, frame, path)

    return paint


def _region(shape: dict[str, Any], size: Size, path: Path, has_new_rules: bool) -> Region:
    """`has_new_rules` are those of labelme 7."""
    kind = shape.get("shape_type") or "polygon"
    points = checked_points(shape["points"], size)
    corners = [(x, y) for x, y in points.tolist()]
    canvas = Image.new("L", size[::-1])
    pen = ImageDraw.Draw(canvas)
    if kind in _POLYGONS:
        pen.polygon(corners, fill=1, outline=1)
    elif kind == "rectangle":
        pen.rectangle([*points.min(0).tolist(), *points.max(0).tolist()], fill=1)
    elif kind in ("circle", "point"):
        (x, y), radius = corners[0], math.dist(*corners) if kind == "circle" else _POINT_RADIUS
        pen.ellipse([x - radius, y - radius, x + radius, y + radius], fill=1, outline=1)
    elif kind in ("line", "linestrip"):
        pen.line(corners, fill=1, width=_LINE_WIDTH, joint="curve" if has_new_rules else None)
    elif kind == "mask":
        patch = np.asarray(as_shown(decode(base64.b64decode(shape["mask"]), path), path))[..., 0] > 0
        whole = (points.round() if has_new_rules else points).astype(int)
        if has_new_rules and len(points) == 2 and (whole == points).all():  # whole corners also cut it off
            width, height = whole[1] - whole[0] + 1
            patch = patch[:height, :width]
        canvas.paste(Image.fromarray(patch.astype(np.uint8)), tuple(whole[0].tolist()))
    else:
        raise ValueError(f"its type {kind!r} is not read")
    return np.asarray(canvas) > 0
