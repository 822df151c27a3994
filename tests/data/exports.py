"""Writing small exports, and reading them without storing them."""

import json

import numpy as np
from PIL import Image, ImageCms

from zegot_jax import ZegotError
from zegot_jax.data.masks import decode_labels
from zegot_jax.data.pairs import Pair, check_pair
from zegot_jax.data.settings import DataSettings
from zegot_jax.data.sources import custom

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
RED_AND_BLUE_SWAPPED = SRGB.replace(b"rXYZ", b"?XYZ").replace(b"bXYZ", b"rXYZ").replace(b"?XYZ", b"bXYZ")


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict):
        content = json.dumps(content)
    if isinstance(content, str | bytes):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    else:
        (Image.fromarray(content) if isinstance(content, np.ndarray) else content).save(path)
    return path


def listing_of(root, **settings):
    return custom.find(DataSettings("custom", str(root), **settings))


def found(root, **settings):
    """The labels by split and id, after the same checks as in a build."""
    listing = listing_of(root, **settings)
    pairs = {
        (split, sample.id): check_pair(sample, len(listing.classes), listing.orientation)
        for split, samples in listing.splits.items()
        for sample in samples
    }
    if problems := [*listing.problems, *(line for p in pairs.values() if not isinstance(p, Pair) for line in p)]:
        raise ZegotError("\n".join(problems))
    if listing.check_totals:
        void, *pixels = sum(pair.pixel_counts for pair in pairs.values())
        listing.check_totals(pixels, void)
    labels = {split: {} for split in listing.splits}
    for (split, id_), pair in pairs.items():
        labels[split][id_] = decode_labels(pair.labels)
    return labels
