"""Makes a val split for an export that has none. Near copies stay together, and a photo never changes sides.

A photo's pixels decide, so the split is the same wherever the files lie. Only a new near copy or a very small set could
still move a photo, which a file of the sides so far prevents.
"""

import collections
import dataclasses
import os
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path

from zegot_jax.annotations.splits import chosen_for_val, original_name
from zegot_jax.data.identities import photo_digest
from zegot_jax.datasets.listing import Listing, Sample
from zegot_jax.errors import ZegotError
from zegot_jax.files import read_json, require_format, write_json
from zegot_jax.images.decoding import decode
from zegot_jax.images.near_copies import Signature, first_copies
from zegot_jax.images.photos import as_shown
from zegot_jax.progress import progress_bar
from zegot_jax.threads import ordered_map

_FORMAT_VERSION = 1
Sides = dict[str, bool]  # whether each photo is in val, by its digest


@dataclasses.dataclass
class _Group:
    members: list[int]
    draw: float
    is_val: bool
    is_settled: bool


def read_sides(path: Path) -> Sides:
    if not path.exists():
        return {}
    require_format(stored := read_json(path), _FORMAT_VERSION, path)
    return stored["is_val"]


def write_sides(path: Path, sides: Sides) -> None:
    write_json(path, {"format_version": _FORMAT_VERSION, "is_val": sides})


def with_made_split(listing: Listing, earlier: Mapping[str, bool]) -> tuple[Listing, Sides]:
    """Divides the train photos that have a `val_share`."""
    train = listing.splits.get("train", ())
    if not (samples := sorted((one for one in train if one.val_share is not None), key=lambda one: one.id.split("/"))):
        return listing, {}
    read = ordered_map(_digest_and_signature, samples, min(16, os.cpu_count() or 1))
    try:
        digests, signatures = zip(*progress_bar("Looking for near copies", len(samples), "photo", read), strict=True)
    except (ZegotError, OSError):  # the build reports all bad files together
        return listing, {}
    is_today = listing.reader_revision >= 6  # a stored run must get its old split again
    firsts = first_copies(signatures, digests, (original_name(one.id) for one in samples), by_detail=is_today)
    in_val = _sides(samples, digests, firsts, earlier, digests if is_today else [one.id for one in samples])
    val = [sample for sample, is_val in zip(samples, in_val, strict=True) if is_val]
    val_ids = {sample.id for sample in val}
    made = {"train": [one for one in train if one.id not in val_ids], "val": [*listing.splits.get("val", ()), *val]}
    splits = {name: split for name, split in {**made, **listing.splits, **made}.items() if split}

    warnings = ["The export has no photos for a val split, so it cannot be trained on."] * ("val" not in splits)
    if val:
        copies = len(firsts) - len(set(firsts))
        warnings.append(
            f"{len(samples):,} photos have no val split, so {len(val):,} of them are set aside as one. "
            "data.val_share sets the share."
            + f" {copies:,} are near copies of others, and go with those where they can."
            * bool(copies)
        )
    divided = dataclasses.replace(listing, splits=splits, check_all=lambda: [*warnings, *listing.check_all()])
    return divided, dict(zip(digests, in_val, strict=True)) if "val" in splits else {}


def _digest_and_signature(sample: Sample) -> tuple[str, Signature]:
    name = sample.photo if isinstance(sample.photo, Path) else sample.id
    stored = decode(sample.photo if isinstance(sample.photo, Path) else sample.photo(), name, True)
    return photo_digest(stored), Signature.of(as_shown(stored, name, sample.rendering))


def _sides(
    samples: Sequence[Sample],
    digests: Sequence[str],
    firsts: Sequence[int],
    earlier: Mapping[str, bool],
    lots: Sequence[str],
) -> list[bool]:
    """`lots` divide the photos if they are all of one scene."""
    share = max(sample.val_share or 0 for sample in samples)
    members = collections.defaultdict(list)
    for place, first in enumerate(firsts):
        members[first].append(place)
    if share and max(map(len, members.values())) > (1 - share / 2) * len(samples):
        # One scene, as from a fixed camera, leaves too few others for val. The survey then warns of the near copies.
        drawn, repeats = chosen_for_val(lots, share), collections.Counter(digests)
        return [
            earlier.get(one, is_val) if repeats[one] == 1 else is_val
            for one, is_val in zip(digests, drawn, strict=True)
        ]

    groups = []
    for first, own in members.items():  # a later round's photos have later names, so they follow the first round's
        known = [earlier[digests[place]] for place in own if digests[place] in earlier]
        draw, own_share = int(digests[first], 16) / 16 ** len(digests[first]), samples[first].val_share or 0
        groups.append(_Group(own, draw, statistics.mode(known or [draw < own_share]), bool(known) or not own_share))
    folders = [sample.id.partition("/")[0] if "/" in sample.id else "" for sample in samples]
    first_round = min(folders)  # it is balanced by itself, as it was before the others came
    _balance([group for group in groups if folders[group.members[0]] == first_round], share)
    _balance(groups, share)
    drawn_at = {place: group.is_val for group in groups for place in group.members}
    sides = [earlier.get(digest, drawn_at[place]) for place, digest in enumerate(digests)]
    if earlier and share and len(set(sides)) == 1:  # all the photos of one side have been removed
        return _sides(samples, digests, firsts, {}, lots)
    return sides


def _balance(groups: Sequence[_Group], share: float) -> None:
    """With a handful of photos or clips, the draws may leave val with none or with most. The nearest then move."""
    if len(groups) < 2:
        return
    free = sorted((group for group in groups if not group.is_settled), key=lambda group: group.draw)
    most = (1 + share) / 2 * sum(len(group.members) for group in groups)
    size = sum(len(group.members) for group in groups if group.is_val)
    for group in reversed(free):
        if group.is_val and size > most:
            group.is_val, size = False, size - len(group.members)
    if free and not size:
        min(free, key=lambda group: len(group.members) > most).is_val = True
