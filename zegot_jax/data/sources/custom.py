"""The user's own photos and masks."""

import re
from collections.abc import Sequence
from pathlib import Path

from zegot_jax.data.classes import VOID, ClassList
from zegot_jax.data.lists import read_list
from zegot_jax.data.masks import MASK_SUFFIXES, Colour, MaskCode
from zegot_jax.data.photos import PHOTO_SUFFIXES, list_files
from zegot_jax.data.settings import DataSettings
from zegot_jax.data.sources.listing import Listing, Sample, data_root, require_layout
from zegot_jax.errors import ZegotError, require_choice

_INSTRUCTIONS = """Set --config.data.root to a folder that holds:
  classes.txt                  one name a line; the first is class 0
  images/{train,val}/NAME.jpg  or any other photo format
  masks/{train,val}/NAME.png   a class index for each pixel; 255 is void"""


def class_list(settings: DataSettings) -> ClassList:
    path = require_layout(settings, ["classes.txt"], _INSTRUCTIONS) / "classes.txt"
    names = read_list(path)
    try:
        return ClassList.of(names, settings.unseen)
    except ZegotError as error:
        raise ZegotError(f"{path}: {error}") from None


def find(settings: DataSettings) -> Listing:
    folders = [f"{kind}/{split}" for kind in ("images", "masks") for split in ("train", "val")]
    root = require_layout(settings, ["classes.txt", *folders], _INSTRUCTIONS)
    require_choice("data.mask_orientation", settings.mask_orientation, ("auto", "upright", "stored"))
    count = len(class_list(settings))
    values, colours = _mask_values(settings, count), _palette(settings, count)
    advice = (
        f"classes.txt has {count} classes. Masks hold 0 to {count - 1}, unless data.mask_values lists the value of "
        "each class; data.void_value names the value to ignore."
    )
    code = MaskCode.of(values, advice, colours)
    problems: list[str] = []
    splits = {split: _pair(root, split, code, problems) for split in ("train", "val")}

    def refuse_binary_masks(pixels: Sequence[int], void_pixels: int) -> None:
        if void_pixels and not any(pixels[1:]) and settings.void_value < 0 and not settings.mask_values:
            raise ZegotError(
                f"The masks in {root / 'masks'} hold only 0 and 255, and 255 means void. If 255 marks your object, "
                'list two classes in classes.txt and pass --config.data.mask_values="0, 255". '
                "If it does mean void, pass --config.data.void_value=255."
            )

    return Listing(
        splits,
        "custom data",
        meaning=[sorted(values.items()), sorted(colours.items())],
        problems=problems,
        orientation=settings.mask_orientation,
        check_totals=refuse_binary_masks,
    )


def _pair(root: Path, split: str, code: MaskCode, problems: list[str]) -> list[Sample]:
    def by_id(folder: Path, suffixes: tuple[str, ...]) -> dict[str, Path]:
        files: dict[str, Path] = {}
        for path in list_files(folder, suffixes):
            if (twin := files.setdefault(path.relative_to(folder).with_suffix("").as_posix(), path)) != path:
                problems.append(f"{twin} and {path.name} have the same name, so they cannot be paired. Rename one.")
        return files

    photos, masks = by_id(root / "images" / split, PHOTO_SUFFIXES), by_id(root / "masks" / split, MASK_SUFFIXES)
    problems += [
        f"{path} has no photo. Add it, or remove the mask." for id_, path in masks.items() if id_ not in photos
    ]
    return [
        Sample(id_, photo, masks.get(id_, root / "masks" / split / f"{id_}.png"), code.read_image)
        for id_, photo in photos.items()
    ]


def _mask_values(settings: DataSettings, count: int) -> dict[int, int]:
    values = settings.mask_values or range(count)
    if len(set(values)) != count or len(values) != count or not all(0 <= value < 2**16 for value in values):
        raise ZegotError(f"data.mask_values must list {count} different values in 0 to 65535, one for each class.")
    if settings.void_value >= 2**16:
        raise ZegotError(f"data.void_value is {settings.void_value}. Masks hold values up to 65535.")
    labels = {value: index for index, value in enumerate(values)}
    if settings.void_value >= 0:
        return labels | {settings.void_value: VOID}
    return {255: VOID, 65535: VOID} | labels


def _palette(settings: DataSettings, count: int) -> dict[Colour, int]:
    path = data_root(settings) / Path(settings.palette or "palette.txt").expanduser()
    if not settings.palette and not path.exists():
        return {}
    colours = [_parse_colour(line, path) for line in read_list(path)]
    if len(colours) not in (count, count + 1) or len(set(colours)) < len(colours):
        raise ZegotError(
            f"{path} has {len(set(colours))} different colours in {len(colours)} lines. Give one for each of the "
            f"{count} classes, and perhaps one more for void."
        )
    return {colour: index if index < count else VOID for index, colour in enumerate(colours)}


def _parse_colour(line: str, path: Path) -> Colour:
    if re.fullmatch(r"#[0-9a-fA-F]{6}", line):
        channels = list(bytes.fromhex(line[1:]))
    else:
        channels = [int(part) if part.isdecimal() else 256 for part in re.split(r"[\s,;]+", line.strip("()[]"))]
    if len(channels) != 3 or max(channels) > 255:
        raise ZegotError(f"{path} has the line {line!r}. Write a colour as `128 0 64` or `#800040`.")
    return channels[0], channels[1], channels[2]
