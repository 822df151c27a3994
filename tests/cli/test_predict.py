import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image, ImageDraw

from tests import helpers
from tests.annotations import exports
from tests.images.test_scenes import COUNTS, MARGIN, scene, with_margin
from zegot_jax import Segmenter
from zegot_jax.annotations.geotiff import pixel_area, read_georeference
from zegot_jax.data.prepared import prepare
from zegot_jax.figures.overlay import class_colours, draw_overlay
from zegot_jax.figures.results import ResultWriter
from zegot_jax.images.photos import read_photo
from zegot_jax.runs.configs.settings import data_settings


@pytest.fixture
def photos(tmp_path, segmenter, monkeypatch):
    monkeypatch.setattr(Segmenter, "load", lambda *_, **__: segmenter)  # compiled already
    folder = tmp_path / "photos"
    for number, name in enumerate(["a.jpg", "a.png", "a_overlay.jpg", "one/b.JPG", "two/b.jpg"]):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(helpers.noise(30 + number, 50, number)).save(folder / name)
    (folder / "._a.jpg").write_bytes(b"resource fork")
    return folder


def heights(folder):
    """Of the label maps. Each test photo has a height of its own."""
    images = {path.relative_to(folder).as_posix(): Image.open(path) for path in folder.rglob("*.png")}
    return {name: image.height for name, image in images.items() if image.mode == "P"}


def test_each_photo_gets_its_own_files(zegot, photos, segmenter, tmp_path):
    out = tmp_path / "out"
    assert zegot("predict", photos, "--workdir", "run", "--output", out)[0] == 0
    assert heights(out) == {"a.png": 30, "a_png.png": 31, "a_overlay_jpg.png": 32, "one/b.png": 33, "two/b.png": 34}
    assert len(list(out.rglob("*.png"))) == 10
    labels = Image.open(out / "a.png")
    np.testing.assert_array_equal(labels, segmenter.predict(photos / "a.jpg")[0].labels)
    assert json.loads(labels.info["classes"]) == helpers.CLASSES


def test_a_later_call_does_not_overwrite_another_photos_result(zegot, photos, tmp_path):
    for photo in ("one/b.JPG", "two/b.jpg", "one/b.JPG"):
        assert zegot("predict", photos / photo, "--workdir", "run", "--output", tmp_path / "out")[0] == 0
    assert heights(tmp_path / "out") == {"b.png": 33, "b_jpg.png": 34}


def test_the_input_folder_can_be_the_output_folder_twice(zegot, photos):
    before = helpers.contents(photos)
    for inputs in (photos / "a.jpg", photos, photos):
        assert zegot("predict", inputs, "--workdir", "run", "--output", photos)[0] == 0
    assert before.items() < helpers.contents(photos).items()
    assert sorted(heights(photos).values()) == [30, 31, 32, 33, 34]


def test_bad_photos_are_named_and_the_others_are_done(zegot, photos, tmp_path):
    (photos / "0_empty.jpg").touch()
    (photos / "one" / "cut.jpg").write_bytes((photos / "a.jpg").read_bytes()[:900])
    status, output = zegot("predict", photos, "--workdir", "run", "--output", tmp_path / "out")
    assert status == 2
    assert "0_empty.jpg is empty" in output
    assert "cut.jpg cannot be read" in output
    assert sorted(heights(tmp_path / "out").values()) == [30, 31, 32, 33, 34]


def test_class_flags_and_the_threshold(zegot, photos, tmp_path):
    command = ["predict", photos / "a.jpg", "--workdir", "run", "--output", tmp_path / "out"]
    (tmp_path / "names.txt").write_text("\r\n".join(helpers.CLASSES[::-1]), encoding="utf-16")
    assert zegot(*command, "--classes-file", tmp_path / "names.txt", "--threshold", 1)[0] == 0
    labels = Image.open(tmp_path / "out" / "a.png")
    assert json.loads(labels.info["classes"]) == helpers.CLASSES[::-1]
    assert np.unique(labels).tolist() == [255]
    for names, message in (("cat, Cat", "Duplicate"), ("cat,,dog", "Class name 2")):
        status, output = zegot(*command, "--classes", names)
        assert (status, message in output) == (2, True)


