"""The files in which GIS programs keep what an image's own format has no room for."""

import re
from pathlib import Path

SUFFIXES = (".aux.xml", ".msk", ".wld", ".tfw", ".tifw", ".jgw", ".jpgw", ".pgw", ".pngw", ".j2w")


def auxiliary_file(image: Path) -> Path:
    return image.with_name(f"{image.name}.aux.xml")


def mask_file(image: Path) -> Path:
    return image.with_name(f"{image.name}.msk")


def has_sidecar(image: Path) -> bool:
    kind = image.suffix[1:]
    worlds = [f".{kind[:1]}{kind[-1:]}w", f".{kind}w", ".wld"]
    world_files = [image.with_suffix(case(suffix)) for suffix in worlds for case in (str.lower, str.upper)]
    return any(path.is_file() for path in (auxiliary_file(image), mask_file(image), *world_files))


def no_data_beside(image: Path) -> float | None:
    path = auxiliary_file(image)
    tagged = re.search(rb"<NoDataValue[^>]*>([^<]+)<", path.read_bytes()) if path.is_file() else None
    return float(tagged[1]) if tagged else None
