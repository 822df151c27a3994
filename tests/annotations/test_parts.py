"""Several exports in one folder."""

import itertools
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests import helpers
from tests.annotations.exports import PAINTED, TODAY, coco, labelme, listing_of, put, put_all, read, yolo_line
from tests.annotations.test_advice import advised, message_of
from zegot_jax.annotations.writing import WRITERS
from zegot_jax.data.prepared import prepare
from zegot_jax.datasets.settings import DataSettings
from zegot_jax.images.photos import USUAL

NAMED = np.array(["background", "cat", "dog"])[PAINTED]
SWAPPED = np.uint8([0, 2, 1])[PAINTED]
COLOURS = np.uint8([[0, 0, 0], [128, 0, 0], [0, 128, 0]])
BOXES = ("cat", "rectangle", [[1, 1], [6, 4]], {}), ("dog", "rectangle", [[5, 0], [8, 2]], {})
# The same labels in each, around a photo at the place that comes first.
EXPORTS = {
    "plain": ("images/a.png", {"masks/a.png": np.uint8(PAINTED), "classes.txt": "background\ncat\ndog"}),
    "swapped": ("images/a.png", {"masks/a.png": SWAPPED, "classes.txt": "bg\nDog\ncat"}),
    "cvat": (
        "JPEGImages/a.png",
        {
            "SegmentationClass/a.png": COLOURS[SWAPPED],
            "labelmap.txt": "background:0,0,0::\ncat:0,128,0::\ndog:128,0,0::",
        },
    ),
    "coco": ("images/a.png", {"annotations/all.json": coco("a.png")}),
    "labelme": ("a.png", {"a.json": labelme(*BOXES, imagePath="a.png")}),
    "yolo": (
        "images/a.png",
        {
            "labels/a.txt": f"{yolo_line(1, [1, 1, 6, 1, 6, 4, 1, 4])}\n{yolo_line(0, [5, 0, 8, 0, 8, 2, 5, 2])}",
            "data.yaml": "names: [dog, cat]",
        },
    ),
}


def put_export(folder, kind, seed, **changes):
    photo, files = EXPORTS[kind]
    return put_all(folder, {photo: helpers.noise(6, 10, seed)} | files | changes)


def named_labels(root, **settings):
    classes = listing_of(root, **settings).classes
    names = np.array(["background" if name == "bg" else name.lower() for name in classes.names])
    return {id_: names[labels] for split in read(root, **settings)[0].values() for id_, labels in split.items()}


@pytest.mark.parametrize(("first", "second"), list(itertools.combinations_with_replacement(EXPORTS, 2)))
@pytest.mark.parametrize("folders", [("one", "two"), ("", "more/two")])
def test_any_two_exports_are_each_read_by_their_own_rules(tmp_path, first, second, folders):
    for seed, (folder, kind) in enumerate(zip(folders, (first, second), strict=True)):
        put_export(tmp_path / folder, kind, seed)
    np.testing.assert_equal(named_labels(tmp_path), {f"{folder}/a".lstrip("/"): NAMED for folder in folders})
    assert len(listing_of(tmp_path).classes) == 3


def test_splits_whose_class_files_differ(tmp_path):
    for seed, (split, mask, names) in enumerate((("train", PAINTED, "cat\ndog"), ("valid", SWAPPED, "dog\ncat"))):
        files = {f"{split}.jpg": helpers.noise(6, 10, seed), f"{split}_mask.png": np.uint8(mask)}
        put_all(tmp_path / split, files | {"_classes.csv": f"background\n{names}"})
    np.testing.assert_equal(read(tmp_path), ({"train": {"train": PAINTED}, "val": {"valid": PAINTED}}, ""))


def test_a_round_with_no_class_file_takes_anothers(tmp_path):
    put_export(tmp_path / "one", "plain", 0)
    (put_export(tmp_path / "two", "plain", 1) / "classes.txt").unlink()
    np.testing.assert_equal(named_labels(tmp_path), {"one/a": NAMED, "two/a": NAMED})


SAME_NAMES_OTHER_COLOURS = {
    "SegmentationClass/a.png": COLOURS[PAINTED],
    "labelmap.txt": "background:0,0,0::\ncat:128,0,0::\ndog:0,128,0::",
}
CAT_FIRST = {
    "labels/a.txt": f"{yolo_line(0, [1, 1, 6, 1, 6, 4, 1, 4])}\n{yolo_line(1, [5, 0, 8, 0, 8, 2, 5, 2])}",
    "data.yaml": "names: [cat, dog]",
}


