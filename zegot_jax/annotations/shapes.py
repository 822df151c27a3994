"""What the formats that draw shapes share: their classes, each shape's pixels, and which shape lies on top.

A shape's pixels follow the rule of the tool that defines its format.
"""

import contextlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pycocotools.mask
from jaxtyping import Bool, Float

from zegot_jax.annotations.export import Export, as_in_release, is_traced, mark_of
from zegot_jax.class_files import IGNORE
from zegot_jax.classes import BACKGROUND, VOID, background_named, readable, require_printable
from zegot_jax.datasets.listing import Frame, Note, Painted, Size
from zegot_jax.errors import ZegotError
from zegot_jax.images.decoding import require_size

Region = Bool[np.ndarray, "H W"]
Points = Float[np.ndarray, "points 2"]
_FARTHEST = 10  # photo sizes; painting takes memory in proportion to an outline's length
_LAST_DIGIT = 1e-6  # of YOLO's shares
# What the wrong type, a missing key or a bad number in an annotation file gives rise to.
MALFORMED = (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError)
_Box = Float[np.ndarray, "2 2"]  # its least and its greatest x and y
_SAME_OBJECT, _SAME_BOX = 0.5, 0.95  # in IoU with an outline's box: of the same class, and of any
_SPARE_BOX = Note("photo(s) have a box beside the outlines of the same object")
_BOX = Note("object(s) have a box but no outline, so the box is void")
_ODD = Note("shape(s) cannot be painted, so their boxes are void where they are known", "Draw them again as polygons.")
_TOO_THIN = Note("shape(s) cover no pixel, being too thin or outside the photo")
_COVERED = Note("shape(s) are wholly covered by other classes")
_UNCORRECTED = Note(
    "photo(s) have only the shapes that `predict` wrote",
    "Check them in your tool. Unchecked, they teach the model its own mistakes, and in val they flatter the score.",
)
_TURNED = Note(
    "photo(s) have an EXIF rotation and are listed with their stored size, so their shapes are turned with them",
    "If the labels lie on their objects in the sheet, --config.data.mask_orientation=stored confirms it. If not, save "
    "the photos upright and export again.",
)
_DRAWN_BACKGROUND = Note(
    "photo(s) have their background as shapes, as `predict` of release 0.3.0 wrote it",
    "Those are put beneath all others, so an outline that was dragged onto the background counts. One that was dragged "
    "onto another class may be covered by it: look at the sheet, and move that class's outline too. To end this "
    "warning, delete the background's shapes.",
)


def checked_points(coordinates: Any, size: Size) -> Points:
    numbers = np.asarray(coordinates, float)
    if numbers.size % 2:
        raise ValueError(f"it has {numbers.size} coordinates")
    if not (np.abs(numbers) <= _FARTHEST * max(size)).all():
        raise ValueError("a point lies far outside the photo")
    return numbers.reshape(-1, 2)


def window_of(region: Region) -> tuple[slice, ...]:
    """Most shapes are small, and indexing the whole photo for each would take most of the time."""
    spans = (np.flatnonzero(region.any(axis)) for axis in (1, 0))
    return tuple(slice(span[0], span[-1] + 1) if len(span) else slice(0) for span in spans)


def coco_region(polygons: Sequence[Any], size: Size, stretch: tuple[float, float] = (1, 1)) -> Region:
    """The union, with outlines that run between pixels."""
    outlines = [(checked_points(polygon, size) * stretch).ravel().tolist() for polygon in polygons]
    outlines = [outline for outline in outlines if len(outline) >= 6]  # pycocotools takes two points for a box
    if not outlines:
        return np.zeros(size, bool)
    return pycocotools.mask.decode(pycocotools.mask.merge(pycocotools.mask.frPyObjects(outlines, *size))) > 0


def box_region(coordinates: Any, size: Size) -> Region:
    points = checked_points(coordinates, size)
    (left, top), (right, bottom) = points.min(0), points.max(0)
    return coco_region([[left, top, right, top, right, bottom, left, bottom]], size)


def yolo_region(shares: Points, size: Size) -> Region:
    """As Ultralytics fills it: the outline runs through the pixels that hold its points, and counts."""
    import cv2  # it is slow to load, and only this format needs it

    # Written with six digits, pixel 35 of 96 would come back as 34.99997.
    points = ((shares + _LAST_DIGIT / 2) * size[::-1]).astype(np.int32)
    return cv2.fillPoly(np.zeros(size, np.uint8), [points], [1]) > 0


