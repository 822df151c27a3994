"""The files of an export, and what the usual folder names say about them."""

import copy
import functools
import hashlib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from zegot_jax.annotations.renaming import Renaming
from zegot_jax.class_files import ClassFile, read_class_file
from zegot_jax.classes import ClassList
from zegot_jax.datasets.settings import DataSettings
from zegot_jax.errors import ZegotError
from zegot_jax.files import is_ours, read_json, refuse_lfs_pointer, remove_scratch_files, require_format, write_json
from zegot_jax.images import decoding
from zegot_jax.images.photos import PHOTO_SUFFIXES, list_files, source_mark

SUFFIX = ".zegot"  # the content is JSON, but tools would take a .json for labels
_FORMAT_VERSION = 1
NO_SPLIT = ""
# Of `data.reader_revision`, with the release that read so. What changes an accepted export's labels needs a new one.
REVISIONS = {2: "0.2.0", 3: "0.3.0", 4: "0.4.0", 5: "0.5.0", 6: "0.6.0"}
SPLIT_WORDS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
}
_ROLES = {
    "photo": r"images?|imgs?|img_dir|photos?|pictures|jpegimages",
    "mask": r"masks?|labels?|annotations?|annot|anns?|ann_dir|gts?|ground[ _-]?truths?|targets?|segs?|segmentations?"
    r"|segmentationclass(png)?",
}
_SPLIT_FOLDER = re.compile(
    rf"(?:(?P<before>{'|'.join(_ROLES.values())})[ _-]?)?(?P<split>{'|'.join(SPLIT_WORDS)})[ _-]?(?:\d{{4}})?"
    rf"[ _-]?(?:set|data|(?P<after>{'|'.join(_ROLES.values())}))?"
)
_CLASS_FILE = re.compile(
    r"(_?classes|class|class[ _-]?(names|list|dict|map|colou?rs)|labels|label[ _-]?(map|names|colou?rs)|categories"
    r"|id2label|objectinfo150)\.(txt|csv|tsv|json|ya?ml|names)"
)
MASK_WORDS = "masks?|labels?|labelids|lab|gt|seg|segmentation|annotation"
MASK_ENDING = re.compile(rf"[ ._-]({MASK_WORDS})$", re.IGNORECASE)
_HEAD_BYTES = 2**16


def mark_of(geometry: Any) -> str:
    """Tells a shape that `predict` wrote from those that a person has since drawn or changed, which go on top.

    Of run lengths, or of points in pixels. Tools save the points with other digits, so whole pixels count.
    """
    if isinstance(geometry, dict):
        content = str(geometry["counts"]).encode()
    else:
        content = np.rint(np.asarray(geometry, float)).astype("<i8").tobytes()
    return hashlib.sha256(content).hexdigest()[:16]


def write_marks(folder: Path, marks: Collection[str]) -> None:
    """Each export's file has a name of its own, so that several can be copied into one folder."""
    ordered = sorted(marks)
    path = folder / f"predicted_{hashlib.sha256(''.join(ordered).encode()).hexdigest()[:8]}{SUFFIX}"
    remove_scratch_files([path])
    if not path.exists():
        write_json(path, {"format_version": _FORMAT_VERSION, "shapes": ordered}, guarded=True)
    for other in folder.glob(f"predicted_*{SUFFIX}"):
        if other != path and is_ours(other) and marks_in([other]) <= set(marks):  # of a job that had stopped halfway
            other.unlink()


def marks_in(paths: Iterable[Path]) -> set[str]:
    marks = set()
    for path in paths:
        require_format(stored := read_json(path), _FORMAT_VERSION, path)
        marks.update(stored.get("shapes", ()))
    return marks


def is_traced(geometry: Any) -> bool:
    """Whether an outline follows the pixels, in rows, columns and diagonals, as none that is drawn by hand does."""
    if isinstance(geometry, dict):
        return True
    points = np.rint(np.reshape(np.asarray(geometry, float), (-1, 2)))
    across, down = np.abs(points - np.roll(points, 1, axis=0)).T
    return bool(((across == down) | (across == 0) | (down == 0)).all())


class Place(NamedTuple):
    role: str  # "photo", "mask" or ""
    split: str
    id: str  # the path, without its suffix and the folders that gave the role and the split


