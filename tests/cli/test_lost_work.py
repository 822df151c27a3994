"""`predict` into a folder that another call is using, has used, or was stopped in."""

import collections
import errno
import itertools
import os
import resource
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import rasterio
from PIL import Image

from tests import helpers
from tests.annotations import exports
from tests.cli.test_predict import areas
from zegot_jax import Segmenter, files
from zegot_jax.annotations import writing
from zegot_jax.annotations.geotiff import Georeference, write_geotiff
from zegot_jax.reports.areas import AreaTable
from zegot_jax.runs.state.lock import lock_results

FORMATS = ["png", *writing.WRITERS]


@pytest.fixture
def predict(zegot, segmenter, tmp_path, monkeypatch):
    monkeypatch.setattr(Segmenter, "load", lambda *_, **__: segmenter)  # compiled already
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["a.png", "b.bmp", "one/c.png"]):  # a data set gets a BMP as a PNG
        exports.put(Path("photos", name), helpers.noise(16, 16, seed))
    return lambda *arguments, output="out": zegot("predict", *arguments, "--workdir", "run", "--output", output)


def results_in_table():
    counts = collections.Counter(row["result"] for row in areas(Path("out/areas.csv")))
    assert set(counts.values()) == {len(helpers.CLASSES)}
    return sorted(counts)


def test_a_second_call_waits_for_the_first(predict, caplog):
    held, outcome = lock_results(Path("out")), []
    second = threading.Thread(target=lambda: outcome.extend(predict("photos/a.png")))
    second.start()
    while "waits for it" not in caplog.text and second.is_alive():
        second.join(0.01)
    exports.put(Path("out/a.png"), "the first call's result")
    held.release()
    second.join()
    assert (outcome[0], Path("out/a.png").read_text(), results_in_table()) == (
        0,
        "the first call's result",
        ["a_png.png"],
    )


def test_the_table_counts_a_photo_once_wherever_it_has_moved(predict):
    predict("photos")
    Path("photos").rename("renamed")
    predict("renamed")
    assert results_in_table() == ["a.png", "b.png", "one/c.png"]
    assert len(list(Path("out").rglob("*.png"))) == 6
    Path("renamed/one").rename("renamed/two")
    predict("renamed")
    assert results_in_table() == ["a.png", "b.png", "two/c.png"]
    predict("renamed/two")
    assert results_in_table() == ["a.png", "b.png", "c.png"]
    predict(shutil.copytree("renamed/two", "equal_tiles"))
    assert results_in_table() == ["a.png", "b.png", "c.png", "c_png.png"]


@pytest.mark.parametrize(
    ("form", "labels", "kept"), [("png", "{}.png", "one/c.png"), ("labelme", "{}.json", "one_c.png")]
)
def test_the_table_drops_results_that_have_changed_or_gone(predict, form, labels, kept):
    predict("photos", "--format", form)
    Path("out", labels.format("a")).unlink()
    with Path("out", labels.format("b")).open("ab") as file:
        file.write(b" ")
    predict(exports.put(Path("d.png"), helpers.noise(16, 16, 9)))
    assert results_in_table() == ["d.png", kept]


def test_the_table_drops_a_result_that_a_killed_call_replaced(predict, monkeypatch):
    predict("photos")
    with monkeypatch.context() as killed:
        killed.setattr(AreaTable, "close", lambda _: None)
        predict("photos/a.png", "--threshold", 1)
    predict("photos/b.bmp")
    assert results_in_table() == ["b.png", "one/c.png"]


def test_a_table_of_release_0_5_keeps_the_rows_of_unchanged_results(predict):
    predict("photos")
    for name in (".zegot_areas", "a.png"):
        Path("out", name).unlink()
    predict("photos/b.bmp")
    assert results_in_table() == ["b.png", "one/c.png"]