@pytest.mark.parametrize("place", ["three", "more/three"])
@pytest.mark.parametrize(
    ("kind", "class_file", "other", "changes"),
    [
        ("plain", "classes.txt", "swapped", {}),
        ("cvat", "labelmap.txt", "cvat", SAME_NAMES_OTHER_COLOURS),
        ("yolo", "data.yaml", "yolo", CAT_FIRST),
    ],
)
def test_a_round_takes_no_class_file_from_exports_that_disagree(tmp_path, place, kind, class_file, other, changes):
    put_export(tmp_path / "one", kind, 0)
    (put_export(tmp_path / "two", kind, 1) / class_file).unlink()
    put_export(tmp_path / place, other, 2, **changes)
    assert f"{tmp_path / 'two'} has no class file, so copy" in message_of(tmp_path)
    shutil.copy(tmp_path / "one" / class_file, tmp_path / "two")
    np.testing.assert_equal(named_labels(tmp_path), dict.fromkeys(("one/a", "two/a", f"{place}/a"), NAMED))


def test_the_class_file_above_goes_before_a_neighbours_except_for_an_old_run(tmp_path):
    (put_export(tmp_path / "more/one", "plain", 0) / "classes.txt").rename(tmp_path / "classes.txt")
    put_export(tmp_path / "more/two", "swapped", 1)
    put_export(tmp_path / "three", "plain", 2)
    np.testing.assert_equal(named_labels(tmp_path), dict.fromkeys(("more/one/a", "more/two/a", "three/a"), NAMED))
    assert named_labels(tmp_path, reader_revision=5)["more/one/a"][2, 2] == "dog"
    assert "reader_revision=6" in message_of(tmp_path, reader_revision=5)


def predict_into(folder, form, scratch):
    photos = [put(scratch / f"guess{seed}.png", helpers.noise(6, 10, seed)) for seed in range(10, 16)]
    writer = WRITERS[form](folder, {photo: Path(photo.stem) for photo in photos}, simplify=0)
    for photo in photos:
        writer.write(photo, USUAL, PAINTED, ["background", "cat", "dog"])
    writer.close()


@pytest.mark.parametrize("form", ["yolo", "labelme"])
@pytest.mark.parametrize(("own", "guessed"), [("round1", "round2"), ("hand", "guesses"), ("", "round2")])
def test_no_prediction_joins_the_users_own_val_split(tmp_path, form, own, guessed):
    root, lines = tmp_path / "data", EXPORTS["yolo"][1]["labels/a.txt"]
    for seed, split in enumerate(("train", "val")):
        put_all(root / own, {f"images/{split}/{split}.png": helpers.noise(6, 10, seed)})
        put_all(root / own, {f"labels/{split}/{split}.txt": lines})
    put(root / own / "data.yaml", "train: images/train\nval: images/val\nnames: [dog, cat]")
    predict_into(root / guessed, form, tmp_path)
    splits, warnings = read(root)
    assert (len(splits["train"]), list(splits["val"])) == (7, [f"{own}/val".lstrip("/")])
    assert all((labels == NAMED).all() for labels in named_labels(root).values())
    assert "6 photo(s) have only the shapes that `predict` wrote" in warnings
    if form == "yolo" and own:
        assert len(read(root, reader_revision=5)[0]["val"]) > 1


def test_rounds_that_were_all_predicted_keep_their_val_split(tmp_path):
    predict_into(tmp_path / "data/round1", "yolo", tmp_path)
    put_export(tmp_path / "data/round2", "labelme", 0)
    in_val = {f"round1/{path.stem}" for path in tmp_path.glob("data/round1/images/val/*.png")}
    assert set(read(tmp_path / "data")[0]["val"]) == in_val != set()


