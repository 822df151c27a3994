"""Predictions in the labelling tools' formats, read back by those tools' rules and by our own reader."""

import json
from pathlib import Path

import cv2
import numpy as np
import pytest
import scipy.ndimage
import yaml
from PIL import Image, ImageDraw
from pycocotools.coco import COCO

from tests import helpers
from zegot_jax import ZegotError
from zegot_jax.annotations.polygons import parts_of, polygons_of
from zegot_jax.annotations.writing import WRITERS
from zegot_jax.data.prepared import prepare
from zegot_jax.images.photos import USUAL
from zegot_jax.runs.configs.settings import data_settings

NAMES = ["tv|monitor", "background", "Crème brûlée", "no", "never drawn"]
each_format = pytest.mark.parametrize("form", WRITERS)


def label_maps():
    """Nested rings with an unlabelled one, blobs, and noise, which has lone pixels, thin walls and holes in plenty."""
    rng = np.random.default_rng(0)
    rings = np.hypot(*np.ogrid[-30:31, -40:37]).astype(int) // 4 % 5 - 1
    blobs = scipy.ndimage.gaussian_filter(rng.normal(size=(4, 90, 70)), (0, 3, 3)).argmax(0)
    speckles = [rng.choice([0, 2, -1], (40, 50), p=[share, 0.9 - share, 0.1]) for share in (0.45, 0.6, 0.8)]
    return [rings, blobs, *speckles, np.zeros((1, 1), int), np.full((3, 4), -1)]


def write(form, folder, photos, maps, names=NAMES):
    writer = WRITERS[form](folder, {photo: Path(photo.stem) for photo in photos}, simplify=0, draws_background=True)
    for photo, labels in zip(photos, maps, strict=True):
        writer.write(photo, USUAL, labels, names)
    writer.close()


def written(form, tmp_path, names=NAMES):
    photos = [tmp_path / f"{index}.jpg" for index in range(len(label_maps()))]
    for photo, labels in zip(photos, label_maps(), strict=True):
        Image.fromarray(helpers.noise(*labels.shape)).save(photo)
    write(form, tmp_path / "out", photos, label_maps(), names)
    return tmp_path / "out"


def read_coco(folder, stem):
    coco = COCO(next(folder.rglob("*.json")))
    (image,) = [image for image in coco.imgs.values() if image["file_name"] == f"{stem}.jpg"]
    labels = np.full((image["height"], image["width"]), -1)
    for annotation in coco.loadAnns(coco.getAnnIds(image["id"])):
        mask = coco.annToMask(annotation)
        assert (annotation["area"], annotation["bbox"]) == (mask.sum(), list(cv2.boundingRect(mask.copy())))
        labels[mask > 0] = NAMES.index(coco.cats[annotation["category_id"]]["name"])
    return labels


def read_labelme(folder, stem):
    """labelme paints with Pillow, outline included."""
    content = json.loads((folder / f"{stem}.json").read_text())
    canvas = Image.new("I", Image.open(folder / content["imagePath"]).size, -1)
    for shape in content["shapes"]:
        assert len(shape["points"]) > 2
        label = NAMES.index(shape["label"])
        ImageDraw.Draw(canvas).polygon(list(map(tuple, shape["points"])), fill=label, outline=label)
    return np.asarray(canvas)


def read_yolo(folder, stem):
    """Ultralytics paints with OpenCV, and cuts coordinates off."""
    names = yaml.safe_load((folder / "data.yaml").read_text(encoding="utf-8"))["names"]
    size = Image.open(next(folder.glob(f"images/*/{stem}.jpg"))).size
    labels = np.full(size[::-1], -1, np.int32)
    for line in next(folder.glob(f"labels/*/{stem}.txt")).read_text().splitlines():
        label, *shares = line.split()
        points = np.array(shares, np.float32).reshape(-1, 2) * size
        cv2.fillPoly(labels, [points.astype(np.int32)], NAMES.index(names[int(label)]))
    return labels


@each_format
def test_another_reader_gives_back_the_labels(form, tmp_path):
    folder, read = written(form, tmp_path), {"labelme": read_labelme, "yolo": read_yolo}.get(form, read_coco)
    for stem, labels in enumerate(label_maps()):
        np.testing.assert_array_equal(read(folder, stem), labels)


@each_format
@pytest.mark.parametrize("names", [NAMES, ["sofa, couch", "7", "a: b", "1 d", "e"]])
def test_our_reader_takes_the_folder_unedited(form, tmp_path, names):
    changes = {"data.root": str(written(form, tmp_path, names)), "data.unlabelled": "void"}
    data = prepare(data_settings(helpers.configured("custom", changes)))
    found = {
        Path(split[index].id).name: split[index].labels for split in data.splits.values() for index in range(len(split))
    }
    assert list(data.classes.names) == names
    np.testing.assert_equal(found, {str(stem): labels for stem, labels in enumerate(label_maps())})


def test_each_part_is_one_polygon_with_corners_only():
    labels = np.full((9, 12), -1)
    labels[1:4, 2:8] = labels[6:8, 1:3] = 1
    parts = sorted((label, sorted(corners.tolist())) for label, corners in polygons_of(parts_of(labels)))
    assert parts == [(1, [[1, 6], [1, 7], [2, 6], [2, 7]]), (1, [[2, 1], [2, 3], [7, 1], [7, 3]])]


@each_format
def test_labels_that_are_there_are_never_overwritten(form, tmp_path):
    before = helpers.contents(written(form, tmp_path))
    with pytest.raises(ZegotError, match="may hold corrections"):
        written(form, tmp_path)
    assert helpers.contents(tmp_path / "out") == before


def test_labelme_files_go_beside_their_photos_and_a_rotated_photo_is_written_upright(tmp_path):
    photos, exif = [tmp_path / "a.png", tmp_path / "turned.jpg"], Image.Exif()
    exif[274] = 6
    Image.fromarray(helpers.noise(8, 6)).save(photos[0])
    Image.fromarray(helpers.noise(6, 8)).save(photos[1], exif=exif)
    before = helpers.contents(tmp_path)
    write("labelme", tmp_path, photos, np.zeros((2, 8, 6), int))
    added = {path.name for path, _ in helpers.contents(tmp_path).items() - before.items() if ".zegot" not in path.name}
    assert added == {"a.json", "turned.json", "turned.png", "labels.txt"}
    upright = Image.open(tmp_path / "turned.png")
    np.testing.assert_array_equal(upright, np.rot90(Image.open(photos[1]), -1))
    assert 274 not in upright.getexif()
