"""Class files of one class a line: names alone, or with ids and colours in columns."""

import csv
import logging
import re
from pathlib import Path

from zegot_jax.data.class_files.entries import Entry, entry_of_record, headings_for, parse_colour
from zegot_jax.errors import ZegotError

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