def test_preparing_the_folder_above_moves_no_frame(tmp_path):
    def val_photos(root):
        val = prepare(DataSettings("custom", str(root), str(tmp_path / "prepared"), **TODAY)).splits["val"]
        return {Path(val[index].id).name for index in range(len(val))}

    scene = np.kron(helpers.noise(4, 4), np.ones((8, 8, 1), np.uint8)) // 2
    frames = {f"frame{n}": scene + helpers.noise(32, 32, n) // 64 for n in range(20)}
    others = {f"other{n}": helpers.noise(32, 32, 100 + n) for n in range(10)}
    for folder, photos in (("round1", frames), ("round2", others)):
        put(tmp_path / "data" / folder / "classes.txt", "background\ncat")
        for name, photo in photos.items():
            files = {f"images/{name}.png": photo, f"masks/{name}.png": np.uint8(photo[..., 0] > 60)}
            put_all(tmp_path / "data" / folder, files)
    before = val_photos(tmp_path / "data/round1")
    assert val_photos(tmp_path / "data") & set(frames) == before != set(frames)


def test_the_folders_that_are_read_and_those_that_are_left_are_named(tmp_path):
    put_export(tmp_path / "one", "plain", 0, **{"manual/a_first.png": SWAPPED})
    put_export(tmp_path / "two", "cvat", 1, **{"SegmentationObject/a.png": SWAPPED})
    one, two, left = listing_of(tmp_path).sources
    assert one.endswith(f"Photos: images. Labels: masks. The class names are from {tmp_path / 'one/classes.txt'}.")
    assert "Photos: JPEGImages. Labels: SegmentationClass." in two
    assert left.endswith("one/manual, two/SegmentationObject.")
    assert re.findall("read from (.*). The pictures in (.*) are not", message_of(tmp_path)) == [("masks", "manual")]


@pytest.mark.parametrize("suffix", ["jpg", "bmp", "tif"])
def test_a_mask_beside_a_photo_of_the_same_name_is_named(tmp_path, suffix):
    put_all(tmp_path, {f"a.{suffix}": helpers.noise(6, 10), "a.png": SWAPPED, "classes.txt": "bg\ndog\ncat"})
    assert all(word in message_of(tmp_path) for word in (f"a.{suffix}", "a.png", "`masks`"))


def test_settings_and_renaming_reach_the_export_that_they_fit(tmp_path):
    put_export(
        tmp_path / "one", "plain", 0, **{"masks/a.png": np.uint8(PAINTED * 9), "classes.txt": "background\ncat\ndogs"}
    )
    put_export(tmp_path / "two", "labelme", 1)
    (flag,) = advised(message_of(tmp_path, mask_values=(0, 9, 18)))
    assert flag == {"rename": ("dog=dogs",)}
    labels = named_labels(tmp_path, mask_values=(0, 9, 18), **flag)
    np.testing.assert_equal(labels["one/a"], labels["two/a"])


def test_no_export_is_left_out_in_silence(tmp_path):
    put_export(tmp_path / "one", "plain", 0)
    put_export(tmp_path / "two", "labelme", 1)
    put_all(tmp_path, {"three/a.png": helpers.noise(6, 10)})
    warnings = message_of(tmp_path, format="masks")
    assert f"1 export(s) are not in 'masks', and are left out. The first is {tmp_path / 'two'}" in warnings
    assert "1 photo(s) are in no export" in warnings


def test_a_round_that_shows_no_object(tmp_path):
    put_export(tmp_path / "one", "coco", 0)
    put_export(tmp_path / "two", "coco", 1, **{"annotations/all.json": coco("a.png", annotations=[])})
    np.testing.assert_equal(named_labels(tmp_path), {"one/a": NAMED, "two/a": np.full((6, 10), "background")})
    assert list(named_labels(tmp_path, empty_photos="drop")) == ["one/a"]


def test_a_conversion_is_no_further_round_and_guesses_beside_labels_are_named(tmp_path):
    put_export(tmp_path / "drawn", "labelme", 0)
    put_export(tmp_path / "voc", "cvat", 0)
    flags = advised(message_of(tmp_path))
    assert [list(named_labels(tmp_path, **flag)) for flag in flags] == [["drawn/a"], ["voc/a"]]
    put_export(tmp_path / "guessed", "labelme", 0, **{"a.json": labelme(BOXES[0], imagePath="a.png")})
    assert "twice with different labels, such as drawn/a and guessed/a" in message_of(tmp_path, **flags[0])


@pytest.mark.parametrize(
    ("case", "photos", "pixels"), [("two-mask-exports", 8, {"bag": 4039, "trouser": 2742}), ("mixed-rounds", 12, {})]
)
def test_the_sample_cases(samples, case, photos, pixels):
    found = named_labels(samples / "cases-0.4" / case)
    assert (len(found), {name: sum((one == name).sum() for one in found.values()) for name in pixels}) == (
        photos,
        pixels,
    )
