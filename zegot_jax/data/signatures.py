"""Near copies among the photos of a score: of each other, and of the photos that the weights were trained on.

A run records only digests of its photos. So their signatures are cached by digest, and are at hand when the run is
scored on another folder.
"""

import contextlib
import hashlib
import os
import zipfile
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from zegot_jax import cache
from zegot_jax.annotations.splits import original_name
from zegot_jax.data.prepared import PreparedData
from zegot_jax.files import replacing
from zegot_jax.images.near_copies import Signature, first_copies
from zegot_jax.progress import progress_bar
from zegot_jax.threads import ordered_map

Signatures = dict[str, Signature]  # by the photo's digest
_FOLDER = "signatures_1"  # another kind of signature needs another name


def remember(signatures: Mapping[str, Signature]) -> None:
    digests = sorted(signatures)
    hashes, thumbnails, details = zip(*map(signatures.__getitem__, digests), strict=True)
    path = cache.user_folder() / _FOLDER / f"{hashlib.sha256(''.join(digests).encode()).hexdigest()}.npz"
    # If the cache cannot be written, they are computed again next time.
    with contextlib.suppress(OSError), replacing(path) as scratch, scratch.open("wb") as file:
        packed = np.frombuffer(b"".join(hashes), np.uint64)
        np.savez(file, digests=np.array(digests, "S"), hashes=packed, thumbnails=thumbnails, details=details)


def _recalled(wanted: Collection[str]) -> Signatures:
    found: Signatures = {}
    for path in sorted((cache.user_folder() / _FOLDER).glob("*.npz")):
        with contextlib.suppress(OSError, EOFError, ValueError, zipfile.BadZipFile), np.load(path) as stored:
            digests = stored["digests"].astype(str).tolist()
            if places := [place for place, digest in enumerate(digests) if digest in wanted and digest not in found]:
                hashes, thumbnails, details = (stored[key][places] for key in ("hashes", "thumbnails", "details"))
                signatures = map(Signature, map(np.uint64.tobytes, hashes), thumbnails, details)
                found.update(zip((digests[place] for place in places), signatures, strict=True))
    return found


def signatures_of(data: PreparedData, digests: Collection[str]) -> Signatures:
    """Of those of these photos that are in the cache or in `data`."""
    wanted = set(digests)
    found = _recalled(wanted)
    missing = {
        identity.photo: (split, place)
        for name, split in (data.splits.items() if len(found) < len(wanted) else ())
        for place, identity in enumerate(data.identities(name))
        if identity.photo in wanted and identity.photo not in found
    }
    if missing:
        read = ordered_map(lambda at: Signature.of(at[0][at[1]].photo), missing.values(), min(16, os.cpu_count() or 1))
        bar = progress_bar("Looking for near copies", len(missing), "photo", read, delay=2)
        remember(computed := dict(zip(missing, bar, strict=True)))
        found |= computed
    return found


def groups_of_copies(data: PreparedData, split: str) -> list[list[str]]:
    """The ids in each group of two or more near copies. A benchmark's photos are taken to be independent."""
    if data.name != "custom":
        return []
    identities = sorted(data.identities(split), key=lambda one: (one.photo, one.id))  # so that no name has a say
    digests = [one.photo for one in identities]
    signatures = signatures_of(data, digests)
    uploads = (original_name(one.id) for one in identities)
    groups: dict[int, list[str]] = {}
    for one, first in zip(identities, first_copies([signatures[d] for d in digests], digests, uploads), strict=True):
        groups.setdefault(first, []).append(one.id)
    return sorted(sorted(group) for group in groups.values() if len(group) > 1)


def near_copies_among(signatures: Signatures, scored: Sequence[str], trained: Collection[str]) -> set[str]:
    """The digests in `scored` that are not in `trained`, but that a chain of near copies joins to one that is."""
    known = sorted(digest for digest in trained if digest in signatures)
    others = sorted(set(scored).difference(trained))
    if not (known and others):
        return set()
    firsts = first_copies([signatures[digest] for digest in (*known, *others)])[len(known) :]
    return {digest for digest, first in zip(others, firsts, strict=True) if first < len(known)}