@pytest.mark.parametrize(("form", "output"), [*((form, "out") for form in FORMATS), ("labelme", "photos")])
@pytest.mark.parametrize("stop", ["kill", "full disk"])
def test_the_same_command_finishes_a_job_that_stopped(predict, form, output, stop, monkeypatch):
    def written():
        return {
            path: content for path, content in helpers.contents(Path(output)).items() if path.name != files.MANIFEST
        }

    def put_back():
        shutil.rmtree(output)
        shutil.copytree("originals", "photos", dirs_exist_ok=True)

    def stopping_at(last):
        numbers = itertools.count(1)

        def replace_or_stop(scratch, path):
            if (number := next(numbers)) < last or (number > last and stop != "kill"):
                return replace(scratch, path)
            if number == last and stop == "kill":  # nothing is tidied up or written after it
                shutil.copy(scratch, scratch.with_name(scratch.name.replace(f".{os.getpid()}.", ".1.")))
            raise OSError(errno.ENOSPC, "No space left on device")

        return replace_or_stop

    command, replace = ("photos", "--format", form), Path.replace
    shutil.copytree("photos", "originals")
    assert predict(*command, output=output)[0] == 0
    whole = written()
    for last in (4, 6):
        put_back()
        with monkeypatch.context() as stopped:
            stopped.setattr(Path, "replace", stopping_at(last))
            assert predict(*command, output=output)[0] == 2
        status, said = predict(*command, output=output)
        assert (status, written()) == (0, whole), said


@pytest.mark.parametrize("form", writing.WRITERS)
def test_another_job_replaces_no_labels(predict, form):
    predict("photos", "--format", form)
    before = helpers.contents(Path("out"))
    assert predict("photos", "--format", form, "--threshold", 1)[0] == 2
    exports.put(Path("photos/a.png"), helpers.noise(16, 16, 9))
    assert (predict("photos", "--format", form)[0], helpers.contents(Path("out"))) == (2, before)


def test_a_yolo_file_that_was_emptied_is_a_correction(predict):
    predict("photos", "--format", "yolo")
    (labels := next(Path("out").glob("labels/*/a.txt"))).write_text("")
    assert (predict("photos", "--format", "yolo")[0], labels.read_text()) == (2, "")


def test_yolo_goes_into_no_data_set_of_the_users(predict):
    exports.put_all(Path("out"), {"images/val/x.png": exports.PHOTO, "labels/val/x.txt": "", "classes.txt": "cat"})
    assert (predict("photos", "--format", "yolo")[0], list(Path("out").rglob("a.*"))) == (2, [])


def test_a_geotiff_that_a_full_disk_cuts_short_is_an_error(tmp_path):
    place = Georeference({"crs": "EPSG:32633", "transform": rasterio.Affine(2, 0, 1, 0, -2, 3)}, 1)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        with pytest.raises(OSError, match="could not be written whole"):
            write_geotiff(tmp_path / "a.tif", helpers.noise(100, 100)[..., 0], None, place, "")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("form", FORMATS)
def test_the_longest_names(predict, form):
    for seed, name in enumerate(["x" * 240, "é" * 125 + "1", "é" * 125 + "2", f"{'y' * 200}/{'z' * 200}"]):
        exports.put(Path("long", f"{name}.png"), helpers.noise(16, 16, seed))
    for _ in ("first", "again"):
        status, said = predict("long", "--format", form)
        assert status == 0, said
    results = results_in_table()
    assert [Image.open(Path("out", result)).size for result in results] == 4 * [(16, 16)]
    assert f"{'x' * 240}.png" in {Path(result).name for result in results}


def test_equally_large_tiles_are_each_read_once(tmp_path, monkeypatch):
    tiles = [exports.put(tmp_path / f"{seed}.bmp", helpers.noise(6, 10, seed)) for seed in range(30)]
    drawn = exports.labelme(("cat", "rectangle", [[1, 1], [5, 5]], {}))
    exports.put_all(tmp_path, {f"{seed}.json": drawn for seed in range(10)})
    read = []
    monkeypatch.setattr(writing, "digest_of", lambda path: (read.append(path), files.digest_of(path))[1])
    writing.WRITERS["labelme"](tmp_path, {tile: Path(tile.stem) for tile in tiles[10:]})
    np.testing.assert_array_equal(sorted(read), sorted(tiles))


def test_an_override_is_never_taken_in_silence(predict, caplog):
    assert predict("photos/a.png", "--config.model.guide_size=3", "--config.optimizer.learning_rate=1")[0] == 0
    assert caplog.text.count("has no effect on this prediction") == 2
