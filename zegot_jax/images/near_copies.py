"""Finds the photos that are nearly the same, such as a video's frames, burst shots and resized copies."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Int8, UInt8
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

# A shift by 3% of a photo's side stays within both. Unrelated photos of VOC and COCO are 14 bits apart or more, and a
# large set has pairs within 10 by chance, which the thumbnails then tell apart.
_MOST_BITS, _LEAST_CORRELATION = 10, 0.95
_ROUNDING_NOISE = 0.1  # a variance, so that blank photos correlate with nothing
# Both of those also match different pictures in one frame, such as eyes or dishes, so the detail in the middle must
# agree too. Consecutive frames of real videos are mostly within 0.2 of each other, and different pictures beyond 0.6.
_MOST_DISTANCE = 0.4
_SIDE, _MIDDLE, _SHIFT = 64, slice(14, 50), 2  # in pixels of the shrunk photo
_FAINT = 0.7  # in grey levels: weaker detail is mostly noise, and is not amplified
_UNIT = 32  # of the stored detail
_ORDERS, _NEIGHBOURS = 64, 8
_MOST_REFUTED = 2 * _ORDERS  # where all photos share a frame, each is compared with its very nearest ones only
_PAIRS_AT_ONCE = 256


class Signature(NamedTuple):
    hash: bytes  # pHash, of 64 bits
    thumbnail: UInt8[np.ndarray, "16 16 3"]
    detail: Int8[np.ndarray, "36 36"]

    @classmethod
    def of(cls, photo: Image.Image) -> Self:
        import imagehash  # only preparing data needs it

        small = photo.resize((32, 32), Image.Resampling.LANCZOS, reducing_gap=3)
        return cls(np.packbits(imagehash.phash(small).hash).tobytes(), np.asarray(small.reduce(2)), _detail(photo))


def _detail(photo: Image.Image) -> Int8[np.ndarray, "36 36"]:
    """The middle of a photo, band-passed and with even contrast, so that neither lighting nor one edge dominates."""
    grey = np.asarray(photo.resize((_SIDE, _SIDE), Image.Resampling.LANCZOS, reducing_gap=3).convert("F"))
    band = gaussian_filter(grey, 1) - gaussian_filter(grey, 2)
    even = band / np.sqrt(gaussian_filter(band**2, 2) + _FAINT**2)
    return np.rint(_UNIT * even[_MIDDLE, _MIDDLE]).clip(-127, 127).astype(np.int8)


def _have_same_detail(some: Int8[np.ndarray, "n 36 36"], others: Int8[np.ndarray, "n 36 36"]) -> Bool[np.ndarray, " n"]:
    """By the distance |x − y|² / (|x|² + |y|²) at the best small shift. Two blank middles agree."""
    x, y = (one.astype(np.float32) for one in (some, others))
    x, y_inside = (one[:, _SHIFT:-_SHIFT, _SHIFT:-_SHIFT] for one in (x, y))
    side, shifts = x.shape[1], itertools.product(range(2 * _SHIFT + 1), repeat=2)
    products = [np.einsum("nij,nij->n", x, y[:, top : top + side, left : left + side]) for top, left in shifts]
    energy = (x**2 + y_inside**2).sum((1, 2))
    blank = (0.1 * _UNIT * side) ** 2  # the energy of detail at a tenth of full contrast
    return energy - 2 * np.max(products, axis=0) < _MOST_DISTANCE * (energy + blank)


def correlations(
    some: UInt8[np.ndarray, "n 16 16 3"], others: UInt8[np.ndarray, "n 16 16 3"]
) -> Float[np.ndarray, " n"]:
    x, y = ((one - one.mean((1, 2), np.float32, keepdims=True)).reshape(len(one), -1) for one in (some, others))
    variances = (np.vecdot(one, one) / one.shape[1] + _ROUNDING_NOISE for one in (x, y))
    return np.vecdot(x, y) / x.shape[1] / np.sqrt(next(variances) * next(variances))


def first_copies(signatures: Sequence[Signature], *keys: Iterable[Hashable], by_detail: bool = True) -> list[int]:
    """For each photo, the first one that a chain of near copies joins it to. Equal `keys` join photos too.

    The hashes are sorted by their bits in many random orders, and only neighbours are compared (Charikar, 2002). So
    the time grows about in step with the photos, however many of them are alike.

    `by_detail=False` is the rule of `data.reader_revision` 5, by which stored runs were split.
    """
    count, rng = len(signatures), np.random.default_rng(0)
    hashes = np.frombuffer(b"".join(one.hash for one in signatures), np.uint64)
    bits = np.unpackbits(hashes.view(np.uint8)).reshape(count, 64)
    thumbnails, details = np.array([one.thumbnail for one in signatures]), np.array([one.detail for one in signatures])
    refuted = np.zeros(count, int)

    def confirmed(pairs: Int[np.ndarray, "pairs 2"]) -> Int[np.ndarray, "fewer 2"]:
        pairs = pairs[correlations(*thumbnails[pairs.T]) > _LEAST_CORRELATION]
        if not by_detail:
            return pairs
        agree = _have_same_detail(*details[pairs.T])
        np.add.at(refuted, pairs[~agree], 1)
        return pairs[agree]

    groups = np.arange(count)
    for own in keys:
        firsts: dict[Hashable, int] = {}
        groups = _joined(groups, np.array([(firsts.setdefault(key, at), at) for at, key in enumerate(own)]))
    orders = [
        np.argsort(np.packbits(bits[:, rng.permutation(64)].ravel()).view(">u8"), kind="stable")
        for _ in range(_ORDERS if count > _NEIGHBOURS else 1)
    ]
    for gap, order in itertools.product(range(1, min(count, _NEIGHBOURS + 1)), orders):
        a, b = order[:-gap], order[gap:]
        is_open = (groups[a] != groups[b]) & (np.minimum(refuted[a], refuted[b]) < _MOST_REFUTED)
        pairs = np.column_stack([a, b])[is_open & (np.bitwise_count(hashes[a] ^ hashes[b]) <= _MOST_BITS)]
        if len(pairs):
            parts = np.split(pairs, range(_PAIRS_AT_ONCE, len(pairs), _PAIRS_AT_ONCE))
            copies = np.concatenate(list(map(confirmed, parts)))
            groups = _joined(groups, copies) if len(copies) else groups
    _, first_of_group, which = np.unique(groups, return_index=True, return_inverse=True)
    return first_of_group[which].tolist()


def _joined(groups: Int[np.ndarray, " n"], pairs: Int[np.ndarray, "pairs 2"]) -> Int[np.ndarray, " n"]:
    links = coo_array((np.ones(len(pairs), bool), tuple(groups[pairs.T])), shape=(len(groups),) * 2)
    return connected_components(links, directed=False)[1][groups]