def runs_region(runs: dict[str, Any], size: Size) -> Region:
    height, width = size
    if list(runs["size"]) != [height, width]:
        raise ValueError(f"its run lengths are for {runs['size'][1]} × {runs['size'][0]}, not {width} × {height}")
    if isinstance(runs["counts"], list):
        if sum(runs["counts"]) != height * width or min(runs["counts"]) < 0:
            raise ValueError("its run lengths do not add up to the photo")
        runs = pycocotools.mask.frPyObjects(runs, height, width)
    region = pycocotools.mask.decode(runs)
    if pycocotools.mask.encode(region)["counts"] != pycocotools.mask.merge([runs, runs])["counts"]:
        raise ValueError("its run lengths do not add up to the photo")
    return region > 0


class Shape(NamedTuple):
    name: str
    outline: Callable[[], Region] | None  # None if the object has only a box
    points: Any = None  # the box around them holds the object
    geometry: Any = None  # the outline's points in pixels, or its run lengths
    is_from_predict: bool = False  # its file says so, which only COCO's can


def cause_of(error: Exception) -> str:
    return f"{error} is missing" if isinstance(error, KeyError) else str(error)


def _bounds(shape: Shape) -> _Box | None:
    with contextlib.suppress(*MALFORMED):
        points = np.asarray(shape.points, float).reshape(-1, 2)
        if len(points) > 1 and (np.abs(points) < 1e9).all():
            return np.array([points.min(0), points.max(0)])
    return None


def _overlap(one: _Box | None, other: _Box | None) -> float:
    """The IoU of two boxes, with their last row and column, so that a line has an area."""
    if one is None or other is None:
        return 0
    shared = np.prod((np.minimum(one[1], other[1]) - np.maximum(one[0], other[0]) + 1).clip(0))
    return float(shared / (np.prod(one[1] - one[0] + 1) + np.prod(other[1] - other[0] + 1) - shared))


def _background_form(forms: Sequence[str], export: Export) -> str:
    place = background_named(forms)
    if place is None or forms[place] == BACKGROUND:
        return BACKGROUND
    return forms[place] if export.corrects(f"did not take {forms[place]!r} for the background", since=4) else BACKGROUND


def _is_a_whole_background(traced: Shape, size: Size) -> bool:
    """Other programs trace an object's holes and call them background, but no hole reaches the photo's edge."""
    if isinstance(traced.geometry, dict):
        return traced.is_from_predict
    points = np.reshape(traced.geometry, (-1, 2))
    return len(points) > 4 and bool(((points < 1) | (points >= np.subtract(size[::-1], 1))).any())