@pytest.mark.slow
def test_a_line_of_a_file_holds_wordings_and_is_shown_as_typed(zegot, photos, segmenter, tmp_path):
    lines, wordings = ["Cat; kitten", "sky, cloud|sun"], [["cat", "kitten"], ["sky", "cloud", "sun"]]
    (tmp_path / "names.txt").write_text("id\tname\n" + "".join(f"{k}\t{line}\n" for k, line in enumerate(lines)))
    flags = ["--classes-file", tmp_path / "names.txt", "--refine", "--output", tmp_path / "out"]
    assert zegot("predict", photos / "a.jpg", "--workdir", "run", *flags)[0] == 0
    labels = Image.open(tmp_path / "out" / "a.png")
    assert json.loads(labels.info["classes"]) == lines
    np.testing.assert_array_equal(labels, segmenter.predict(photos / "a.jpg", wordings, refine=True)[0].labels)


def test_a_threshold_over_one_class_gets_a_warning(zegot, photos, tmp_path, caplog):
    command = ["predict", photos / "a.jpg", "--workdir", "run", "--output", tmp_path / "out", "--threshold", 0.9]
    assert zegot(*command)[0] == 0
    assert "single class" not in caplog.text
    assert zegot(*command, "--classes", "only")[0] == 0
    assert "single class is always 1" in caplog.text


def test_bands_choose_a_tiffs_colours(zegot, photos, segmenter, tmp_path):
    stack = np.concatenate([helpers.noise(32, 40, seed) for seed in (0, 1)], axis=-1)[..., :5]
    tifffile.imwrite(tmp_path / "five.tif", stack, photometric="minisblack", planarconfig="contig")
    command = ["predict", tmp_path / "five.tif", "--workdir", "run", "--output", tmp_path / "out", "--opacity", 0]
    status, output = zegot(*command)
    assert (status, "--bands 3,2,1" in output) == (2, True)
    assert zegot(*command, "--bands", "5,2,1")[0] == 0
    colours = stack[..., [4, 1, 0]]
    np.testing.assert_array_equal(Image.open(tmp_path / "out" / "five.png"), segmenter.predict(colours)[0].labels)
    overlay = Image.open(tmp_path / "out" / "five_overlay.png")
    np.testing.assert_array_equal(np.asarray(overlay)[:192:6, :240:6], colours)
    np.testing.assert_array_equal(
        segmenter.predict(tmp_path / "five.tif", bands=(5, 2, 1))[0].overlay(opacity=0), overlay
    )


def test_an_empty_folder_is_told_only_the_endings_that_can_be_read(zegot, tmp_path):
    status, output = zegot("predict", tmp_path, "--clip", "mini", "--output", tmp_path / "out")
    assert (status, ".jpg" in output, ".psd" in output) == (2, True, False)


def test_over_255_classes_are_written_in_16_bits(tmp_path):
    labels, writer = np.array([[0, 255, 299, -1]]), ResultWriter(tmp_path, 0.5)
    writer.write(writer.reserve("a", "a"), Image.new("RGB", (4, 1)), labels, [str(k) for k in range(300)])
    assert np.asarray(Image.open(tmp_path / "a.png")).tolist() == [[0, 255, 299, 65535]]
    assert len(np.unique(class_colours(300), axis=0)) == 301


