"""A folder that holds several exports, such as rounds of labelling. Each is read by its own format and classes."""

import collections
import contextlib
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from zegot_jax.annotations import yolo
from zegot_jax.annotations.data_yaml import find_data_yaml
from zegot_jax.annotations.export import SPLIT_WORDS, SUFFIX, Export, folder_meaning, fullest_of, read_marks
from zegot_jax.class_files import ClassFile, read_class_file
from zegot_jax.classes import BACKGROUND, ClassList, background_named, readable
from zegot_jax.datasets.listing import Listing, Sample, relabelled
from zegot_jax.errors import ZegotError
from zegot_jax.images.near_copies import Signature, first_copies
from zegot_jax.images.photos import read_photo
from zegot_jax.text_files import read_text

Formats = Callable[[Export], list[str]]  # the names of those that fit


def parts_of(export: Export, formats: Formats) -> list[Export]:
    """The exports in it, by the names of their folders. That is `export` itself unless there are several."""
    parts = _parts(export, formats)
    if len(parts) < 2:
        return [export]
    inside = {path for part in parts for path in part.images}
    export.warn_about(
        [path for path in export.images if path not in inside], "photo(s) are in no export, and are left out"
    )
    if export.root not in (part.root for part in parts) and all(part.class_files for part in parts):
        export.warn_about(
            _directly_in(export, export.class_files), "class file(s) are not used, as each export has its own"
        )
    return parts


def _parts(export: Export, formats: Formats) -> list[Export]:
    by_folder = collections.defaultdict(list)
    for path in export.files:
        folder, *below = export.parts(path)
        if below and not folder_meaning(folder)[0]:
            by_folder[folder].append(path)
    if not by_folder:
        return [export]
    children = [export.part(export.root / folder, files) for folder, files in sorted(by_folder.items())]
    is_mixed, disagree = len(formats(export)) > 1, _class_files_disagree(export)
    lists = [path for path in export.ending_in(".txt") if path.stem.lower() in SPLIT_WORDS]
    split_files = _directly_in(export, [*lists, *export.ending_in(".yaml", ".yml")])

    def is_a_split(child: Export) -> bool:
        if folder_meaning(child.root.name)[1]:
            return True
        if not split_files or _directly_in(export, export.images):
            return False
        is_named = any(child.root.name in read_text(path) for path in split_files)
        is_a_round = not is_named and child.ending_in(".yaml", ".yml", SUFFIX) and _is_whole(child, formats)
        return not (is_a_round and export.corrects(f"read {child.root} by the files of the folder above", since=6))

    def stands_alone(child: Export) -> bool:
        is_apart = is_mixed or (_has_own_rules(child) and (disagree or not is_a_split(child)))
        return is_apart and _is_whole(child, formats)

    alone = list(filter(stands_alone, children))
    taken = {path for child in alone for path in child.files}
    rest = export.part(export.root, [path for path in export.files if path not in taken])
    if not alone or (formats(rest) and not _is_whole(rest, formats)):  # its labels are of the others' photos
        return [export]
    inner = [part for child in alone for part in _parts(child, formats)]
    if not is_mixed and {"masks", "yolo"} & set(formats(rest)) and not _has_own_rules(rest):
        if export.settings.reader_revision < 6:
            if _class_files_disagree(export.outer or export):
                export.corrects("read several exports by the class file of one", since=6)
            return [export]
        rest.borrowed_class_file = rest.class_file() or _shared_class_file(inner, rest)
    return [rest] * bool(formats(rest)) + inner


def _shared_class_file(lenders: Sequence[Export], borrower: Export) -> ClassFile | None:
    """An export with no class file takes that of the others, but only if they all number and colour classes alike."""
    files: list[ClassFile] = []
    for lender in lenders:
        description = find_data_yaml(lender)
        ids = yolo.class_file(description, lender)
        others = [] if ids else [lender.class_file(), description.class_file() if description else None]
        files += filter(None, [ids, *others])
    folder = next(one for one in borrower.images[0].parents if not any(folder_meaning(one.name)))
    advice = f"{folder} has no class file, so copy the one that fits its labels there."
    for one, other in itertools.combinations(files, 2):
        pairs = zip(one.classes, other.classes, strict=False)
        if any(first.colour and second.colour and first.colour != second.colour for first, second in pairs):
            raise ZegotError(f"{one.path} and {other.path} give the classes different colours. {advice}")
    return fullest_of(files, advice) if files else None


def _directly_in(export: Export, paths: Sequence[Path]) -> list[Path]:
    return [path for path in paths if path.parent == export.root]


