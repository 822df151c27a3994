"""The benchmarks' class lists and raw forms."""

import dataclasses
import json
import shutil

import numpy as np
import pycocotools.mask
import pytest
import scipy.io
from PIL import Image

from tests.annotations.exports import RED_AND_BLUE_SWAPPED
from tests.helpers import SAMPLE_ROOTS
from zegot_jax import ZegotError, load_config
from zegot_jax.data.preparation import source_of
from zegot_jax.data.prepared import prepare
from zegot_jax.datasets import demo, voc
from zegot_jax.images.photos import read_photo
from zegot_jax.runs.configs.settings import data_settings
from zegot_jax.text_files import read_list


def settings_of(name, root="", **changes):
    return dataclasses.replace(data_settings(load_config(name)), root=str(root), **changes)


def labels_of(name, root, **changes):
    splits = prepare(settings_of(name, root, **changes)).splits
    return {(split, s[i].id): s[i].labels for split, s in splits.items() for i in range(len(s))}


def copy_of(samples, name, tmp_path, *without):
    source, root = samples / SAMPLE_ROOTS[name], tmp_path / name
    for path in source.rglob("*"):
        if path.is_file() and not set(without) & set(path.relative_to(source).parts):
            place(root / path.relative_to(source)).symlink_to(path)
    return root