class ShapePainter:
    """Several threads may paint. `check_all` comes after the last of them.

    The classes are the export's, after a background for the pixels under no shape unless it lists one or they are void.
    """

    def __init__(
        self,
        names: Iterable[str],
        drawn: Collection[str],
        export: Export,
        origin: Path,
        form: str,
        usual_order: str,
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        """`aliases` has the class that a name stands for, once both are renamed."""
        export.refuse_unused(form, "mask_values", "void_value", "void_values", "palette")
        self._settings = settings = export.settings
        self._follows_stored_pixels = settings.mask_orientation == "stored" and not export.is_read_as_before
        self._by_area = (usual_order if settings.shape_order == "auto" else settings.shape_order) == "area"
        names = list(names)
        for name in names:
            require_printable(name, str(origin))
        has_background = settings.unlabelled == "background"
        renamed = export.renaming.of_all(names, has_background)
        new_names = {old: (aliases or {}).get(new, new) for old, new in renamed.items()}
        by_form: dict[str, str] = {}
        for name in new_names.values():
            if name != IGNORE:
                by_form.setdefault(readable(name), name)
        background = _background_form(list(by_form), export)
        if has_background and background not in by_form:
            by_form = {background: background} | by_form
        if not has_background and background not in (readable(new_names[name]) for name in drawn):
            by_form.pop(background, None)
        self.classes = export.class_list(list(by_form.values()), origin)
        indices = {form: index for index, form in enumerate(by_form)}
        self._labels = {old: VOID if new == IGNORE else indices.get(readable(new)) for old, new in new_names.items()}
        self._blank = indices[background] if has_background else VOID
        self._background, self._predicted = indices.get(background), export.predicted_marks
        self._faults: list[str | None] = []  # for each outline, why it could not be painted

    def label_of(self, name: str) -> int:
        label = self._labels.get(name)
        return VOID if label is None else label

    def size_in(self, frame: Frame) -> Size:
        """For labels that give no size of their own."""
        return frame.stored if self._follows_stored_pixels else frame.upright

    def paint(self, shapes: Sequence[Shape], size: Size, frame: Frame, origin: object) -> Painted:
        """Each pixel goes to the shape of the lowest rank, and among equals to the last."""
        require_size(size[1], size[0], origin)
        if min(size) < 1:
            raise ZegotError(f"{origin} has the size {size[1]} × {size[0]}. Export it again.")
        spares_outlines = self._settings.reader_revision >= 5
        needed = self._without_spare_boxes(shapes)
        has_spare_boxes, shapes = len(needed) < len(shapes), needed if spares_outlines else shapes
        owners = np.zeros(size, np.int32)
        labels, ranks = np.full(len(shapes) + 1, self._blank, np.int16), np.full(len(shapes) + 1, np.inf)
        depths, notes = self._depths(shapes, size)
        if self._predicted and depths and all(depths) and self._settings.reader_revision >= 6:
            notes.append(_UNCORRECTED)
        if has_spare_boxes and not spares_outlines:
            notes.append(_SPARE_BOX._replace(advice=as_in_release("let it cover them", self._settings.reader_revision)))
        outlined = {}
        for number, shape in enumerate(shapes, start=1):
            region, box_note = self._region(shape, size, origin)
            if not shape.outline and spares_outlines:
                for other in shapes:
                    if other.outline and other.name == shape.name and _overlap(_bounds(other), _bounds(shape)):
                        with contextlib.suppress(*MALFORMED):
                            region = region & ~other.outline()
            window = window_of(region)
            under = owners[window][region[window]]
            labels[number] = VOID if box_note else self.label_of(shape.name)
            ranks[number] = len(under) * self._by_area + 0.5 * bool(box_note)  # an outline says more than a box
            ranks[number] += depths[number - 1] * (owners.size + 1)
            owners[window][region[window]] = np.where(ranks[under] >= ranks[number], number, under)
            if box_note or not len(under):
                notes.append(self._about(shape, box_note or _TOO_THIN))
            elif shape.outline and depths[number - 1] < 2:
                outlined[number] = shape.outline

        painted, kept = labels[owners], np.bincount(owners.ravel(), minlength=len(labels))
        advice = "" if self._by_area else "--config.data.shape_order=area puts smaller shapes on top, in a new run."
        for number, outline in outlined.items():
            if not kept[number] and labels[number] not in painted[outline()]:
                notes.append(self._about(shapes[number - 1], _COVERED._replace(advice=advice)))
        if shapes and size == frame.stored != frame.upright and self._settings.mask_orientation != "stored":
            notes.append(_TURNED)
        return Painted(painted, notes)

    def _without_spare_boxes(self, shapes: Sequence[Shape]) -> Sequence[Shape]:
        """Label Studio puts a box beside each polygon that it imports, and leaves it there when that is edited."""
        if all(shape.outline for shape in shapes):
            return shapes
        outlined = [(shape.name, _bounds(shape)) for shape in shapes if shape.outline]

        def is_spare(box: Shape) -> bool:
            if (bounds := _bounds(box)) is None:
                return False
            is_twin = (
                _overlap(bounds, own) > (_SAME_OBJECT if name == box.name else _SAME_BOX) for name, own in outlined
            )
            return mark_of(bounds) in self._predicted or any(is_twin)

        return [shape for shape in shapes if shape.outline or not is_spare(shape)]

    def _depths(self, shapes: Sequence[Shape], size: Size) -> tuple[list[int], list[Note]]:
        """0 for what a person drew, which lies on top, 1 for what `predict` wrote, and 2 for its background."""
        depths, traced = [0] * len(shapes), []
        for place, shape in enumerate(shapes):
            is_background = self.label_of(shape.name) == self._background
            with contextlib.suppress(*MALFORMED):  # it is reported when the shape is painted
                if self._predicted and mark_of(shape.geometry) in self._predicted:
                    depths[place] = 1 + is_background
                elif is_background and is_traced(shape.geometry):
                    traced.append(place)
        if any(depths) or not any(_is_a_whole_background(shapes[place], size) for place in traced):
            return depths, []
        if (revision := self._settings.reader_revision) < 4:
            return depths, [_DRAWN_BACKGROUND._replace(advice=as_in_release("let them cover corrections", revision))]
        return [2 * (place in traced) for place in range(len(shapes))], [_DRAWN_BACKGROUND]

    def _region(self, shape: Shape, size: Size, origin: object) -> tuple[Region, Note | None]:
        """The outline's pixels, or else the box's with the reason."""
        note = _BOX
        if shape.outline:
            try:
                region = shape.outline()
            except MALFORMED as error:
                note = _ODD._replace(cause=cause_of(error))
                self._faults.append(f"{origin}: {note.cause}")
            else:
                self._faults.append(None)
                return region, None
        with contextlib.suppress(*MALFORMED):
            return box_region(shape.points, size), note
        return np.zeros(size, bool), note if shape.outline else _ODD._replace(cause="it has no outline and no box")

    def _about(self, shape: Shape, note: Note) -> Note:
        label = self.label_of(shape.name)
        return note._replace(class_name=shape.name if label == VOID else self.classes.names[label])

    def check_all(self) -> list[str]:
        faults = [fault for fault in self._faults if fault]
        if len(faults) > len(self._faults) / 2:
            raise ZegotError(
                f"{len(faults):,} of {len(self._faults):,} shapes cannot be painted, as in {min(faults)}. Export the "
                "labels again, as polygons."
            )
        return []
