"""Photos with a mask file each: plain folders, Roboflow's masks, and the VOC style of CVAT and labelme."""

import collections
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from zegot_jax.annotations import unread_formats
from zegot_jax.annotations.data_yaml import DataYaml, find_data_yaml
from zegot_jax.annotations.export import MASK_ENDING, MASK_WORDS, NO_SPLIT, Export
from zegot_jax.annotations.mask_meaning import mask_code
from zegot_jax.annotations.mask_reader import MaskReader
from zegot_jax.annotations.sources import folder_names
from zegot_jax.annotations.splits import Splits, bare_sample, split_by_lists
from zegot_jax.class_files import ClassFile
from zegot_jax.datasets import ade20k
from zegot_jax.datasets.listing import Listing, Orientation, Sample
from zegot_jax.errors import ZegotError
from zegot_jax.images.decoding import READABLE_SUFFIXES
from zegot_jax.images.masks import MASK_SUFFIXES

Key = tuple[str, str]  # a split and an id
_KIND = re.compile(r"[ ._-]colou?r$", re.IGNORECASE)  # as in `_color_mask`
_BY_PRODUCT = re.compile("SegmentationObject|Visualization")  # CVAT and labelme write these beside the labels
_AFFIX_WORDS = f"{MASK_WORDS}|image|img|photo|sat|rgb"
_AFFIX = re.compile(rf"[ ._-]({_AFFIX_WORDS}|l|m)$|(^|(?<=/))({_AFFIX_WORDS})[ ._-]", re.IGNORECASE)


def fits(export: Export) -> bool:
    return bool(_photos_and_masks(export)[1])


def is_plain_layout(export: Export) -> bool:
    """`classes.txt` with `images` and `masks`, which means masks whatever else lies beside them."""
    return all((export.root / name).exists() for name in ("classes.txt", "images/train", "masks/train"))


def read(export: Export) -> Listing:
    export.refuse_unused("in masks, where data.void_values names what to ignore", "unlabelled")
    export.refuse_shape_order("in masks")
    description = find_data_yaml(export)
    class_file = _class_file(description, export)
    is_ade20k = ade20k.is_its_class_file(class_file.path)
    texts = {name: ade20k.first_synonym(name) for name in class_file.names} if is_ade20k else None
    classes = export.class_list(class_file.names, class_file.path, texts)
    code, meaning = mask_code(class_file, export)
    reader = MaskReader(code, classes.names, export)
    photos, masks = _photos_and_masks(export)
    if is_plain_layout(export):
        outside = [path for path in export.images if export.parts(path)[0] not in ("images", "masks")]
        export.warn_about(
            [path for path in outside if export.place(path).role == "mask"],
            "mask(s) lie outside `masks`, and are left out",
            "A further export needs a class file in its own folder.",
        )
    _warn_about_unread_folders(photos, masks, export)
    unread_formats.refuse_mask_per_class(photos, masks, class_file, export)
    splits = _paired(_by_key(photos, READABLE_SUFFIXES, export), _by_key(masks, MASK_SUFFIXES, export), reader, export)
    if list(splits) == [NO_SPLIT]:
        splits = split_by_lists(splits[NO_SPLIT], export)
    if description:
        splits = description.with_its_splits(splits, is_yolo=False)

    form = "folders of photos and masks"
    if class_file.path.name == "_classes.csv":
        form = "Roboflow masks"
    elif any(folder.startswith("SegmentationClass") for folder in export.parts(masks[0])):
        form = "VOC-style masks"
    listing = Listing(
        splits, form, meaning=meaning, orientation=Orientation("auto"), check_all=reader.check_all, classes=classes
    )
    return export.renaming.of_masks(listing)


def _warn_about_unread_folders(photos: Collection[Path], masks: Collection[Path], export: Export) -> None:
    """A folder is taken for the labels by its name alone, and `mask` may hold only the camera's field of view."""
    read = {path.parent for path in (*photos, *masks)}
    pictures = (path for path in export.images if path.parent not in read and path.suffix.lower() in MASK_SUFFIXES)
    if unread := {path.parent for path in pictures if not _BY_PRODUCT.search("/".join(export.parts(path)[:-1]))}:
        export.warnings.append(
            f"In {export.root}, the labels are read from {folder_names((path.parent for path in masks), export)}. The "
            f"pictures in {folder_names(unread, export)} are not read. If those are the labels, put them in place of "
            "the others, each under the name of its photo."
        )


def _class_file(description: DataYaml | None, export: Export) -> ClassFile:
    # Panoptic masks hold the ids of objects, which only their JSON explains.
    panoptic = [path for path in export.json_keys if path.name.startswith("panoptic_")]
    mask_folders = {path.parent for path in _photos_and_masks(export)[1]} if panoptic else set()
    unread_formats.refuse_unread(path for path in panoptic if path.with_suffix("") in mask_folders)
    if file := export.class_file():
        return file
    if description and (file := description.class_file()):
        if description.content.get("label_mapping") and not export.settings.mask_values:
            raise ZegotError(
                f"{file.path} has a label_mapping, which is not read. List each class's values in data.mask_values, "
                "and those to ignore in data.void_values."
            )
        return file
    unread_formats.refuse_unread(export.ending_in(*unread_formats.SUFFIXES))
    raise ZegotError(
        f"{export.root} has masks but no class file. Write the names in {export.root / 'classes.txt'}, one a line; "
        "the first is the class of value 0."
    )


