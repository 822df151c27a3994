"""Class files: plain lists, tables with or without a header, CVAT's label maps, JSON and YAML."""

import collections
import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

from zegot_jax.data.class_files.entries import Entry
from zegot_jax.data.class_files.lines import entries_of_lines
from zegot_jax.data.class_files.trees import entries_of_tree, parse_tree
from zegot_jax.data.classes import readable, require_printable
from zegot_jax.data.lists import read_text
from zegot_jax.errors import ZegotError, bullet_list

IGNORE = "__ignore__"  # labelme's name for void
VOID_NAMES = ("void", "ignore", "ignored", "unlabeled", "unlabelled")
_VOID_VALUES = (-1, 255, 65535)
_VOC_BORDER = (224, 224, 192)
_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class ClassFile:
    path: Path
    classes: Sequence[Entry]  # each has a value: its id, or else its place in the file
    void: Sequence[Entry]
    has_ids: bool

    @property
    def names(self) -> list[str]:
        return [entry.name for entry in self.classes]


def read_class_names(path: Path) -> list[str]:
    """The names as typed, in the order of their ids. A line of synonyms, such as `tv|monitor`, is one name."""
    names = read_class_file(path).names
    if len(names) == 1:
        _log.warning(
            "%s lists one class, %r, so every pixel gets it. Write each class on a line of its own.", path, names[0]
        )
    return names


def read_class_file(path: Path) -> ClassFile:
    text = read_text(path)
    tree = parse_tree(text, path)
    entries = entries_of_lines(text, path) if tree is None else entries_of_tree(tree, path)
    for entry in entries:
        require_printable(entry.name, f"{path}, {entry.place},")

    has_ids = any(entry.value is not None for entry in entries)
    if has_ids:
        _check_ids(entries, path)
        entries.sort(key=lambda entry: entry.value or 0)
    else:
        first = -1 if entries and entries[0].name == IGNORE else 0  # labelme counts from -1
        entries = [entry._replace(value=value) for value, entry in enumerate(entries, start=first)]
    void = [entry for entry in entries if _is_void(entry, has_ids)]
    classes = [entry for entry in entries if not _is_void(entry, has_ids)]
    if not classes:
        raise ZegotError(f"{path} is empty of classes. Write one name on each line.")
    _refuse_repeats("class name", [(readable(entry.name), entry) for entry in classes], path)
    return ClassFile(path, classes, void, has_ids)


def _is_void(entry: Entry, has_ids: bool) -> bool:
    """`unlabeled` alone may be a class that is scored, so its id or colour must say void as well."""
    marked = (has_ids and entry.value in _VOID_VALUES) or entry.colour == _VOC_BORDER
    return entry.name == IGNORE or (marked and readable(entry.name) in VOID_NAMES)


def _check_ids(entries: Sequence[Entry], path: Path) -> None:
    for entry in entries:
        if entry.value is None:
            raise ZegotError(f"{path}, {entry.place}, gives {entry.name!r} no id, unlike the others. Add one.")
    _refuse_repeats("id", [(entry.value, entry) for entry in entries if not _is_void(entry, True)], path)


def _refuse_repeats(what: str, keyed: Sequence[tuple[object, Entry]], path: Path) -> None:
    groups = collections.defaultdict(list)
    for key, entry in keyed:
        groups[key].append(f"{entry.name!r} ({entry.place})")
    if repeats := [" and ".join(group) for group in groups.values() if len(group) > 1]:
        count = len(keyed) - len(groups)
        raise ZegotError(f"{path} has {count} duplicate {what}(s). Change or remove:{bullet_list(repeats)}")
