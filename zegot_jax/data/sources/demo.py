"""The demo: collages made from a bundled subset of Fashion-MNIST (Xiao, Rasul and Vollgraf; Zalando SE)."""

import functools
import hashlib
import io
from pathlib import Path

import numpy as np
from PIL import Image

from zegot_jax.data import collage
from zegot_jax.data.classes import ClassList
from zegot_jax.data.settings import DataSettings
from zegot_jax.data.sources.listing import Listing, Sample

ITEMS_FILE = Path(__file__).parent / "fashion_mnist" / "items.npz"
# `dev` is for choosing settings. Its photos come from Fashion-MNIST's training split, and `val`'s from its test split.
_COLLAGES = {"train": 2000, "dev": 400, "val": 400}
_PHOTOS_PER_CLASS = {"train": ("train", slice(380)), "dev": ("train", slice(380, 480)), "val": ("t10k", slice(120))}


def class_list(settings: DataSettings) -> ClassList:
    return ClassList.of(collage.CLASS_NAMES, settings.unseen)


def find(settings: DataSettings) -> Listing:
    with np.load(ITEMS_FILE) as stored:
        items = {split: collage.Items(stored[f"{split}_photos"], stored[f"{split}_labels"]) for split in _COLLAGES}

    @functools.lru_cache(maxsize=64)
    def draw(split: str, index: int) -> collage.Collage:
        return collage.make_collage(items[split], np.random.default_rng([list(_COLLAGES).index(split), index]))

    def photo(split: str, index: int) -> bytes:
        buffer = io.BytesIO()
        Image.fromarray(draw(split, index).image).save(buffer, "PNG", compress_level=1)
        return buffer.getvalue()

    def sample(split: str, index: int) -> Sample:
        labels = lambda _: draw(split, index).labels  # noqa: E731
        return Sample(f"{split}_{index:04d}", functools.partial(photo, split, index), ITEMS_FILE, labels)

    splits = {split: [sample(split, index) for index in range(count)] for split, count in _COLLAGES.items()}
    return Listing(splits, "Fashion-MNIST collages", meaning=hashlib.sha256(ITEMS_FILE.read_bytes()).hexdigest())


def write_items(fashion_mnist: Path, path: Path) -> None:
    """Makes the bundled subset: the first photos of each class, in the original order."""
    arrays: dict[str, np.ndarray] = {}
    for split, (origin, span) in _PHOTOS_PER_CLASS.items():
        photos, labels = collage.read_fashion_mnist(fashion_mnist, origin)
        chosen = np.sort(np.concatenate([np.flatnonzero(labels == label)[span] for label in np.unique(labels)]))
        arrays |= {f"{split}_photos": photos[chosen], f"{split}_labels": labels[chosen]}
    np.savez_compressed(path, allow_pickle=False, **arrays)