def _photos_and_masks(export: Export) -> tuple[list[Path], list[Path]]:
    images = export.images
    if is_plain_layout(export):
        images = [path for path in images if export.parts(path)[0] in ("images", "masks")]
    by_role = collections.defaultdict(list)
    for path in images:
        by_role[export.place(path).role].append(path)
    photos = by_role["photo"] or by_role[""]
    if by_role["mask"]:
        return photos, by_role["mask"]
    # Side by side. `face_mask.jpg` is a photo if it has a mask of its own, or if no file here has a photo.
    marked = {path: MASK_ENDING.sub("", path.stem) for path in photos if MASK_ENDING.search(path.stem)}
    with_mask = {(path.parent, stem) for path, stem in marked.items()}
    masks = {path for path in marked if (path.parent, path.stem) not in with_mask}
    photos = [path for path in photos if path not in masks]
    stems = {(path.parent, _AFFIX.sub("", path.stem)) for path in photos}
    names = {(path.parent, name) for path in masks for name in (marked[path], _KIND.sub("", marked[path]))}
    has_pair = any((folder, _AFFIX.sub("", name)) in stems for folder, name in names)
    return photos, sorted(masks) if has_pair else []


def _by_key(paths: Iterable[Path], preferred: tuple[str, ...], export: Export) -> dict[Key, Path]:
    """A JPEG goes before the raw file of the same name, and a PNG mask before its JPEG preview."""
    files: dict[Key, Path] = {}
    for path in sorted(paths, key=lambda path: path.suffix.lower() not in preferred):
        _, split, id_ = export.place(path)
        twin = files.setdefault((split, id_), path)
        if twin != path and path.suffix.lower() in preferred:
            other = path.name if path.parent == twin.parent else path
            export.problems.append(f"{twin} and {other} have the same name, so they cannot be paired. Rename one.")
    return files


def _paired(photos: dict[Key, Path], masks: dict[Key, Path], reader: MaskReader, export: Export) -> Splits:
    """By the same name, or else without a word such as `_mask` or `img_`, or the ending that most masks have."""
    ending = _shared_ending(photos, masks)
    examples = {split: (id_, path) for (split, id_), path in masks.items()}
    spare = collections.defaultdict(list)
    for (split, id_), path in masks.items():
        if (split, id_) not in photos:
            for bare in {MASK_ENDING.sub("", id_), _AFFIX.sub("", id_), id_.removesuffix(ending)}:
                spare[split, bare].append(path)

    splits: dict[str, list[Sample]] = collections.defaultdict(list)
    used, unlabelled = set(), []
    for (split, id_), photo in photos.items():
        where = NO_SPLIT if list(examples) == [NO_SPLIT] else split
        mask = masks.get((where, id_))
        near = spare.get((where, id_)) or spare.get((where, _AFFIX.sub("", id_)), [])
        if mask is None and len(near) == 1:
            mask = near[0]
        if mask in used:
            export.problems.append(f"{mask} fits {photo} and another photo too. Give each a mask of its own name.")
        if mask is None and split in ("test", NO_SPLIT) and where not in examples:
            unlabelled.append(photo)
            continue
        if mask is None and export.settings.empty_photos != "keep":
            splits[split].append(bare_sample(id_, photo))
            continue
        if mask is None:
            mask = _expected_mask(examples.get(where, ("", export.root / "masks" / split / "any.png")), id_, ending)
        used.add(mask)
        splits[split].append(Sample(id_, photo, mask, reader))
    export.warn_about(unlabelled, "photo(s) lie in a folder that has no masks, and are left out")
    export.problems += [
        f"{path} has no photo. Add it, or remove the mask."
        for path in masks.values()
        if path not in used and path.suffix.lower() in MASK_SUFFIXES
    ]
    return splits


def _shared_ending(photos: Iterable[Key], masks: Collection[Key]) -> str:
    """What most masks add to the name of a photo, such as `_color_mask`."""
    ids = {id_ for _, id_ in photos}
    endings = collections.Counter(
        id_[gap.start() :]
        for _, id_ in masks
        if id_ not in ids
        for gap in re.finditer(r"[ ._-](?=.*[^\W\d_])", id_)
        if id_[: gap.start()] in ids
    )
    return next((ending for ending, count in endings.most_common(1) if count > len(masks) / 2), "")


def _expected_mask(example: tuple[str, Path], id_: str, shared_ending: str) -> Path:
    """Where a missing mask would be, going by another one."""
    other_id, other = example
    ending = MASK_ENDING.search(other_id)
    folder = other.parents[min(other_id.count("/"), id_.count("/"))]
    expected = folder / f"{id_}{shared_ending or (ending[0] if ending else '')}.png"
    return expected.with_stem(f"{expected.stem}_mask") if expected.exists() else expected