def test_the_overlay_blends_at_the_opacity_and_the_legend_shows_names_as_typed(monkeypatch):
    written, real = [], ImageDraw.ImageDraw.text
    monkeypatch.setattr(
        ImageDraw.ImageDraw, "text", lambda s, at, text, **k: (written.append(text), real(s, at, text, **k))
    )
    labels = np.repeat([[0, 2, -1]], [50, 200, 50], axis=1).repeat(300, axis=0)
    photo = Image.new("RGB", (300, 300), (100, 100, 100))
    overlay = np.asarray(draw_overlay(photo, labels, ["Crème_Brûlée", "unused", "$5 or $6"], 0.25))
    assert written == ["$5 or $6", "Crème_Brûlée"]
    np.testing.assert_allclose(overlay[9, [0, 99, 299]], [*(75 + 0.25 * class_colours(3)[[0, 2]]), [100] * 3], atol=1)


def test_the_scale_and_the_stride_reach_the_windows(zegot, photos, segmenter, tmp_path):
    flags = ["--workdir", "run", "--output", tmp_path / "out", "--photo-scale", 2, "--stride", 32]
    assert zegot("predict", photos / "a.jpg", *flags)[0] == 0
    (expected,) = segmenter.predict(photos / "a.jpg", photo_scale=2, stride=32)
    np.testing.assert_array_equal(Image.open(tmp_path / "out" / "a.png"), expected.labels)


@pytest.mark.parametrize("form", ["coco", "coco_polygons", "labelme", "yolo"])
def test_prepare_data_reads_what_predict_wrote_despite_a_bad_photo(zegot, photos, segmenter, tmp_path, form):
    (photos / "two").rename(photos / "images")
    results = segmenter.predict(photos)
    (photos / "empty.jpg").touch()
    exact = ["--simplify", 0] * (form != "coco")
    status, output = zegot(
        "predict", photos, "--workdir", "run", "--output", tmp_path / "out", "--format", form, *exact
    )
    assert (status, "1 of 6 photo(s) failed" in output) == (2, True)
    changes = {"data.root": str(tmp_path / "out"), "data.unlabelled": "void"}
    data = prepare(data_settings(helpers.configured("custom", changes)))
    examples = {
        Path(split[index].id).name: split[index] for split in data.splits.values() for index in range(len(split))
    }
    assert list(data.classes.names) == helpers.CLASSES
    for name, result in zip(["a", "a_png", "a_overlay", "images_b", "one_b"], results, strict=True):
        np.testing.assert_array_equal(examples[name].labels, result.labels)


@pytest.mark.parametrize(
    ("system", "transform", "options"),
    [
        ("EPSG:32633", (0.5, 0, 500_000, 0, -0.5, 4_600_000), {}),
        ("+proj=laea +lat_0=51 +lon_0=9 +ellps=GRS80", (2, 0.3, 10, 0.4, -2, 20), {"endianness": "big"}),
    ],
)
def test_a_geotiffs_result_keeps_its_place_on_the_map(zegot, photos, tmp_path, system, transform, options):
    (folder := tmp_path / "maps").mkdir()
    place = {"crs": rasterio.CRS.from_string(system), "transform": rasterio.Affine(*transform)}
    with rasterio.open(folder / "m.tif", "w", "GTiff", 50, 40, 3, dtype="uint8", **place, **options) as source:
        source.write(helpers.noise(40, 50).transpose(2, 0, 1))
    for _ in ("beside the source", "and over its own result"):
        assert zegot("predict", folder, "--workdir", "run", "--output", folder, "--photo-scale", 1)[0] == 0
    assert sorted(path.name for path in folder.glob("m*")) == ["m.tif", "m_tif.png", "m_tif.tif", "m_tif_overlay.png"]
    with rasterio.open(folder / "m.tif") as source, rasterio.open(folder / "m_tif.tif") as result:
        assert (result.crs, result.transform, result.nodata) == (source.crs, place["transform"], 255)
        np.testing.assert_array_equal(result.read(1), Image.open(folder / "m_tif.png"))
        assert result.colormap(1)[2][:3] == tuple(class_colours(5)[2])


