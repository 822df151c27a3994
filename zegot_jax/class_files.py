"""Class files: plain lists, tables with or without a header, CVAT's label maps, JSON and YAML."""

import collections
import csv
import dataclasses
import json
import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from zegot_jax.classes import readable, require_printable
from zegot_jax.errors import ZegotError, bullet_list
from zegot_jax.text_files import read_text

Colour = tuple[int, int, int]

# For each field, its headings from the most to the least telling, without case, spaces or punctuation.
_HEADINGS = {
    "name": "name classname labelname categoryname names classnames title class label category classes labels "
    "categories objectname object",
    "id": "pixelvalue maskvalue value id classid labelid categoryid idx index classindex trainid pixel number no",
    "colour": "color colour rgb hex colorrgb colourrgb rgbcolor rgbvalues hexcolor colorhex colorcode",
    "red": "r red",
    "green": "g green",
    "blue": "b blue",
}
Lines = dict[int, str]  # by line number

_MARK = r" *[\t,;:|=]\s*"
_GAP = rf"(?:{_MARK}|\s+)"
_ID = r"\"?(?P<id>-?\d{1,9})(?:\.0)?\"?"
_NAME = r"(?P<name>.*?[^\W\d].*?)"
_RGB = r"\"?(?P<colour>#[0-9a-fA-F]{6}|[(\[]?\d{1,3}(?:[\s,;]+\d{1,3}){2}[)\]]?)\"?"
# Columns with no header. A layout holds only if it fits every line.
_LAYOUTS = (
    rf"(?P<name>[^:]+):{_RGB}:[^:]*:[^:]*",  # CVAT
    rf"{_ID}{_GAP}{_RGB}{_GAP}{_NAME}",
    rf"{_ID}{_GAP}{_NAME}{_GAP}{_RGB}",
    rf"{_NAME}{_MARK}{_ID}{_GAP}{_RGB}",
    rf"{_RGB}{_GAP}{_NAME}",
    rf"{_NAME}{_GAP}{_RGB}",
    rf"{_ID}(?:{_MARK}|[.)]\s+|\s+-\s+)(?P<name>.*)",
    rf"{_NAME}{_MARK}{_ID}",
)
# After a mere space a number may be part of the name, as in `7 up` and `route 66`.
_SPACED_LAYOUTS = (rf"{_ID} +{_NAME}", rf"{_NAME} +{_ID}")
# A `#` also starts a heading for numbers, a colour in a table's first column, and a spreadsheet's error.
_COMMENT = r"\s*(#(?![,;\t]\w|[0-9a-fA-F]{6} *[,;\t|]|N/A|[A-Z/0]+[!?])|\"?sep=.\"?$|```)"
_LEFTOVER_COLUMN = r"\t|::\"?$|[,;] *(\d+\.?\d*|#\w{6})$"
_TITLE_LINES = 3  # how many may stand above a header
_log = logging.getLogger(__name__)
_LIST_KEYS = ("id2label", "names", "classes", "class_names", "categories", "labels", "label2id")
IGNORE = "__ignore__"  # labelme's name for void
VOID_NAMES = ("void", "ignore", "ignored", "unlabeled", "unlabelled")
_VOID_VALUES = (-1, 255, 65535)
_VOC_BORDER = (224, 224, 192)


class Entry(NamedTuple):
    name: str
    place: str  # such as "line 3"
    value: int | None = None
    colour: Colour | None = None
    rival_value: int | None = None  # from a second column of ids, such as Cityscapes' trainId


def headings_for(field: str, headings: Iterable[str]) -> list[str]:
    plain = {re.sub(r"[\W_]", "", heading.lower()): heading for heading in headings}
    return [plain[word] for word in _HEADINGS[field].split() if word in plain]


def parse_colour(given: Any) -> Colour | None:
    """`#800040`, `128 0 64`, `(128, 0, 64)` or a list of three."""
    text = " ".join(map(str, given)) if isinstance(given, list) else str(given).strip()
    if re.fullmatch(r"#?[0-9a-fA-F]{6}", text):
        channels = list(bytes.fromhex(text[-6:]))
    else:
        parts = re.split(r"[\s,;]+", text.removeprefix("rgb").strip("()[] "))
        channels = [int(part) if part.isdecimal() else 256 for part in parts]
    return (channels[0], channels[1], channels[2]) if len(channels) == 3 and max(channels) < 256 else None


def parse_id(given: Any) -> int | None:
    """Spreadsheets may write 3 as 3.0 or 3E+00."""
    text = str(given).strip()
    if re.fullmatch(r"[-+]?\d{1,15}([.,]0+|(\.\d+)?E\+0\d)?", text):
        number = float(text.replace(",", "."))
        return int(number) if number.is_integer() else None
    return None


