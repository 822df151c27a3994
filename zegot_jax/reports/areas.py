"""`predict`'s table of how much of each photo each class covers."""

import collections
import csv
import functools
import itertools
import json
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from zegot_jax.annotations.geotiff import PixelArea
from zegot_jax.files import digest_of, is_free, read_json, remove_scratch_files, replacing, require_format, writing
from zegot_jax.reports.tables import Table

_HEADER = ("photo", "class", "pixels", "share", "area", "area_unit", "result")
_ORIGINS, _FORMAT_VERSION = ".zegot_areas", 1
_ENCODING = "utf-8-sig"  # without the mark, Excel garbles names that are not ASCII
_STRIPE_PIXELS = 2**22  # counted at a time, since `bincount` widens them to 8 bytes
_log = logging.getLogger(__name__)


class _Origin(NamedTuple):
    """What a result's rows were counted from. A hidden file keeps it, so a later call can tell if they still hold."""

    photo: str  # its real path
    photo_digest: str
    labels: str  # the file that holds them, below the output folder
    labels_digest: str = ""


class _Counts(NamedTuple):
    photo: Path
    classes: Sequence[str]
    pixels: Int[np.ndarray, " K"]
    size: int
    pixel: PixelArea | None


class AreaTable:
    """Has each photo once. It keeps an earlier call's rows while their labels are unchanged.

    Several threads may add to it.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._counts: dict[str, _Counts] = {}
        self._origins: dict[str, _Origin] = {}  # this and the next go by the cell that names the result
        self._earlier = _read_origins(folder / _ORIGINS)
        self._gone: dict[str, set[str]] = collections.defaultdict(set)  # paths, by the digest of the photo that left
        for origin in self._earlier.values():
            if not os.path.exists(origin.photo):
                self._gone[origin.photo_digest].add(origin.photo)

    def former_paths(self, photo: Path) -> set[str]:
        """Where earlier calls found this photo, before it was moved or its folder was renamed."""
        return self._gone.get(digest_of(photo), set()) if self._gone and os.access(photo, os.R_OK) else set()

    def add(
        self,
        photo: Path,
        result: Path,
        labels_file: Path,
        labels: Int[np.ndarray, "H W"],
        classes: Sequence[str],
        pixel: PixelArea | None,
    ) -> None:
        counts, step = np.zeros(len(classes) + 1, np.int64), max(1, _STRIPE_PIXELS // labels.shape[1])
        for top in range(0, len(labels), step):
            counts += np.bincount(labels[top : top + step].ravel() + 1, minlength=len(counts))
        name, labels_name = (path.relative_to(self._folder).as_posix() for path in (result, labels_file))
        self._origins[_cell(name)] = _Origin(os.path.realpath(photo), digest_of(photo), labels_name)
        self._counts[name] = _Counts(photo, classes, counts[1:], labels.size, pixel)

    def close(self) -> None:
        if not self._counts:
            return
        usual = self._folder / "areas.csv"
        further = (usual.with_stem(f"areas_{number}") for number in itertools.count(2))
        if (path := next(filter(is_free, itertools.chain([usual], further)))) != usual:
            _log.warning("%s may have been edited, so the table of areas is %s", usual, path)
        remove_scratch_files([path, self._folder / _ORIGINS])
        digest = functools.cache(self._digest)  # a COCO file holds the labels of all photos
        with (
            writing(path) as scratch,
            scratch.open("w", encoding=_ENCODING, errors="backslashreplace", newline="") as file,
        ):
            plain = csv.writer(file, lineterminator="\n")
            plain.writerow(_HEADER)
            if path.exists():
                plain.writerows(self._rows_that_still_hold(path, digest))
            for result in sorted(self._counts):  # one at a time, as all the rows may not fit in memory
                file.write(self._table(result).csv().partition("\n")[2] + "\n")
        new = {cell: origin._replace(labels_digest=digest(origin.labels)) for cell, origin in self._origins.items()}
        _write_origins(self._folder / _ORIGINS, self._earlier | new)

    def _digest(self, name: str) -> str:
        return digest_of(self._folder / name) if (self._folder / name).is_file() else ""

    def _rows_that_still_hold(self, table: Path, digest: Callable[[str], str]) -> Iterator[list[str]]:
        counted = {
            path for new in self._origins.values() for path in (new.photo, *self._gone.get(new.photo_digest, ()))
        }

        @functools.cache
        def holds(cell: str) -> bool:
            if cell in self._origins:
                return False
            if origin := self._earlier.get(cell):
                return origin.photo not in counted and digest(origin.labels) == origin.labels_digest != ""
            result = self._folder / cell.removeprefix("'")  # release 0.5.0 kept no origins
            return result.is_file() and is_free(result)

        with table.open(encoding=_ENCODING, newline="") as file:
            yield from (row for row in itertools.islice(csv.reader(file), 1, None) if holds(row[-1]))

    def _table(self, result: str) -> Table:
        photo, classes, counts, size, pixel = self._counts[result]
        rows = [
            [str(photo), name, count, count / size, pixel and count * pixel.size, pixel and pixel.unit, result]
            for name, count in zip(classes, counts.tolist(), strict=True)
        ]
        return Table(_HEADER, rows)


def _cell(name: str) -> str:
    """As it is read back from the table."""
    line = Table([""], [[name]]).csv().partition("\n")[2]
    return next(csv.reader([line.encode(errors="backslashreplace").decode()]))[0]


def _read_origins(path: Path) -> dict[str, _Origin]:
    if not path.exists():
        return {}
    require_format(stored := read_json(path), _FORMAT_VERSION, path)
    return {cell: _Origin(**origin) for cell, origin in stored["results"].items()}


def _write_origins(path: Path, origins: dict[str, _Origin]) -> None:
    results = {cell: origin._asdict() for cell, origin in sorted(origins.items())}
    with replacing(path) as scratch:  # as ASCII, since a file's name need not be valid Unicode
        scratch.write_text(json.dumps({"format_version": _FORMAT_VERSION, "results": results}))