def test_scenes_share_a_range_and_their_missing_pixels_are_unlabelled(zegot, photos, segmenter, tmp_path, caplog):
    tiles = {"a": COUNTS, "b": COUNTS // 2}
    paths = [scene(tmp_path / f"maps/{name}.tif", with_margin(tile, 9), nodata=9) for name, tile in tiles.items()]
    command = ["predict", tmp_path / "maps", "--workdir", "run", "--output", tmp_path / "out"]
    assert zegot(*command)[0] == 0
    (used,) = re.findall(r"values from (\d+) to (\d+)", caplog.text)
    used = tuple(map(int, used))
    np.testing.assert_allclose(used, np.percentile([tile[~MARGIN] for tile in tiles.values()], [2, 98]), rtol=0.02)
    (alone,) = segmenter.predict(paths[1], value_range=used, probabilities=True)
    with rasterio.open(tmp_path / "out/b.tif") as result:
        np.testing.assert_array_equal(result.read(1), alone.labels.astype(np.uint8))
        np.testing.assert_array_equal(result.dataset_mask() == 0, MARGIN)
    np.testing.assert_allclose(alone.probabilities.sum(-1), ~MARGIN, atol=1e-5)
    assert zegot(*command, "--value-range", "0,3000")[0] == 0
    assert "values from 0 to 3000" in caplog.text
    for flags in (["--value-range", "9,1"], ["--simplify", "1"], ["--simplify", "-1", "--format", "yolo"]):
        assert zegot(*command, *flags)[0] == 2


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_geotiffs_labels_lie_on_its_stored_pixels(tmp_path, orientation):
    stored = helpers.noise(6, 9)
    tags = [(274, "H", 1, orientation), (33550, "d", 3, (1, 1, 0)), (33922, "d", 6, (0, 0, 0, 5, 5, 0))]
    tifffile.imwrite(tmp_path / "m.tif", stored, extratags=tags)
    photo, writer = read_photo(tmp_path / "m.tif"), ResultWriter(tmp_path / "out", 0.5)
    place = writer.reserve("m", "m", georeference=read_georeference(tmp_path / "m.tif"))
    writer.write(place, photo, np.asarray(photo)[..., 0].astype(int), [str(k) for k in range(300)])
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out" / "m.tif"), stored[..., 0])


def areas(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_the_table_counts_each_label_map_in_the_folder(zegot, photos, tmp_path):
    (photos / "two/b.jpg").rename(photos / "=é,1.jpg")
    for inputs, threshold in ((photos, 0), (photos / "=é,1.jpg", 0.21)):
        flags = ["--output", tmp_path / "out", "--threshold", threshold]
        assert zegot("predict", inputs, "--workdir", "run", *flags)[0] == 0
    rows = areas(tmp_path / "out/areas.csv")
    assert [row["class"] for row in rows] == 5 * helpers.CLASSES
    assert (rows[-1]["photo"], rows[-1]["result"]) == (str(photos / "=é,1.jpg"), "'=é,1.png")
    for row in rows:
        shown = np.asarray(Image.open(tmp_path / "out" / row["result"].lstrip("'"))) == helpers.CLASSES.index(
            row["class"]
        )
        assert (int(row["pixels"]), float(row["share"]), row["area"]) == (shown.sum(), shown.mean(), "")


def test_the_table_has_a_scenes_areas(zegot, photos, tmp_path):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(0.5, 0, 500_000, 0, -3, 4_600_000)}
    with rasterio.open(tmp_path / "m.tif", "w", "GTiff", 50, 40, 3, dtype="uint8", **place) as source:
        source.write(helpers.noise(40, 50).transpose(2, 0, 1))
    assert zegot("predict", tmp_path / "m.tif", "--workdir", "run", "--output", tmp_path / "out")[0] == 0
    rows = areas(tmp_path / "out/areas.csv")
    assert (sum(float(row["area"]) for row in rows), rows[0]["area_unit"]) == (25 * 120, "m2")


def placed_png(folder, world, projection, suffix=".prj"):
    exports.put_all(folder, {"B.PNG": exports.PHOTO, "B.PGW": "\n".join(map(str, world)), f"B{suffix}": projection})
    return read_georeference(folder / "B.PNG")


@pytest.mark.parametrize(
    ("system", "world", "square_metres"),
    [
        (2263, (2, 0, 0, -2, 1e6, 2e5), 4 * 0.3048**2),  # in feet
        (3857, (10, 0, 0, -10, 0, 8_399_738), 25),  # at 60° north, where it doubles each length
        (4326, (1e-4, 0, 0, -1e-4, 179.9995, 60), 11.141 * 5.58),  # from the lengths of a degree there
        (4326, (5, 0, 0, -5, 0, 60), None),
        (32633, (1, 0, 0, -1, 1e12, 0), None),
    ],
)
def test_a_pixels_area_is_that_on_the_ground(tmp_path, system, world, square_metres):
    area = pixel_area(placed_png(tmp_path, world, rasterio.CRS.from_epsg(system).to_wkt()), (6, 10), "B")
    assert area == (square_metres and (pytest.approx(square_metres, rel=0.005), "m2"))


@pytest.mark.parametrize(("suffix", "encoding"), [(".PRJ", "ascii"), (".prj", "utf-8-sig"), (".Prj", "utf-16")])
def test_a_projection_file_as_windows_saves_it(tmp_path, suffix, encoding):
    system = rasterio.CRS.from_epsg(32633)
    assert placed_png(tmp_path, (2, 0, 0, -2, 1, 9), system.to_wkt().encode(encoding), suffix).place["crs"] == system


def test_a_damaged_projection_file_leaves_the_world_file_in_force(tmp_path, caplog):
    placed = placed_png(tmp_path, (2, 0, 0, -2, 1, 9), "PROJCS[")
    assert placed.place["transform"] == rasterio.Affine(2, 0, 0, 0, -2, 10)
    assert pixel_area(placed, (6, 10), "B") == (4, "map units")
    assert "B.prj cannot be read" in caplog.text


@pytest.mark.parametrize(
    ("form", "paths"),
    [
        ("png", "a.png a_overlay.png one/b.png one/b_overlay.png"),
        ("coco", "annotations.json images/a.jpg images/one_b.JPG"),
        ("coco_polygons", "annotations/instances_default.json images/default/a.jpg images/default/one_b.JPG"),
        ("labelme", "a.jpg a.json labels.txt one_b.JPG one_b.json"),
        ("yolo", "data.yaml images/train/a.jpg images/val/one_b.JPG labels/train/a.txt labels/val/one_b.txt"),
    ],
)
def test_the_paths_that_scripts_rely_on(zegot, photos, tmp_path, form, paths):
    for name in ("a.png", "a_overlay.jpg", "two/b.jpg"):
        (photos / name).unlink()
    assert zegot("predict", photos, "--workdir", "run", "--output", tmp_path / "out", "--format", form)[0] == 0
    written = [path.relative_to(tmp_path / "out") for path in helpers.contents(tmp_path / "out")]
    assert {str(path) for path in written if ".zegot" not in path.name} == {*paths.split(), "areas.csv"}


@pytest.mark.parametrize("form", ["coco", "coco_polygons", "labelme", "yolo"])
@pytest.mark.parametrize("name", ["a", "renamed"])
def test_no_guess_is_put_beside_a_photos_own_labels(zegot, photos, tmp_path, form, name):
    drawn = exports.labelme(("cat", "rectangle", [[1, 1], [5, 5]], {}), imageHeight=30, imageWidth=50)
    own = exports.put_all(tmp_path / "own", {f"{name}.json": drawn})
    shutil.copy(photos / "a.jpg", own / f"{name}.jpg")
    (own / ".zegot_lock").touch()
    before, flags = helpers.contents(own), ["--workdir", "run", "--output", own, "--format", form]
    status, output = zegot("predict", photos, *flags)
    assert (status, f"{name}.json already labels" in output, helpers.contents(own)) == (2, True, before)
    assert zegot("predict", photos / "one", *flags)[0] == 0
