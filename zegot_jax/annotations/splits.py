"""Which split each photo is in: by an export's lists, by a seed, or by its having no shapes."""

import collections
import dataclasses
import hashlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath

import numpy as np

from zegot_jax.annotations.export import NO_SPLIT, SPLIT_WORDS, Export
from zegot_jax.classes import VOID
from zegot_jax.datasets.listing import Frame, Painted, Painter, Sample
from zegot_jax.datasets.settings import UNLABELLED_SPLIT
from zegot_jax.errors import ZegotError, bullet_list
from zegot_jax.text_files import read_list, read_text

Splits = Mapping[str, Sequence[Sample]]
_ROBOFLOW_COPY = re.compile(r"\.rf\.[0-9a-f]+$")


def with_val_split(found: Splits, export: Export, val_share: float) -> Splits:
    """From revision 5 on it only gives photos their `val_share`, since dividing them takes their pixels."""
    splits = {name: found[name] for name in ("train", "val", "test") if found.get(name)}
    placed = _report_shared_photos(splits, export)
    if loose := [sample for sample in found.get(NO_SPLIT, ()) if sample.photo not in placed]:
        if "train" in splits:
            export.warn_about([sample.id for sample in loose], "photo(s) are in no split, and are left out")
        else:
            splits = {"train": loose} | splits
    if not splits:
        causes = bullet_list(export.problems, 10) or " Export the photos as well."
        raise ZegotError(f"{export.root} has labels, but no photo that belongs to them.{causes}")
    if "train" in splits and "val" not in splits and export.settings.val_share:
        if export.settings.reader_revision >= 5:
            splits["train"] = [dataclasses.replace(sample, val_share=val_share) for sample in splits["train"]]
        elif (divided := _seeded_split(splits["train"], val_share))[1]:
            rest, val = divided
            splits = {"train": rest, "val": val} | {name: splits[name] for name in splits if name == "test"}
            export.warnings.append(
                f"The export has no val split, so {len(val):,} of {len(rest) + len(val):,} photos are set aside as "
                "one. data.val_share sets the share."
            )
    return splits


def check_splits(splits: Splits, export: Export) -> None:
    will_have_val = any(sample.val_share for sample in splits.get("train", ()))
    for name in ("train", *["val"] * (not will_have_val)):
        if name not in splits and export.settings.val_share:
            export.warnings.append(f"The export has no photos for a {name} split, so it cannot be trained on.")
    for name, samples in splits.items():
        if name != UNLABELLED_SPLIT:
            _report_twins(samples, export)
    _warn_about_augmented_copies(splits, export)


def original_name(id_: str) -> str:
    """Of the upload that Roboflow made this copy from."""
    return _ROBOFLOW_COPY.sub("", id_)


def chosen_for_val(ids: Sequence[str], share: float) -> list[bool]:
    """A photo's own name decides, so it keeps its split when others are added. Its augmented copies go with it."""
    digests = [hashlib.sha256(original_name(id_).encode(errors="replace")) for id_ in ids]
    draws = [int.from_bytes(digest.digest()[:6]) / 2**48 for digest in digests]
    # In a handful of photos every draw may fall on one side. Each split then gets the nearest.
    lowest, highest = min(draws), max(draws)
    return [(draw < share or draw == lowest) and draw != highest for draw in draws]


def _seeded_split(samples: Sequence[Sample], share: float) -> tuple[list[Sample], list[Sample]]:
    pairs = list(zip(samples, chosen_for_val([sample.id for sample in samples], share), strict=True))
    return [sample for sample, chosen in pairs if not chosen], [sample for sample, chosen in pairs if chosen]


def _report_shared_photos(splits: Splits, export: Export) -> set[object]:
    """A photo that is both trained on and scored would flatter the score. Gives all photos that have a split."""
    photos: dict[str, set[object]] = {name: {sample.photo for sample in split} for name, split in splits.items()}
    for name in ("val", "test"):
        shared = photos.get("train", set()) & photos.get(name, set())
        export.problems += sorted(f"{photo} is in both train and {name}. Take it out of one." for photo in shared)
    return set().union(*photos.values())


