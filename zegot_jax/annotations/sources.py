"""Says which folders of an export were read, since the reader chooses them by their names."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from zegot_jax.annotations.export import Export
from zegot_jax.datasets.listing import Listing

_MOST_NAMED = 8


def describe_sources(listings: Sequence[Listing], parts: Sequence[Export], whole: Export) -> list[str]:
    """A sentence for each export, and one for the folders of which nothing was read."""
    lines, used = [], set()
    for listing, part in zip(listings, parts, strict=True):
        samples = [sample for split in listing.splits.values() for sample in split]
        photos = {(one.photo if isinstance(one.photo, Path) else one.mask).parent for one in samples}
        labels = {one.mask.parent for one in samples if not one.is_empty}
        used |= photos | labels | {(part.class_origin or part.root).parent}
        classes = f" The class names are from {part.class_origin}." if part.class_origin else ""
        if samples:
            lines.append(
                f"Reading {part.root} as {listing.form}. Photos: {folder_names(photos, part)}. "
                f"Labels: {folder_names(labels, part) or 'none'}.{classes}"
            )
    holders = {path.parent for path in [*whole.images, *whole.ending_in(".json", ".xml", ".txt")]}
    lists = {folder for folder in holders if "ImageSets" in folder.parts}
    if left := holders - used - lists - {whole.root, *(part.root for part in parts)}:
        lines.append(f"No photos or labels are read from these folders of {whole.root}: {folder_names(left, whole)}.")
    return lines


def folder_names(folders: Iterable[Path], export: Export) -> str:
    names = sorted({"/".join(export.parts(folder)) or "the folder itself" for folder in folders})
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")