def _is_whole(export: Export, formats: Formats) -> bool:
    """Whether it has both labels and photos."""
    embedded = (re.search(r'"imageData"\s*:\s*"', read_marks(path)) for path in export.json_keys)
    return bool(formats(export)) and (bool(export.images) or any(embedded))


def _has_own_rules(export: Export) -> bool:
    """labelme's files have none, and are read well enough together unless some of them are in splits."""
    is_coco = any(keys and "shapes" not in keys for keys in export.json_keys.values())
    has_splits = any(export.place(path).split for path, keys in export.json_keys.items() if keys)
    return bool(export.class_files or export.ending_in(".yaml", ".yml") or is_coco or has_splits)


def _class_files_disagree(export: Export) -> bool:
    contents = set()
    for path in export.class_files:
        with contextlib.suppress(ZegotError):  # it is reported if it is used
            contents.add(tuple((entry.name, entry.value, entry.colour) for entry in read_class_file(path).classes))
    return len(contents) > 1


def in_place(listing: Listing, part: Export, whole: Export) -> Listing:
    """With the ids and splits that its photos have in the whole folder."""
    _, outer_split, outer_id = whole.place(part.root / "any")
    splits: dict[str, list[Sample]] = collections.defaultdict(list)
    for split, samples in listing.splits.items():
        splits[split or outer_split] += [
            dataclasses.replace(sample, id=outer_id.removesuffix("any") + sample.id, orientation=listing.orientation)
            for sample in samples
        ]
    return dataclasses.replace(listing, splits=splits)


def converted_copies(listings: Sequence[Listing], formats: Sequence[str]) -> Iterator[tuple[int, int]]:
    """The pairs that hold the same photos: a tool's files often lie beside their conversion to another format."""
    photos = [
        {one.photo.stem: one.photo for split in listing.splits.values() for one in split if isinstance(one.photo, Path)}
        for listing in listings
    ]
    for one, other in itertools.combinations(range(len(listings)), 2) if len(set(formats)) > 1 else ():
        shared = photos[one].keys() & photos[other].keys()
        if formats[one] == formats[other] or len(shared) <= min(len(photos[one]), len(photos[other])) / 2:
            continue
        if first_copies([Signature.of(read_photo(photos[at][min(shared)])) for at in (one, other)]) == [0, 0]:
            yield one, other


def merged(listings: Sequence[Listing], parts: Sequence[Export], whole: Export) -> Listing:
    """Classes are matched by name, and keep the order in which they first come."""
    keys = [_keys(listing.classes) for listing in listings if listing.classes]
    chosen: dict[str, tuple[str, str]] = {}
    for listing, own in zip(listings, keys, strict=True):
        assert listing.classes is not None
        for key, name, text in zip(own, listing.classes.names, listing.classes.texts, strict=True):
            if key not in chosen or name.count("|") > chosen[key][0].count("|"):
                chosen[key] = name, text
    classes = whole.class_list([name for name, _ in chosen.values()], whole.root, dict(chosen.values()))
    places = {key: place for place, key in enumerate(chosen)}
    listings = [relabelled(one, [places[key] for key in own], classes) for one, own in zip(listings, keys, strict=True)]

    fullest = max(keys, key=len)
    for part, own in zip(parts, keys, strict=True):
        if further := [chosen[key][0] for key in own if key not in fullest]:
            lacking = next(chosen[key][0] for key in fullest if key not in own)
            whole.warnings.append(
                f"{part.root} has the class {further[0]!r} and lacks {lacking!r}, unlike "
                f"{parts[keys.index(fullest)].root}. If they are one class, pass "
                f"{whole.renaming.flag({further[0]: lacking})}."
            )
            break
    splits: dict[str, list[Sample]] = collections.defaultdict(list)
    for listing in listings:
        for split, samples in listing.splits.items():
            splits[split] += samples
    forms = "; ".join(dict.fromkeys(listing.form for listing in listings))
    return Listing(
        splits,
        f"{len(listings)} exports: {forms}",
        meaning=[listing.meaning for listing in listings],
        check_all=lambda: [warning for listing in listings for warning in listing.check_all()],
        classes=classes,
    )


def _keys(classes: ClassList) -> list[str]:
    """A later round may have added wordings to a name, and tools have their own words for the background."""
    keys = [readable(name.partition("|")[0]) for name in classes.names]
    keys = [key if keys.count(key) == 1 else readable(name) for key, name in zip(keys, classes.names, strict=True)]
    background = background_named(classes.names)
    return [BACKGROUND if place == background else key for place, key in enumerate(keys)]