@functools.lru_cache(maxsize=4096)
def folder_meaning(name: str) -> tuple[str, str]:
    """The role and the split in a name such as `masks`, `val2017` or `train_images`."""
    split, rest = NO_SPLIT, name.lower()
    if match := _SPLIT_FOLDER.fullmatch(rest):
        split, rest = SPLIT_WORDS[match["split"]], match["before"] or match["after"] or ""
    return next((role for role, words in _ROLES.items() if re.fullmatch(words, rest)), ""), split


def read_marks(path: Path, limit: int = -1) -> str:
    """A file's text, good enough to look for ASCII words in whatever its encoding."""
    try:
        with path.open("rb") as file:
            return file.read(limit).replace(b"\0", b"").decode("latin-1").lstrip("\xef\xbb\xbf\xff\xfe")
    except OSError as error:
        raise ZegotError(f"{path} cannot be read: {error.strerror}. Restore or remove it.") from error


def _telling_keys(text: str) -> set[str]:
    keys = set(re.findall(r'"(images|annotations|shapes)"\s*:\s*\[', text))
    has_photo = re.search(r'"imageData"\s*:', text)  # it may come before labelme's shapes
    return keys | {"shapes"} if has_photo else keys


def fullest_of(files: Sequence[ClassFile], advice: str) -> ClassFile:
    """They must agree, but a later round of labelling may have added classes at the end."""
    fullest = max(files, key=lambda file: (len(file.classes), file.classes[0].colour is not None))
    listed = [(entry.name, entry.value) for entry in fullest.classes]
    for other in files:
        if [(entry.name, entry.value) for entry in other.classes] != listed[: len(other.classes)]:
            raise ZegotError(f"{fullest.path} and {other.path} list different classes. {advice}")
    return fullest


def as_in_release(fault: str, revision: int = 2) -> str:
    return (
        f"data.reader_revision is {revision}, so this export is read as in release {REVISIONS[revision]}, which "
        f"{fault}. In a new run, pass --config.data.reader_revision={max(REVISIONS)}."
    )