def entry_of_record(record: Mapping[str, Any], place: str, path: Path) -> Entry:
    """From a table's row or a JSON object."""
    named = headings_for("name", record)
    # In `class,name` or `label,category`, a column of numbers holds the ids.
    numeric = [heading for heading in named if len(named) > 1 and parse_id(record[heading]) is not None]
    name = record[next((heading for heading in named if heading not in numeric), named[0])] if named else None
    if not isinstance(name, str):
        raise ZegotError(f"{path}, {place}, has no class name among {', '.join(record)}. Put it under `name`.")

    ids = []
    for heading in headings_for("id", record) or numeric:
        if (value := parse_id(record[heading])) is None:
            raise ZegotError(f"{path}, {place}, has {record[heading]!r} as its {heading}. Give a whole number.")
        ids.append(value)
    rival = next((value for value in ids if value != ids[0]), None)
    return Entry(name.strip(), place, ids[0] if ids else None, _colour_of(record, place, path), rival)


def _colour_of(record: Mapping[str, Any], place: str, path: Path) -> Colour | None:
    channels = [record[heading] for field in ("red", "green", "blue") for heading in headings_for(field, record)[:1]]
    whole = [record[heading] for heading in headings_for("colour", record)]
    given = [parse_id(channel) for channel in channels] if len(channels) == 3 else next(iter(whole), None)
    if not given:
        return None
    if (colour := parse_colour(given)) is None:
        raise ZegotError(f"{path}, {place}, has the colour {given!r}. Write a colour as `128 0 64` or `#800040`.")
    return colour


def entries_of_lines(text: str, path: Path) -> list[Entry]:
    lines = _without_comments(text)
    if not lines:
        return []
    if (table := _table(lines, path)) is not None:
        return table
    lines = {number: line.strip().rstrip(",;\t ") for number, line in lines.items()}
    (first, top), *rest = lines.items()
    _refuse_header_without_names(top, [line for _, line in rest], path)
    if entries := _columns(lines):
        return entries
    below = _columns(dict(rest)) if len(rest) > 1 else None
    if below or (rest and headings_for("name", [top])):
        _log.warning("%s, line %d, is taken as a header: %r. If it is a class, number every line.", path, first, top)
        lines = dict(rest)
    return below or _names_alone(lines, path)


def _refuse_header_without_names(top: str, rest: list[str], path: Path) -> None:
    cells = re.split("[,;\t]", top)
    of_numbers = headings_for("id", cells) + headings_for("colour", cells)
    all_headings = len(of_numbers + headings_for("name", cells)) == len(cells)
    if of_numbers and all_headings and (len(cells) > 1 or (rest and all(line.isdecimal() for line in rest))):
        raise ZegotError(f"{path} has the header {top!r}, but no class names. List them in a column headed `name`.")


def _without_comments(text: str) -> Lines:
    lines = {number: line for number, line in enumerate(text.splitlines(), start=1) if line.strip().strip(',;"\t ')}
    colours_lead = all(re.match(r"\s*#([0-9a-fA-F]{6}\W+\w|\s)", line) for line in lines.values())
    comment = r"\s*#\s" if colours_lead else _COMMENT
    return {number: re.sub(r" +# .*", "", line) for number, line in lines.items() if not re.match(comment, line)}


def _cells(line: str, delimiter: str) -> list[str]:
    row = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in row]


def _table(lines: Lines, path: Path) -> list[Entry] | None:
    """The rows below a header, if there is one."""
    spreadsheet = path.suffix.lower() in (".csv", ".tsv")
    for titles, start in enumerate(list(lines)[: _TITLE_LINES + 1]):
        rows = {number: line for number, line in lines.items() if number > start and line.strip("|-: ")}
        for delimiter in "\t,;|: ":
            header = _cells(lines[start], delimiter)
            if len(header) < 2 or not headings_for("name", header) or any(cell.isdecimal() for cell in header):
                continue
            # `red label` and `label, tag` may be classes, so the rows must bear the header out.
            in_columns = bool(rows) and all(delimiter in line for line in rows.values())
            numbered = any(re.search(r"\d|#\w{6}", line) for line in rows.values())
            telling = numbered and any(headings_for(field, header) for field in ("id", "colour", "red"))
            marked = delimiter == "\t" or (spreadsheet and delimiter in ",;")
            if (marked and (telling or in_columns)) or (in_columns and (telling or (not titles and delimiter != " "))):
                return [_row(header, line, delimiter, f"line {number}", path) for number, line in rows.items()]
    return None


def _row(header: list[str], line: str, delimiter: str, place: str, path: Path) -> Entry:
    cells = _cells(line, delimiter)
    while len(cells) > len(header) and not cells[-1]:
        cells.pop()
    if (extra := len(cells) - len(header)) > 0:  # the name holds the delimiter, unquoted
        at = header.index(headings_for("name", header)[0])
        cells[at : at + extra + 1] = [{",": ", "}.get(delimiter, delimiter).join(cells[at : at + extra + 1])]
    return entry_of_record(dict(zip(header, cells + [""] * -extra, strict=True)), place, path)