def place(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


@pytest.mark.parametrize(
    ("name", "count", "unseen"),
    [
        ("demo", 10, "pullover:2 dress:3 sneaker:7"),
        ("voc", 20, "pottedplant:15 sheep:16 sofa:17 train:18 tvmonitor:19"),
        ("voc21", 21, "pottedplant:16 sheep:17 sofa:18 train:19 tvmonitor:20"),
        ("cityscapes", 19, ""),
        (
            "context",
            60,
            "aeroplane:1 bird:7 boat:8 cat:15 cow:20 fence:25 keyboard:32 motorbike:34 sofa:49 tvmonitor:55",
        ),
        (
            "coco_stuff",
            171,
            "cow:19 giraffe:23 suitcase:28 frisbee:29 skateboard:36 carrot:51 scissors:76 cardboard:88 clouds:94 "
            "grass:112 playingfield:133 river:136 road:137 tree:157 wall-concrete:160",
        ),
    ],
)
def test_class_lists_and_unseen_names(name, count, unseen):
    classes = source_of(name).class_list(settings_of(name))
    assert len(classes) == len(set(classes.texts)) == count
    assert [f"{name}:{classes.names.index(name)}" for name in classes.unseen] == unseen.split()
    assert not {"pottedplant", "tvmonitor", "wall-concrete"} & set(classes.texts)


@pytest.mark.parametrize(
    ("name", "archive"),
    [
        ("voc", "VOCtrainval_11-May-2012.tar"),
        ("context", "trainval_merged.json"),
        ("coco_stuff", "train2017.zip"),
        ("ade20k", "ADEChallengeData2016.zip"),
        ("cityscapes", "gtFine_trainvaltest.zip"),
    ],
)
def test_missing_data_names_the_archives(tmp_path, name, archive):
    for root in ("", tmp_path, tmp_path / "nowhere"):
        with pytest.raises(ZegotError, match=archive):
            prepare(settings_of(name, root))


def test_voc_and_sbd_give_the_official_list_which_shares_no_id_with_val(tmp_path, samples):
    train, val, augmented = (
        read_list(samples / f"official-lists/voc2012_{n}.txt") for n in ("train", "val", "train_aug")
    )
    root = tmp_path / "VOCdevkit" / "VOC2012"
    for split, ids in (("train", train), ("val", val)):
        place(root / f"ImageSets/Segmentation/{split}.txt").write_text("\r\n".join(ids), encoding="utf-8-sig")
    for folder in ("JPEGImages", "SegmentationClass"):
        (root / folder).mkdir()
    for id_ in {*augmented, *val[:900]} - set(train[:300]):
        place(tmp_path / f"benchmark_RELEASE/dataset/cls/{id_}.mat").touch()
    found = {sample.id: sample for sample in voc.find(settings_of("voc", root)).splits["train"]}
    assert sorted(found) == sorted(augmented)
    assert len(found) == 10582
    assert not set(found) & set(val)
    assert {found[id_].mask.suffix for id_ in train} == {".png"}


@pytest.mark.slow
@pytest.mark.parametrize("form", ["sbd", "aug", "colours"])
def test_voc_forms_give_the_same_labels(tmp_path, samples, form, caplog):
    original = samples / SAMPLE_ROOTS["voc"]
    expected = labels_of("voc", original)
    assert "SBD was not found" in caplog.text
    root = copy_of(samples, "voc", tmp_path)
    ids = read_list(root / "ImageSets/Segmentation/train.txt")
    for id_ in ids[-25:]:
        (root / f"SegmentationClass/{id_}.png").unlink()
        with Image.open(original / f"SegmentationClass/{id_}.png") as mask:
            raw = np.asarray(mask)
            np.testing.assert_array_equal(expected["train", id_], np.where(raw % 255, raw.astype(int) - 1, -1))
            if form == "sbd":
                path = place(root / f"benchmark_RELEASE/dataset/cls/{id_}.mat")
                scipy.io.savemat(path, {"GTcls": {"Boundaries": 0, "Segmentation": raw}})
            elif form == "aug":
                Image.fromarray(raw).save(place(root / f"SegmentationClassAug/{id_}.png"))
            else:
                mask.convert("RGB").save(root / f"SegmentationClass/{id_}.png")
    if form != "colours":
        (root / "ImageSets/Segmentation/train.txt").unlink()
        (root / "ImageSets/Segmentation/train.txt").write_text("\n".join(ids[:-25]))
    np.testing.assert_equal(labels_of("voc", root), expected)


@pytest.mark.parametrize("form", ["json", "mmsegmentation"])
def test_context_forms_give_the_same_labels(tmp_path, samples, form):
    original = samples / SAMPLE_ROOTS["context"]
    expected = labels_of("context", original)
    names = source_of("context").class_list(settings_of("context")).names
    raw_ids = {name: id_ for id_, name in enumerate(read_list(original / "labels.txt"), start=1)}
    root = copy_of(samples, "context", tmp_path, "trainval", "ImageSets")
    content = {"images": [{"image_id": -1, "phase": "test"}], "annos_segmentation": []}
    for number, (split, id_) in enumerate(expected):
        raw = scipy.io.loadmat(original / f"trainval/{id_}.mat")["LabelMap"]
        by_name = sum(index * (raw == raw_ids[name]) for index, name in enumerate(names[1:], start=1))
        np.testing.assert_array_equal(expected[split, id_], by_name)
        Image.fromarray(by_name.astype(np.uint8)).save(place(root / f"SegmentationClassContext/{id_}.png"))
        size = {"height": raw.shape[0], "width": raw.shape[1]}
        content["images"].append({"image_id": number, "file_name": f"{id_}.jpg", "phase": split, **size})
        # The first segment covers everything, and the later ones paint over it.
        segments = [(2, [0, raw.size])]
        for value in np.unique(raw).tolist():
            segments.append((value, pycocotools.mask.encode(np.asfortranarray(raw == value))["counts"].decode()))
        content["annos_segmentation"] += [
            {"image_id": number, "category_id": value, "segmentation": {"size": raw.shape, "counts": counts}}
            for value, counts in segments
        ]
    shutil.copytree(original / "ImageSets/Main", root / "ImageSets/SegmentationContext")
    if form == "json":
        (root / "trainval_merged.json").write_text(json.dumps(content))
        shutil.rmtree(root / "SegmentationClassContext")
    np.testing.assert_equal(labels_of("context", root), expected)
    np.testing.assert_equal(labels_of("context", root, background=False), {k: v - 1 for k, v in expected.items()})


def test_coco_forms_give_the_same_labels(tmp_path, samples):
    original = samples / SAMPLE_ROOTS["coco_stuff"]
    expected = labels_of("coco_stuff", original)
    names = source_of("coco_stuff").class_list(settings_of("coco_stuff")).names
    by_name = np.full(256, 255, np.uint8)
    by_name[:182] = [names.index(name) if name in names else 254 for name in read_list(original / "labels.txt")[1:]]
    root = copy_of(samples, "coco_stuff", tmp_path)
    for number, path in enumerate(sorted(root.glob("annotations/*/*.png"))):
        Image.fromarray(by_name[np.asarray(Image.open(path))]).save(path.with_stem(f"{path.stem}_labelTrainIds"))
        if number % 5:
            path.unlink()
    np.testing.assert_equal(labels_of("coco_stuff", root), expected)


def test_voc21_scores_the_background(tmp_path):
    place(tmp_path / "ImageSets/Segmentation/train.txt").write_text("a")
    place(tmp_path / "ImageSets/Segmentation/val.txt").write_text("a")
    Image.new("RGB", (4, 1)).save(place(tmp_path / "JPEGImages/a.jpg"))
    Image.fromarray(np.uint8([[0, 1, 20, 255]])).save(place(tmp_path / "SegmentationClass/a.png"))
    assert labels_of("voc21", tmp_path)["val", "a"].tolist() == [[0, 1, 20, -1]]
    assert labels_of("voc", tmp_path)["val", "a"].tolist() == [[-1, 0, 19, -1]]


def test_ade20k_counts_from_one(samples):
    root = samples / "exports/ade20k"
    masks = {("val", path.stem): np.asarray(Image.open(path), int) - 1 for path in root.glob("annotations/*")}
    np.testing.assert_equal(labels_of("ade20k", root), masks)
    names = source_of("ade20k").class_list(settings_of("ade20k", root)).names
    assert (len(names), names[:3], names[-1]) == (150, ("wall", "building", "sky"), "flag")


def test_cityscapes_raw_ids(tmp_path):
    Image.new("RGB", (34, 1)).save(place(tmp_path / "leftImg8bit/val/ulm/ulm_1_leftImg8bit.png"))
    Image.fromarray(np.uint8([range(34)])).save(place(tmp_path / "zip/gtFine/val/ulm/ulm_1_gtFine_labelIds.png"))
    data = prepare(settings_of("cityscapes", tmp_path))
    found = {raw: data.classes.names[k] for raw, k in enumerate(data.split("val")[0].labels[0]) if k >= 0}
    assert len(found) == 19
    assert [found[raw] for raw in (7, 13, 17, 19, 23, 26, 28, 31, 33)] == [
        *("road", "fence", "pole", "traffic light", "sky", "car", "bus", "train", "bicycle")
    ]
    with pytest.raises(ZegotError, match="no train photos"):
        data.split("train")


def test_only_custom_data_has_its_colour_profiles_applied(tmp_path):
    photo = place(tmp_path / "leftImg8bit/val/ulm/ulm_1_leftImg8bit.png")
    Image.new("RGB", (1, 1), "red").save(photo, icc_profile=RED_AND_BLUE_SWAPPED)
    Image.new("L", (1, 1)).save(place(tmp_path / "gtFine/val/ulm/ulm_1_gtFine_labelIds.png"))
    for name, colour in (("cityscapes", (255, 0, 0)), ("custom", (0, 0, 255))):
        example = prepare(settings_of(name, tmp_path)).split("val")[0]
        assert read_photo(example.photo).getpixel((0, 0)) == colour


def test_cityscapes_renumbered_masks_agree_with_its_instance_ids(samples):
    root = samples / "exports/cityscapes-layout"
    labels = labels_of("cityscapes", root)
    assert sorted(split for split, _ in labels) == ["train", "val"]
    for (split, id_), found in labels.items():
        instances = np.asarray(Image.open(root / f"gtFine/{split}/defaultcity/{id_}_gtFine_instanceIds.png"))
        np.testing.assert_array_equal(found, np.where(instances // 1000 == 24, 11, -1))  # a person, and void


def test_the_demo_is_small_and_its_splits_share_no_photo():
    assert demo.ITEMS_FILE.stat().st_size < 3e6
    with np.load(demo.ITEMS_FILE) as stored:
        photos = [{photo.tobytes() for photo in stored[f"{split}_photos"]} for split in ("train", "dev", "val")]
        items = demo.Items(stored["val_photos"], stored["val_labels"])
    assert len(set.union(*photos)) == sum(map(len, photos)) == 6000
    collages = [demo.make_collage(items, np.random.default_rng(seed)) for seed in range(30)]
    assert {len(picture.contents) for picture in collages} == {2, 3, 4}
    for picture in collages:
        assert set(np.unique(picture.labels)) == {-1, *(label for _, label in picture.contents)}