def _warn_about_augmented_copies(splits: Splits, export: Export) -> None:
    trained = {original_name(one.id) for one in splits.get("train", ()) if original_name(one.id) != one.id}
    export.warn_about(
        [sample.id for sample in splits.get("val", ()) if original_name(sample.id) in trained],
        "val photo(s) were made from an upload of the same name as a train photo",
        "If they are copies of one photo, they flatter the score.",
    )


def _report_twins(samples: Sequence[Sample], export: Export) -> None:
    first: dict[str, Sample] = {}
    for sample in samples:
        if (twin := first.setdefault(sample.id, sample)) is not sample:
            export.problems.append(
                f"{sample.id} is labelled twice, in {twin.mask} and in {sample.mask}. Remove one, or rename a photo."
            )


def split_by_lists(samples: Sequence[Sample], export: Export) -> Splits:
    """By `train.txt`, `val.txt` and `test.txt`, where the export has them."""
    lists = [path for path in export.ending_in(".txt") if path.stem.lower() in SPLIT_WORDS]
    in_voc_folder = [path for path in lists if path.parent.name == "Segmentation"]
    lists = in_voc_folder or [path for path in lists if "ImageSets" not in export.parts(path)[:-2]]
    by_name = collections.defaultdict(list)
    for sample in samples:
        for name in {sample.id, sample.id.rpartition("/")[2]}:
            by_name[name].append(sample)

    splits: dict[str, list[Sample]] = collections.defaultdict(list)
    listed_in: dict[str, Path] = {}
    for path in lists:
        split = SPLIT_WORDS[path.stem.lower()]
        for line in read_list(path) if read_text(path).strip() else []:
            names = (line, PureWindowsPath(line.split()[0]).stem, PureWindowsPath(line).stem)
            matches = next((by_name[name] for name in names if name in by_name), [])
            if len(matches) != 1:
                export.problems.append(f"{path} lists {line!r}, which fits {len(matches)} photos. Correct the line.")
            elif (earlier := listed_in.get(matches[0].id)) is None:
                listed_in[matches[0].id] = path
                splits[split].append(matches[0])
            elif SPLIT_WORDS[earlier.stem.lower()] != split:
                export.problems.append(f"{line} is in both {earlier} and {path.name}. Remove it from one.")
    unlisted = [sample for sample in samples if sample.id not in listed_in]
    return splits | {NO_SPLIT: [sample for sample in unlisted if not lists or sample.mask.exists()]}


def set_apart(splits: Splits, export: Export) -> tuple[Splits, Splits]:
    """`data.empty_photos`: a photo with no shape may show no object, or may not have been labelled yet.

    The splits that have labels, and the one that has none if it is asked for.
    """
    choice = export.settings.empty_photos
    empty = {name: [sample for sample in samples if sample.is_empty] for name, samples in splits.items()}
    if choice == "keep":
        export.warn_about(
            _ids(empty),
            f"photo(s) have no shape, so they are all {export.settings.unlabelled}",
            "If they have not been labelled yet, leave them out with --config.data.empty_photos=drop, or train on them "
            "without labels with --config.data.empty_photos=unlabelled.",
        )
        return splits, {}
    unlabelled = empty.pop("train" if splits.get("train") else NO_SPLIT, []) if choice == UNLABELLED_SPLIT else []
    export.warn_about(_ids(empty), "photo(s) have no labels, and are left out")
    labelled = {name: [sample for sample in samples if not sample.is_empty] for name, samples in splits.items()}
    return labelled, {UNLABELLED_SPLIT: list(map(_all_void, unlabelled))} if unlabelled else {}


def bare_sample(id_: str, photo: Path) -> Sample:
    """For a photo that has no label file."""
    return Sample(id_, photo, photo, _void_painter, is_empty=True)


def _ids(splits: Splits) -> list[str]:
    return [sample.id for samples in splits.values() for sample in samples]


def _all_void(sample: Sample) -> Sample:
    return dataclasses.replace(sample, read_labels=_void_painter)


def _void_painter(path: Path) -> Painter:
    def paint(frame: Frame) -> Painted:
        return Painted(np.full(frame.upright, VOID, np.int16), is_upright=True)

    return paint
