"""The user's own data, as a labelling tool exported it. Each format has `fits(export)` and `read(export)`."""

import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import Any

from zegot_jax.annotations import cityscapes_layout, coco, labelme, mask_folders, parts, unread_formats, yolo
from zegot_jax.annotations.export import NO_SPLIT, REVISIONS, SUFFIX, Export, read_marks
from zegot_jax.annotations.sources import describe_sources
from zegot_jax.annotations.splits import check_splits, set_apart, with_val_split
from zegot_jax.annotations.typed_names import foreign_names
from zegot_jax.annotations.wordings import with_wordings_of_names
from zegot_jax.classes import ClassList, wordings_in
from zegot_jax.datasets.listing import Listing, MissingDataError, Orientation, require_layout
from zegot_jax.datasets.settings import UNLABELLED_SPLIT, DataSettings
from zegot_jax.errors import ZegotError, bullet_list, require_choice

_FORMATS = {"masks": mask_folders, "coco": coco, "labelme": labelme, "yolo": yolo, "cityscapes": cityscapes_layout}
_INSTRUCTIONS = """Set --config.data.root to an export in COCO JSON, labelme JSON, YOLO segmentation, or as masks from
Roboflow, CVAT or labelme. Or set it to a folder that holds:
  classes.txt                  one name a line; the first is class 0
  images/{train,val}/NAME.jpg  or any other photo format
  masks/{train,val}/NAME.png   a class index for each pixel; 255 is void"""


def class_list(settings: DataSettings) -> ClassList:
    classes = find(settings).classes
    assert classes is not None
    return classes.with_unseen(settings.unseen)


def find(settings: DataSettings) -> Listing:
    root = require_layout(settings, [], _INSTRUCTIONS)
    require_choice("data.format", settings.format, ("auto", *_FORMATS))
    require_choice("data.unlabelled", settings.unlabelled, ("background", "void"))
    require_choice("data.mask_orientation", settings.mask_orientation, ("auto", "upright", "stored"))
    require_choice("data.shape_order", settings.shape_order, ("auto", "file", "area"))
    require_choice("data.empty_photos", settings.empty_photos, ("keep", "drop", UNLABELLED_SPLIT))
    require_choice("data.reader_revision", settings.reader_revision, list(REVISIONS))
    if not 0 <= settings.val_share < 1:
        raise ZegotError(
            f"data.val_share is {settings.val_share}. It must be at least 0 and below 1, such as 0.2. To score a whole "
            "folder, pass --config.data.eval_split=all."
        )
    if settings.value_range and settings.bands and settings.reader_revision < 4:
        raise ZegotError("data.value_range with data.bands needs --config.data.reader_revision=6, in a new run.")
    if not root.is_dir():
        problem = "it is a file, not the unpacked folder" if root.exists() else "there is no such folder"
        raise MissingDataError(f"No custom data at {root}: {problem}. {_INSTRUCTIONS}")

    export = Export(root, settings)
    listing = _read(export)
    assert listing.classes is not None
    export.renaming.check_all()
    export.warnings += export.renaming.advice_on_numbers(listing.classes)
    export.warn_about(
        foreign_names(listing.classes),
        "class name(s) are not in English, which CLIP was trained on",
        "Give them English names with data.rename.",
    )
    check_splits(listing.splits, export)
    chosen = Orientation(settings.mask_orientation, is_binding=not export.is_read_as_before)
    rendering = dataclasses.replace(settings.rendering, value_range=())  # it applies when a photo is read
    changes: dict[str, Any] = {"rendering": rendering} | (
        {} if settings.mask_orientation == "auto" else {"orientation": chosen}
    )
    splits = {name: [dataclasses.replace(one, **changes) for one in split] for name, split in listing.splits.items()}
    return dataclasses.replace(
        listing,
        splits=splits,
        classes=_worded(listing.classes, export),
        form=f"custom data ({listing.form})",
        meaning=[settings.reader_revision, listing.meaning, *export.stamps_of_sidecars()],
        problems=export.problems,
        warnings=list(dict.fromkeys(export.warnings)),
        is_own_data=True,
        reader_revision=settings.reader_revision,
    )


def _read(export: Export) -> Listing:
    found = parts.parts_of(export, _fitting) if export.settings.reader_revision >= 5 else [export]
    if (chosen := export.settings.format) != "auto" and len(found) > 1:
        others = [part for part in found if chosen not in _fitting(part)]
        advice = "Without data.format, each is read in its own."
        export.warn_about([part.root for part in others], f"export(s) are not in {chosen!r}, and are left out", advice)
        found = [part for part in found if part not in others] or [export]
    readers = list(map(_format_of, found))
    for part in found:
        part.shares_settings = mask_folders in readers and len(set(readers)) > 1
    listings = [reader.read(part) for reader, part in zip(readers, found, strict=True)]
    if found == [export]:
        listing = _with_splits(listings[0], export, export.settings.val_share)
        return dataclasses.replace(listing, sources=describe_sources([listing], found, export))

    listings = [parts.in_place(listing, part, export) for listing, part in zip(listings, found, strict=True)]
    found, listings = _without_converted_copies(found, listings)
    if all(sample.is_empty for listing in listings for split in listing.splits.values() for sample in split):
        raise ZegotError(f"No export in {export.root} has a shape.{bullet_list(export.problems, 10)}")
    listings = _rounds_with_splits(listings, found, export)
    sources = describe_sources(listings, found, export)
    return dataclasses.replace(parts.merged(listings, found, export), sources=sources)


