"""Writing small exports, and reading them without storing them."""

import json

import numpy as np
from PIL import Image, ImageCms

from zegot_jax import ZegotError
from zegot_jax.annotations import reading
from zegot_jax.data.pairs import Pair, check_pair
from zegot_jax.data.splitting import with_made_split
from zegot_jax.data.survey import Survey
from zegot_jax.datasets.settings import DataSettings
from zegot_jax.images.masks import decode_labels

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
RED_AND_BLUE_SWAPPED = SRGB.replace(b"rXYZ", b"?XYZ").replace(b"bXYZ", b"rXYZ").replace(b"?XYZ", b"bXYZ")
TODAY = {"shape_order": "auto", "reader_revision": 6}
AS_IN_0_2 = {"shape_order": "file", "reader_revision": 2}
LFS_POINTER = b"version https://git-lfs.github.com/spec/v1\noid sha256:%s\nsize 12345\n" % (64 * b"0")
PHOTO = np.zeros((6, 10, 3), np.uint8)
MASK = np.uint8(np.arange(60).reshape(6, 10) % 2)
# A dog over part of a cat, as corners and as pixels.
CAT, DOG = [1, 1, 7, 1, 7, 5, 1, 5], [5, 0, 9, 0, 9, 3, 5, 3]
PAINTED = np.zeros((6, 10), int)
PAINTED[1:5, 1:7], PAINTED[0:3, 5:9] = 1, 2


def coco(name="a.jpg", dog=(DOG,), **changes):
    return {
        "images": [{"id": 40, "file_name": name, "height": 6, "width": 10}],
        "annotations": [
            {"id": 1, "image_id": 40, "category_id": 3, "segmentation": [CAT]},
            {"id": 2, "image_id": "40", "category_id": 90, "segmentation": dog, "bbox": [5, 0, 4, 3]},
        ],
        "categories": [{"id": 90, "name": "dog"}, {"id": 3, "name": "cat"}],
    } | changes


def labelme(*shapes, **changes):
    drawn = [{"label": label, "shape_type": kind, "points": points, **more} for label, kind, points, more in shapes]
    return {"shapes": drawn, "imagePath": "a.jpg", "imageHeight": 6, "imageWidth": 10} | changes


def yolo_line(id_, corners):
    return " ".join(map(str, [id_, *(np.reshape(corners, (-1, 2)) / (10, 6)).ravel()]))


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict | list):
        content = json.dumps(content)
    if isinstance(content, str | bytes):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    else:
        (Image.fromarray(content) if isinstance(content, np.ndarray) else content).save(path)
    return path


def put_all(root, files):
    for name, content in files.items():
        put(root / name, content)
    return root


def listing_of(root, **settings):
    return with_made_split(reading.find(DataSettings("custom", str(root), **TODAY | settings)), {})[0]


def found(root, **settings):
    return read(root, **settings)[0]


def warned(root, **settings):
    return read(root, **settings)[1]


def read(root, **settings):
    """The labels by split and id, after the same checks as in a build, and the warnings."""
    listing = listing_of(root, **settings)
    pairs = {
        (split, sample.id): check_pair(sample, len(listing.classes), listing.orientation, True)
        for split, samples in listing.splits.items()
        for sample in samples
    }
    if problems := [*listing.problems, *(line for p in pairs.values() if not isinstance(p, Pair) for line in p)]:
        raise ZegotError("\n".join(problems))
    warnings = listing.check_all()
    labels = {split: {} for split in listing.splits}
    survey = Survey(listing.classes.names)
    for (split, id_), pair in pairs.items():
        labels[split][id_] = decode_labels(pair.labels)
        survey.add(split, id_, pair)
    return labels, "\n".join([*listing.warnings, *survey.as_json(warnings)["warnings"]])
