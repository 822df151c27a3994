"""The files of an export, and what the usual folder names say about them."""

import functools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from zegot_jax.data.class_files import ClassFile, read_class_file
from zegot_jax.data.classes import ClassList
from zegot_jax.data.photos import PHOTO_SUFFIXES, list_files
from zegot_jax.data.settings import DataSettings
from zegot_jax.errors import ZegotError

NO_SPLIT = ""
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
_HEAD_BYTES = 2**16


class Place(NamedTuple):
    role: str  # "photo", "mask" or ""
    split: str
    id: str  # the path, without its suffix and the folders that gave the role and the split


@functools.lru_cache(maxsize=4096)
def _folder_meaning(name: str) -> tuple[str, str]:
    """The role and the split in a name such as `masks`, `val2017` or `train_images`."""
    split, rest = NO_SPLIT, name.lower()
    if match := _SPLIT_FOLDER.fullmatch(rest):
        split, rest = SPLIT_WORDS[match["split"]], match["before"] or match["after"] or ""
    return next((role for role, words in _ROLES.items() if re.fullmatch(words, rest)), ""), split


class Export:
    def __init__(self, root: Path, settings: DataSettings) -> None:
        self.root, self.settings = root, settings
        self.problems: list[str] = []
        self.warnings: list[str] = []
        # Prepared data and its sheet may be kept inside the export.
        self.files = [path for path in list_files(root, ("",)) if "zegot_segmentation" not in self.parts(path)]
        self._has_plain_folders = (root / "images").is_dir() and (root / "masks").is_dir()

    def parts(self, path: Path) -> tuple[str, ...]:
        """Below the root, or only the name of a file that lies elsewhere."""
        depth = len(self.root.parts)
        return path.parts[depth:] if path.parts[:depth] == self.root.parts else (path.name,)

    def ending_in(self, *suffixes: str) -> list[Path]:
        return [path for path in self.files if path.name.lower().endswith(suffixes)]

    @functools.cached_property
    def images(self) -> list[Path]:
        return self.ending_in(*PHOTO_SUFFIXES)

    @functools.cached_property
    def json_keys(self) -> dict[Path, set[str]]:
        """The keys near the start of each JSON file, which tell its format without parsing all of it."""
        keys = {}
        for path in self.ending_in(".json"):
            try:
                with path.open("rb") as file:
                    head = file.read(_HEAD_BYTES).replace(b"\0", b"").decode("latin-1")
            except OSError as error:
                raise ZegotError(f"{path} cannot be read: {error.strerror}. Restore or remove it.") from error
            keys[path] = set(re.findall(r'"(images|annotations|shapes)"\s*:\s*\[', head))
            if re.search(r'"imageData"\s*:', head):  # a whole photo may come before labelme's shapes
                keys[path].add("shapes")
        return keys

    def place(self, path: Path) -> Place:
        folders = self.parts(path)[:-1]
        meanings = [_folder_meaning(name) for name in folders]
        with_role = [depth for depth, (role, _) in enumerate(meanings) if role]
        # The innermost counts, as in `segmentation/images`. Below `images` and `masks`, any subfolder name is free.
        role_at = with_role[:1] if self._has_plain_folders else with_role[-1:]
        split_at = [depth for depth, (_, split) in enumerate(meanings) if split][:1]
        others = [name for depth, name in enumerate(folders) if depth not in role_at + split_at]
        role = meanings[role_at[0]][0] if role_at else ""
        return Place(role, meanings[split_at[0]][1] if split_at else NO_SPLIT, "/".join([*others, path.stem]))

    def class_file(self) -> ClassFile | None:
        """`classes.txt`, or else the topmost file with a usual name. Some tools put a copy in each split."""
        named = [path for path in self.files if _CLASS_FILE.fullmatch(path.name.lower())]
        named = [path for path in named if not self.json_keys.get(path)]
        top = min((len(path.parts) for path in named), default=0)
        paths = [self.root / "classes.txt"] if self.root / "classes.txt" in named else named
        files = [read_class_file(path) for path in paths if len(path.parts) == top]
        for other in files[1:]:
            if [(e.name, e.value) for e in other.classes] != [(e.name, e.value) for e in files[0].classes]:
                raise ZegotError(
                    f"{files[0].path} and {other.path} list different classes. Copy the right one to "
                    f"{self.root / 'classes.txt'}, which goes before all others."
                )
        return max(files, key=lambda file: file.classes[0].colour is not None, default=None)

    def class_list(self, names: Sequence[str], origin: Path, texts: Mapping[str, str] | None = None) -> ClassList:
        try:
            return ClassList.of(names, self.settings.unseen, texts)
        except ZegotError as error:
            raise ZegotError(f"{origin}: {error}") from None

    def warn_about(self, items: Sequence[object], what: str) -> None:
        if items:
            self.warnings.append(f"{len(items):,} {what}. The first is {items[0]}.")

    def refuse_unused(self, form: str, *keys: str) -> None:
        for key in keys:
            if getattr(self.settings, key) != getattr(DataSettings, key):
                raise ZegotError(f"data.{key} has no effect on {self.root}, which is {form}. Remove it.")