class Export:
    def __init__(self, root: Path, settings: DataSettings) -> None:
        self.root, self.settings = root, settings
        self.problems: list[str] = []
        self.warnings: list[str] = []
        self._counted: dict[str, tuple[int, int, object]] = {}
        self.renaming = Renaming(settings.rename, self.corrects, self.warnings)
        self.is_read_as_before = settings.reader_revision == min(REVISIONS)
        # Prepared data and its sheet may be kept inside the export.
        self.files = [path for path in list_files(root, ("",)) if "zegot_segmentation" not in self.parts(path)]
        self.outer: Export | None = None  # the folder of several exports that this one is in
        self.shares_settings = False  # with exports of another kind, for which they may be meant
        self.borrowed_class_file: ClassFile | None = None  # that of the exports beside it, if it has none
        self.class_origin: Path | None = None  # where its reader found the class names

    def part(self, root: Path, files: list[Path]) -> "Export":
        """Some of its files, as an export of their own that reports to the same lists."""
        part = copy.copy(self)
        part.root, part.files, part.outer = root, files, self
        for name in ("images", "image_set", "json_keys", "predicted_marks", "class_files", "_has_plain_folders"):
            vars(part).pop(name, None)
        return part

    @functools.cached_property
    def _has_plain_folders(self) -> bool:
        return (self.root / "images").is_dir() and (self.root / "masks").is_dir()

    def parts(self, path: Path) -> tuple[str, ...]:
        """Below the root, or only the name of a file that lies elsewhere."""
        depth = len(self.root.parts)
        return path.parts[depth:] if path.parts[:depth] == self.root.parts else (path.name,)

    def ending_in(self, *suffixes: str) -> list[Path]:
        return [path for path in self.files if path.name.lower().endswith(suffixes)]

    @functools.cached_property
    def images(self) -> list[Path]:
        images = self.ending_in(*PHOTO_SUFFIXES)
        if self.outer:
            return [path for path in images if path in self.outer.image_set]
        results = {path for path in images if not self._may_be_a_mask(path) and source_mark(path)}
        if results and self.corrects(f"took results of ours for photos, such as {min(results)}", since=4):
            return [path for path in images if path not in results]
        return images

    @functools.cached_property
    def image_set(self) -> set[Path]:
        return set(self.images)

    def _may_be_a_mask(self, path: Path) -> bool:
        """A label map of ours is one where it has been put as one."""
        is_placed = self.place(path).role == "mask" or MASK_ENDING.search(path.stem)
        return bool(is_placed) and not path.stem.endswith("_overlay")

    @functools.cached_property
    def predicted_marks(self) -> set[str]:
        """Of the shapes that `predict` wrote. An order that the user chose goes before them."""
        if self.outer:
            return self.outer.predicted_marks
        files = self.ending_in(SUFFIX) if self.settings.shape_order == "auto" else []
        is_used = files and self.corrects("let predicted shapes cover corrected ones", since=4)
        return marks_in(files) if is_used else set()

    def stamps_of_sidecars(self) -> list[tuple[str, int, int]]:
        """They decide labels too, from revision 4 on."""
        files = self.ending_in(SUFFIX, *decoding.SUFFIXES) * (self.settings.reader_revision >= 4)
        return [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files]

    @functools.cached_property
    def json_keys(self) -> dict[Path, set[str]]:
        """The keys that tell each JSON file's format without parsing it. They are mostly near the start."""
        if self.outer:
            return {path: self.outer.json_keys[path] for path in self.ending_in(".json")}
        keys = {}
        for path in self.ending_in(".json"):
            head = read_marks(path, _HEAD_BYTES)
            if self.settings.reader_revision >= 4:  # an older run may have passed over it
                refuse_lfs_pointer(head.encode("latin-1"), path)
            keys[path] = _telling_keys(head)
            late = set() if keys[path] else _telling_keys(read_marks(path))
            if late and self.corrects(f"overlooked {path.name}"):
                keys[path] = late
        return keys

    def corrects(self, fault: str, since: int = 3) -> bool:
        """Asked where the export meets a fault of an earlier revision. A run that began on those labels keeps them."""
        revision = self.settings.reader_revision
        if revision < since and (warning := as_in_release(fault, revision)) not in self.warnings:
            self.warnings.append(warning)
        return revision >= since

    def place(self, path: Path) -> Place:
        folders = self.parts(path)[:-1]
        meanings = [folder_meaning(name) for name in folders]
        with_role = [depth for depth, (role, _) in enumerate(meanings) if role]
        # The innermost counts, as in `segmentation/images`. Below `images` and `masks`, any subfolder name is free.
        role_at = with_role[:1] if self._has_plain_folders else with_role[-1:]
        split_at = [depth for depth, (_, split) in enumerate(meanings) if split][:1]
        others = [name for depth, name in enumerate(folders) if depth not in role_at + split_at]
        role = meanings[role_at[0]][0] if role_at else ""
        return Place(role, meanings[split_at[0]][1] if split_at else NO_SPLIT, "/".join([*others, path.stem]))

    @functools.cached_property
    def class_files(self) -> list[Path]:
        return [
            path for path in self.files if _CLASS_FILE.fullmatch(path.name.lower()) and not self.json_keys.get(path)
        ]

    def class_file(self) -> ClassFile | None:
        """`classes.txt`, or else the topmost file with a usual name. Some tools put a copy in each split."""
        named, outer = self.class_files, self.outer
        while outer and not named:
            named, outer = [path for path in outer.class_files if path.parent == outer.root], outer.outer
        top = min((len(path.parts) for path in named), default=0)
        paths = [self.root / "classes.txt"] if self.root / "classes.txt" in named else named
        files = [read_class_file(path) for path in paths if len(path.parts) == top]
        advice = f"Copy the right one to {self.root / 'classes.txt'}, which goes before all others."
        if len({file.path.parent for file in files}) > 1:  # each may be right for the labels beside it
            advice = "Give each export a folder of its own, with its photos, its labels and its class file."
        return fullest_of(files, advice) if files else self.borrowed_class_file

    def class_list(self, names: Sequence[str], origin: Path, texts: Mapping[str, str] | None = None) -> ClassList:
        self.class_origin = origin
        try:
            return ClassList.of(names, texts=texts)
        except ZegotError as error:
            raise ZegotError(f"{origin}: {error}") from None

    def warn_about(self, items: Sequence[object], what: str, advice: str = "") -> None:
        """The exports of one folder share each warning."""
        if items:
            place, count, first = self._counted.get(what, (len(self.warnings), 0, items[0]))
            self._counted[what] = place, count + len(items), first
            self.warnings[place : place + 1] = [
                f"{count + len(items):,} {what}. The first is {first}. {advice}".strip()
            ]

    def refuse_shape_order(self, form: str) -> None:
        if self.settings.shape_order != "auto":
            self.refuse_unused(form, "shape_order")

    def refuse_unused(self, form: str, *keys: str) -> None:
        for key in keys:
            if getattr(self.settings, key) != getattr(DataSettings, key) and not self.shares_settings:
                raise ZegotError(f"data.{key} has no effect on {self.root}, which is {form}. Remove it.")
