"""Reads text files as people save them, in any Unicode encoding."""

import codecs
import re
from pathlib import Path

from zegot_jax.errors import ZegotError
from zegot_jax.files import refuse_lfs_pointer

_NUMBERED = re.compile(r"(\d+)\s*(?::\s*|[.)]\s+|\t\s*)(.*)")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]")


def read_list(path: Path) -> list[str]:
    """A text file with one entry a line, however it was saved.

    The entries, without blank lines, outer spaces, or a `1: name` numbering that runs through the file.
    """
    lines = [line.strip() for line in read_text(path).splitlines() if line.strip()]
    if not lines:
        raise ZegotError(f"{path} is empty. Write one entry on each line.")
    matches = [match for line in lines if (match := _NUMBERED.fullmatch(line))]
    if len(matches) < len(lines):
        return lines
    for expected, match in enumerate(matches, start=int(matches[0][1])):
        if int(match[1]) != expected:
            raise ZegotError(
                f"{path} is numbered out of sequence at {match[0]!r}. Entries count by their order, so renumber them."
            )
    return [match[2] for match in matches]


def read_text(path: Path) -> str:
    text = _decode(path)
    for number, line in enumerate(text.splitlines(), start=1):
        if _CONTROL.search(line.strip()):
            raise ZegotError(f"{path}, line {number}, has a control character: {line!r}. Remove it.")
    return text


def _decode(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ZegotError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    refuse_lfs_pointer(raw, path)
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw.count(0) > max(1, len(raw) // 20):  # UTF-16 with no mark, as opposed to a stray NUL
        encoding = "utf-16-be" if raw.index(0) % 2 == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        return raw.decode(encoding).replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ZegotError(f"{path}, line {line}, is not valid {encoding.upper()}. Save the file as UTF-8.") from None