def _columns(lines: Lines) -> list[Entry] | None:
    for layout in _LAYOUTS:
        if entries := _matching(layout, lines):
            return entries
    for layout in _SPACED_LAYOUTS:
        entries = _matching(layout, lines) or []
        if len({entry.name for entry in entries}) == len(entries) > 1 and entries[0].value in (0, 1):
            return entries
    return None


def _matching(layout: str, lines: Lines) -> list[Entry] | None:
    entries = []
    for number, line in lines.items():
        if not (match := re.fullmatch(layout, line)):
            return None
        fields = match.groupdict()
        colour = parse_colour(fields.get("colour"))
        if ("colour" in fields and colour is None) or re.search(_LEFTOVER_COLUMN, fields["name"].strip()):
            return None
        value = int(fields["id"]) if "id" in fields else None
        entries.append(Entry(_unquoted(fields["name"]), f"line {number}", value, colour))
    return entries


def _names_alone(lines: Lines, path: Path) -> list[Entry]:
    in_columns = {n for n, line in lines.items() if re.search(_LEFTOVER_COLUMN, line) or _columns({n: line})}
    if len(in_columns) > len(lines) / 2 or any(re.search(r"\t|::", line) for line in lines.values()):
        odd = min(lines.keys() - in_columns if len(lines) / 2 < len(in_columns) < len(lines) else in_columns or lines)
        raise ZegotError(
            f"{path}, line {odd}, is {lines[odd]!r}, so the file's columns are unclear. Give every line the same "
            "columns, under a header such as `id,name`."
        )
    return [Entry(_unquoted(line), f"line {number}") for number, line in lines.items()]


def _unquoted(name: str) -> str:
    quoted = re.fullmatch(r'"((?:[^"]|"")*)"', name.strip())
    return (quoted[1].replace('""', '"') if quoted else name).strip()


def parse_tree(text: str, path: Path) -> Any:
    """The content of a JSON or YAML file, or None for any other text."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(content := dict(pairs)) < len(pairs):
            keys = [key for key, _ in pairs]
            repeats = ", ".join(repr(key) for key in content if keys.count(key) > 1)
            raise ZegotError(f"{path} has the duplicate key(s) {repeats}. Change or remove them.")
        return content

    class TextLoader(yaml.BaseLoader):  # it keeps each scalar as text, so that a class named `no` is not False
        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            super().construct_mapping(node, deep)
            return without_repeats([(key.value, self.construct_object(value, deep)) for key, value in node.value])

    suffix = path.suffix.lower()
    try:
        if suffix in (".yaml", ".yml"):
            return yaml.load(text, TextLoader) or []
        if suffix == ".json" or "".join(text.split())[:2] in ('["', "[{", '{"', "[["):
            return json.loads(text, object_pairs_hook=without_repeats) or []
    except (json.JSONDecodeError, yaml.YAMLError, RecursionError) as error:
        raise ZegotError(f"{path} cannot be parsed: {' '.join(str(error).split())}. Correct it.") from None
    return None


def entries_of_tree(tree: Any, path: Path) -> list[Entry]:
    if isinstance(tree, dict) and not (len(tree) > 1 and all(map(parse_colour, tree.values()))):
        tree = next((tree[key] for key in _LIST_KEYS if isinstance(tree.get(key), list | dict)), tree)
    if isinstance(tree, list):
        return [_entry_of_item(item, f"entry {number}", path) for number, item in enumerate(tree, start=1)]
    if isinstance(tree, dict):
        return [_entry_of_pair(*pair, f"entry {number}", path) for number, pair in enumerate(tree.items(), start=1)]
    raise ZegotError(f'{path} holds no list of classes. Write one as ["cat", "dog"].')


def _entry_of_item(item: Any, place: str, path: Path) -> Entry:
    if isinstance(item, str):
        return Entry(item.strip(), place)
    if isinstance(item, dict):
        return entry_of_record(item, place, path)
    if isinstance(item, list) and all(isinstance(wording, str) for wording in item):
        return Entry(", ".join(item), place)
    raise ZegotError(f"{path}, {place}, is {item!r}, which is no class name. Write a name in quotes.")


def _entry_of_pair(key: str, value: Any, place: str, path: Path) -> Entry:
    """An id with its class, or a name with its id or colour."""
    if (id_ := parse_id(key)) is not None and not isinstance(value, int):
        return _entry_of_item(value, place, path)._replace(value=id_)
    if isinstance(value, dict):
        return entry_of_record(value if headings_for("name", value) else value | {"name": key}, place, path)
    if (id_ := parse_id(value)) is not None:
        return Entry(key.strip(), place, id_)
    if colour := parse_colour(value):
        return Entry(key.strip(), place, colour=colour)
    raise ZegotError(f"{path}, {place}, pairs {key!r} with no id or colour. Give a list of names, or names with ids.")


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
