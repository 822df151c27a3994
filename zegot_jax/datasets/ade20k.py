"""ADE20K's scene parsing benchmark (Zhou et al.): 150 classes."""

import re
from pathlib import Path

from zegot_jax.class_files import read_class_file
from zegot_jax.classes import VOID, ClassList
from zegot_jax.datasets.listing import Listing, Sample, require_layout
from zegot_jax.datasets.settings import DataSettings
from zegot_jax.errors import ZegotError
from zegot_jax.images.masks import MaskCode
from zegot_jax.images.photos import PHOTO_SUFFIXES, list_files
from zegot_jax.text_files import read_text

_CLASS_FILE = "objectInfo150.txt"
_CLASS_COUNT = 150
_CODE = MaskCode.of(
    {0: VOID} | {index + 1: index for index in range(_CLASS_COUNT)},
    "The masks of ADEChallengeData2016.zip hold 0 to 150; renumbered ones, and those of the full ADE20K, do not fit.",
)
_INSTRUCTIONS = """Unpack ADEChallengeData2016.zip and set --config.data.root to its ADEChallengeData2016 folder:
  objectInfo150.txt
  images/{training,validation}/ADE_{train,val}_ID.jpg
  annotations/{training,validation}/ADE_{train,val}_ID.png"""


def is_its_class_file(path: Path) -> bool:
    return read_text(path).split()[:5] == ["Idx", "Ratio", "Train", "Val", "Name"]


def first_synonym(name: str) -> str:
    """The later ones overlap between classes, and all of them together can be too long for CLIP."""
    return re.split("[,;]", name)[0].strip()


def class_list(settings: DataSettings) -> ClassList:
    path = require_layout(settings, [_CLASS_FILE], _INSTRUCTIONS) / _CLASS_FILE
    names = [first_synonym(name) for name in read_class_file(path).names]
    if len(names) != _CLASS_COUNT:
        raise ZegotError(f"{path} lists {len(names)} classes, not {_CLASS_COUNT}. Unpack it again.")
    return ClassList.of(names, settings.unseen)


def find(settings: DataSettings) -> Listing:
    root = require_layout(settings, [_CLASS_FILE, "images", "annotations"], _INSTRUCTIONS)
    splits: dict[str, list[Sample]] = {}
    for photo in list_files(root / "images", PHOTO_SUFFIXES):
        if named := re.match("ADE_(train|val)_", photo.name):
            mask = root / "annotations" / photo.relative_to(root / "images").with_suffix(".png")
            splits.setdefault(named[1], []).append(Sample(photo.stem, photo, mask, _CODE.read_image))
    if not splits:
        raise ZegotError(f"{root / 'images'} holds no photo of ADE20K. {_INSTRUCTIONS}")
    return Listing(splits, "ADE20K-150", {"train": 20210, "val": 2000})