def _rounds_with_splits(listings: Sequence[Listing], rounds: Sequence[Export], whole: Export) -> list[Listing]:
    """Rounds after one with a val split are all for training. So are predicted rounds, if the user made a split."""
    pairs = list(zip(listings, rounds, strict=True))
    users_own = [part for listing, part in pairs if listing.splits.get("val") and not _is_split_by_predict(part)]
    has_val = any(listing.splits.get("val") and not {"train", NO_SPLIT} & set(listing.splits) for listing in listings)
    divided = []
    for listing, part in pairs:
        val, share = listing.splits.get("val", ()), 0 if has_val else whole.settings.val_share
        would_join = users_own and part not in users_own and part.ending_in(SUFFIX) and (val or share)
        if would_join and whole.corrects(f"added predictions in {part.root} to your own val split", since=6):
            moved = {"train": [*listing.splits.get("train", ()), *val], "val": []} if val else {}
            listing, share = dataclasses.replace(listing, splits={**listing.splits, **moved}), 0
            whole.warn_about([part.root], "export(s) began as predictions, and add no photo to your own val split")
        has_val |= bool(listing.splits.get("val"))
        divided.append(_with_splits(listing, part, share))
    return divided


def _is_split_by_predict(export: Export) -> bool:
    """YOLO needs a val split, so `predict` makes one up. An export inside a folder named `val` is the user's choice."""
    is_placed = export.outer and export.outer.place(export.root / "any").split
    return bool(export.ending_in(SUFFIX)) and yolo.fits(export) and not is_placed


def _without_converted_copies(found: list[Export], listings: list[Listing]) -> tuple[list[Export], list[Listing]]:
    formats, left_out = [_fitting(part)[0] for part in found], set()
    for one, other in parts.converted_copies(listings, formats):
        message = f"{found[one].root} and {found[other].root} hold the same photos in several formats."
        if not mask_folders.is_plain_layout(found[one]):
            choices = " or ".join(f"--config.data.format={formats[place]}" for place in (one, other))
            raise ZegotError(f"{message} Remove one, or choose with {choices}.")
        found[one].warnings.append(f"{message} The masks of the first are used.")
        left_out.add(other)
    kept = [place for place in range(len(found)) if place not in left_out]
    return [found[place] for place in kept], [listings[place] for place in kept]


def _with_splits(listing: Listing, export: Export, val_share: float) -> Listing:
    labelled, unlabelled = set_apart(listing.splits, export)
    is_blank_round = export.outer and listing.splits and not any(labelled.values())
    splits = {} if is_blank_round else with_val_split(labelled, export, val_share)
    return dataclasses.replace(listing, splits={**splits, **unlabelled})


def _worded(classes: ClassList, export: Export) -> ClassList:
    several = [text for text in classes.texts if len(wordings_in(text)) > 1]
    if several and export.corrects(f"took {several[0]!r} for one wording", since=4):
        try:
            return with_wordings_of_names(classes)
        except ZegotError as error:
            raise ZegotError(f"{export.root}: {error} data.rename gives a class another name.") from None
    return classes


def _fitting(export: Export) -> list[str]:
    return [name for name, reader in _FORMATS.items() if reader.fits(export)]


def _format_of(export: Export) -> ModuleType:
    fitting = _fitting(export)
    chosen = export.settings.format
    if not fitting:
        unread_formats.refuse_unread(export.ending_in(*unread_formats.SUFFIXES))
        unread_formats.refuse_namesakes(export)
        if blank := [path for path in export.json_keys if not read_marks(path).strip()]:
            raise ZegotError(f"{blank[0]} is empty, and {export.root} has no other labels. Export it again.")
        raise MissingDataError(f"No custom data at {export.root}: it has no labels in a known format. {_INSTRUCTIONS}")
    choices = " or ".join(f"--config.data.format={name}" for name in fitting)
    if chosen != "auto":
        if chosen not in fitting:
            raise ZegotError(f"{export.root} holds no labels in the format {chosen!r}. Pass {choices}.")
        return _FORMATS[chosen]
    if len(fitting) > 1:
        message = f"{export.root} fits several formats. Choose one with {choices}, which leaves out the "
        message += "others. To use them all, give each a folder of its own."
        if not (fitting[0] == "masks" and mask_folders.is_plain_layout(export)):
            raise ZegotError(message)
        export.warnings.append(f"{message} Until then, its masks are used.")
    return _FORMATS[fitting[0]]
