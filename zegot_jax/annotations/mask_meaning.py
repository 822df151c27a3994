"""Which class each mask value and colour stands for, from the class file, the palette and the settings."""

import collections
import re
from collections.abc import Sequence
from pathlib import Path

from zegot_jax.annotations.export import Export
from zegot_jax.class_files import VOID_NAMES, ClassFile, Colour, parse_colour
from zegot_jax.classes import VOID, background_named, readable
from zegot_jax.datasets import ade20k
from zegot_jax.datasets.listing import data_root
from zegot_jax.datasets.settings import DataSettings
from zegot_jax.errors import ZegotError
from zegot_jax.images.masks import VALUES, MaskCode
from zegot_jax.text_files import read_list

NO_PALETTE = "none"


def mask_code(file: ClassFile, export: Export) -> tuple[MaskCode, object]:
    """The code, and the same as JSON."""
    settings = export.settings
    values = _class_values(file, settings)
    void = set(chosen_void(settings))
    _check_void_against_classes(void, values, file, export)
    labels = dict.fromkeys(_implied_void(file, settings), VOID)
    labels |= {value: index for index, own in enumerate(values) for value in own}
    labels |= dict.fromkeys(void, VOID)

    ignored = {index for index, own in enumerate(values) if void.issuperset(own)}
    colours = {colour: VOID if index in ignored else index for colour, index in _colours(file, export).items()}
    code = MaskCode.of(labels, _advice(file, values, settings), colours)
    return code, [sorted(labels.items()), sorted(colours.items())]


def chosen_void(settings: DataSettings) -> list[int]:
    single = [] if settings.void_value == -1 else _values_of(settings.void_value, "data.void_value")
    return single + [value for item in settings.void_values for value in _values_of(item, "data.void_values")]


def _implied_void(file: ClassFile, settings: DataSettings) -> list[int]:
    """Void unless it is a class's value."""
    usual = [255, 65535] if settings.void_value == -1 else []
    listed = [entry.value or 0 for entry in file.void if entry.value in VALUES and not settings.mask_values]
    return [-1, *usual, *listed, *([0] if ade20k.is_its_class_file(file.path) else [])]


def _values_of(item: int | str, key: str) -> list[int]:
    """`7`, `7|8`, `1-150` or `0|200-255`."""
    values: list[int] = []
    for part in str(item).split("|"):
        match = re.fullmatch(r"\s*(-?\d+)\s*(?:-\s*(-?\d+)\s*)?", part)
        ends = [int(end) for end in match.groups(match[1])] if match else []
        if not ends or ends[0] > ends[1] or not all(end in VALUES for end in ends):
            raise ZegotError(
                f"{key} has {item!r}. Give values from {VALUES[0]} to {VALUES[-1]}, such as 7, 7|8 or 1-150."
            )
        values += range(ends[0], ends[1] + 1)
    return values


def _class_values(file: ClassFile, settings: DataSettings) -> list[list[int]]:
    count = len(file.classes)
    if not settings.mask_values:
        if rival := next((entry for entry in file.classes if entry.rival_value is not None), None):
            raise ZegotError(
                f"{file.path}, {rival.place}, has two ids, {rival.value} and {rival.rival_value}. Keep only the "
                "column that the masks hold, or list each class's value in data.mask_values."
            )
        return [_values_of(str(entry.value), f"{file.path}, {entry.place},") for entry in file.classes]

    values = [_values_of(item, "data.mask_values") for item in settings.mask_values]
    if len(values) != count:  # a range is then a run of classes, and not one class with many values
        runs = zip(settings.mask_values, values, strict=True)
        values = [group for item, own in runs for group in ([own] if "|" in str(item) else [[v] for v in own])]
    if len(values) != count:
        raise ZegotError(
            f"data.mask_values gives values for {len(values)} classes, but {file.path} has {count}. List one for "
            "each class: 7|8 gives a class two values, and 1-150 stands for 150 classes."
        )
    uses = collections.Counter(value for own in values for value in set(own))
    if shared := [value for value, count in uses.items() if count > 1]:
        raise ZegotError(f"data.mask_values gives {shared[0]} to two classes. Give each class different values.")
    return values


def _check_void_against_classes(void: set[int], values: list[list[int]], file: ClassFile, export: Export) -> None:
    for index, (name, own) in enumerate(zip(file.names, values, strict=True)):
        if not void.issuperset(own):
            continue
        only_by_position = not (file.has_ids or export.settings.mask_values)
        if index == 0 and only_by_position and readable(name) not in VOID_NAMES and background_named([name]) is None:
            raise ZegotError(
                f"0 is set as void, but it is also the value of {name!r}, the first class in {file.path}. If the "
                f"classes start at 1, add --config.data.mask_values=1-{len(values)}. To ignore {name!r} itself, add "
                f"--config.data.mask_values=0-{len(values) - 1}."
            )
        export.warnings.append(
            f"{own[0]} is set as void, so the class {name!r}, whose value it is, gets no pixels. If the class has "
            "another value, list each class's in data.mask_values."
        )


def _advice(file: ClassFile, values: Sequence[Sequence[int]], settings: DataSettings) -> str:
    flat = sorted(value for own in values for value in own)
    is_run = len(flat) > 2 and flat[-1] - flat[0] == len(flat) - 1
    shown = f"{flat[0]} to {flat[-1]}" if is_run else ", ".join(map(str, flat[:12])) + ", …" * (len(flat) > 12)
    advice = f"The {len(values)} classes in {file.path.name} have the values {shown}."
    if flat[0] == 1 and not settings.mask_values and 0 not in chosen_void(settings):
        return (
            f"{advice} If 0 means unlabelled, pass --config.data.void_values=0. If it means {file.names[0]!r}, pass "
            f"--config.data.mask_values=0-{len(values) - 1}."
        )
    if not (file.has_ids or settings.mask_values):
        advice += f" If the masks count from 1, set data.mask_values to 1-{len(values)}."
    return f"{advice} data.mask_values lists other values for them, and data.void_values those to ignore."


def _colours(file: ClassFile, export: Export) -> dict[Colour, int]:
    given = export.settings.palette
    if given == NO_PALETTE:
        return {}
    path = data_root(export.settings) / Path(given).expanduser() if given else file.path.with_name("palette.txt")
    if given or path.exists():
        return _read_palette(path, len(file.classes))
    owners = collections.defaultdict(list)
    for index, entry in enumerate(file.classes):
        if entry.colour:
            owners[entry.colour].append(index)
    shared = [f"{colour}, of {[file.names[k] for k in own]}" for colour, own in owners.items() if len(own) > 1]
    export.warn_about(shared, f"colour(s) in {file.path} belong to several classes, so no mask may use them")
    void = {entry.colour: VOID for entry in file.void if entry.colour and entry.colour not in owners}
    return void | {colour: own[0] for colour, own in owners.items() if len(own) == 1}


def _read_palette(path: Path, count: int) -> dict[Colour, int]:
    colours = []
    for line in read_list(path):
        if colour := parse_colour(line):
            colours.append(colour)
        elif not line.startswith("# "):
            raise ZegotError(f"{path} has the line {line!r}. Write a colour as `128 0 64` or `#800040`.")
    if len(colours) not in (count, count + 1) or len(set(colours)) < len(colours):
        raise ZegotError(
            f"{path} has {len(set(colours))} different colours in {len(colours)} lines. Give one for each of the "
            f"{count} classes, and perhaps one more for void."
        )
    return {colour: index if index < count else VOID for index, colour in enumerate(colours)}
