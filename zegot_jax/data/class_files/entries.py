"""One entry of a class file, and what the usual column headings and JSON keys mean."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from zegot_jax.errors import ZegotError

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
