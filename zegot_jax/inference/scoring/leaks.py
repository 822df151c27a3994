"""Which of the scored photos the weights have seen in training, as they are or as near copies."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

from zegot_jax.data.identities import Identity
from zegot_jax.data.prepared import PreparedData
from zegot_jax.data.signatures import near_copies_among, signatures_of
from zegot_jax.runs.records.record import RunRecord

_log = logging.getLogger(__name__)


class Leaks(NamedTuple):
    trained_on: int = 0
    official: int = 0  # those of `trained_on` that the benchmark itself has in both its splits
    near_copies: int = 0
    parts: Sequence[str] = ()  # of a protocol line

    @property
    def avoidable(self) -> int:
        return self.trained_on - self.official + self.near_copies


def find_leaks(record: RunRecord | None, data: PreparedData, split: str, limit: int | None = None) -> Leaks:
    """Among the first `limit` photos of the split."""
    if record is None:
        return Leaks()
    whole_split = [identity.photo for identity in data.identities(split)]
    scored, seen = whole_split[:limit], record.photos_seen(data)
    labelled, unlabelled = seen or (set(), set())
    earlier = {digest for source in record.warm_starts for digest in (source.photos or "").split()}
    trained = labelled | unlabelled | earlier
    official = labelled & {identity.photo for identity in _official_train_photos(data, split)}
    near, unchecked = set(), 0
    if data.name == "custom" and trained:  # a benchmark is not searched
        signatures = signatures_of(data, {*whole_split, *trained})
        near = near_copies_among(signatures, whole_split, trained)
        unchecked = len((labelled | unlabelled) - signatures.keys()) * (record.config.data.name == "custom")

    def count(digests: set[str]) -> int:
        return sum(digest in digests for digest in scored)

    kinds = {
        "were in its training set": labelled - official,
        "were trained on without labels": unlabelled - labelled,
        "were trained on by the weights from init_from": earlier - labelled - unlabelled,
        "are near copies of photos that it was trained on": near,
    }
    parts = [f"not a clean test, as {count(own):,} of these photos {how}" for how, own in kinds.items() if count(own)]
    if count(official):
        parts.append(f"the official train split also holds {count(official):,} of these photos")
    if seen is None or any(source.photos is None for source in record.warm_starts):
        parts.append("it may have been trained on these photos, as its training photos were not recorded")
    elif unchecked:
        parts.append(
            f"it may have been trained on near copies, as {unchecked:,} of its photos were not at hand to check"
        )
    return Leaks(count(trained), count(official), count(near), parts)


def _official_train_photos(data: PreparedData, split: str) -> list[Identity]:
    """None unless a benchmark's val split is scored, and both splits have their official counts."""
    is_complete = all(len(data.splits.get(name, ())) == data.official_counts.get(name) for name in ("train", "val"))
    return data.identities("train") if split == "val" and is_complete else []


def announce_leaks(record: RunRecord, data: PreparedData, split: str) -> None:
    """Before training, while the split can still be mended."""
    leaks = find_leaks(record, data, split)
    if leaks.avoidable:
        parts = [part for part in leaks.parts if part.startswith("not a clean test")]
        _log.warning("The %s score will be %s. Take them out of that split.", split, "; and ".join(parts))
    if leaks.official:
        _log.info("The official train and val splits share %d photo(s). The result will say so.", leaks.official)
