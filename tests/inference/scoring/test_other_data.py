"""A run scored on a folder that it was not trained on."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import zegot_jax
from tests import helpers
from tests.annotations.exports import put_all
from zegot_jax.data.prepared import prepare
from zegot_jax.inference.scoring.leaks import announce_leaks, find_leaks
from zegot_jax.inference.scoring.other_data import prepared_for_scoring, with_classes_of_run
from zegot_jax.reports.results import format_result
from zegot_jax.runs.configs.loading import overridden
from zegot_jax.runs.configs.settings import data_settings
from zegot_jax.runs.records.history import TrainedOn, fingerprint_of, joined
from zegot_jax.runs.records.record import RunRecord
from zegot_jax.runs.sharing.model_card import model_card


def export(root, classes=helpers.CLASSES, folder="", photos=None, labels=None):
    """Its masks have `labels`, or else all of its classes."""
    rng, files = np.random.default_rng(1), {"classes.txt": "\n".join(classes)}
    for place, photo in enumerate(photos or [helpers.noise(40, 48, 20 + n) for n in range(10)]):
        mask = helpers.blocks(rng, labels or range(len(classes)), *photo.shape[:2])
        files |= {f"images/{folder}{place}.png": photo, f"masks/{folder}{place}.png": np.uint8(mask)}
    return put_all(root, files)


def score(segmenter, root, **changes):
    overrides = {f"data.{key}": value for key, value in {"root": str(root), **changes}.items()}
    return zegot_jax.evaluate(segmenter, overrides=overrides)


def settings_for(record, root, **changes):
    return dataclasses.replace(data_settings(record.config), root=str(root), **changes)


@pytest.mark.parametrize("unseen", [{}, {"unseen": "sky, tree"}])
def test_an_export_that_lists_some_classes_scores_as_one_that_lists_all(segmenter, tmp_path, unseen):
    some = score(segmenter, export(tmp_path / "some", ["road", "cat"], "val/"), **unseen)
    whole = score(segmenter, export(tmp_path / "all", folder="val/", labels=[4, 0]))
    assert some["per_class"] == pytest.approx(whole["per_class"])
    assert (some["miou"], some["pixel_accuracy"]) == pytest.approx((whole["miou"], whole["pixel_accuracy"]))
    assert np.sum(some["confusion"], 0)[2:].sum() > 0  # the mistakes that must not vanish
    assert (sorted(some["unseen"]), "not_scored" in some) == (["sky", "tree"], False)


@pytest.mark.parametrize(
    ("trained_on", "listed", "added"),
    [
        ("custom", ["Dining_table", "zebra"], ["cat", "sky", "tree", "road"]),
        ("voc", ["background", "cat", "road"], ["sky", "dining table", "tree"]),
        ("voc", ["cat", "zebra"], []),
        ("custom", ["background", "zebra"], []),
    ],
)
def test_a_list_of_its_own_is_left_as_it_is(run, tmp_path, trained_on, listed, added):
    record = RunRecord.read(run)
    data = prepare(settings_for(record, export(tmp_path, listed, "val/"), unseen=()))
    record = dataclasses.replace(record, config=overridden(record.config, {"data.name": trained_on}))
    assert with_classes_of_run(data, record).classes.names == (*listed, *added)
    benchmark = dataclasses.replace(data, name="context")
    assert with_classes_of_run(benchmark, record) is benchmark


def test_a_new_folder_is_scored_as_a_whole_unless_a_split_is_named(segmenter, tmp_path, caplog):
    whole = score(segmenter, export(tmp_path / "loose"))
    assert not [entry.message for entry in caplog.records if entry.levelname == "WARNING"]
    in_val = score(segmenter, export(tmp_path / "placed", folder="val/"))
    assert (whole["split"], whole["images"], "all 10 photos" in whole["protocol"]) == ("all", 10, True)
    assert (whole["confusion"], whole["intervals"]) == (in_val["confusion"], in_val["intervals"])
    assert 0 < score(segmenter, tmp_path / "loose", eval_split="val")["images"] < 6


@pytest.mark.parametrize("revision", [4, 6])
@pytest.mark.parametrize(("folder", "split"), [("", "all"), ("train/", "all"), ("test/", "test"), ("val/", "val")])
def test_the_only_split_is_scored_also_by_a_stock_clip(config, tmp_path, folder, split, revision):
    root = str(export(tmp_path, folder=folder))
    data = prepared_for_scoring(dataclasses.replace(data_settings(config), root=root, reader_revision=revision), None)
    assert (data.settings.eval_split, len(data.identities(split))) == (split, 10)


def test_a_runs_own_folder_keeps_the_split_that_was_made_for_it_wherever_it_lies(run, tmp_path):
    record, root = RunRecord.read(run), export(tmp_path / "own")
    own = prepare(settings_for(record, root))
    stored = {split: fingerprint_of(own, split) for split in own.splits}
    config = overridden(record.config, {"data.root": str(root)})
    record = dataclasses.replace(record, config=config, data_fingerprints=stored)
    other = export(tmp_path / "other", photos=[helpers.noise(40, 48, n) for n in range(10)])
    places = (root, shutil.copytree(root, tmp_path / "moved"), other)
    splits = [prepared_for_scoring(settings_for(record, place), record).settings.eval_split for place in places]
    assert splits == ["val", "val", "all"]


def test_frames_like_a_training_photo_are_told_of_and_resampled_together(run, segmenter, config, tmp_path, monkeypatch):
    trained = np.asarray(Image.open(Path(config.data.root, "images/train/0.png")))
    frames = [scene // 2 + brighter for scene in (trained, helpers.noise(40, 48, 5)) for brighter in (10, 20, 30)]
    result = score(segmenter, export(tmp_path / "frames", photos=frames))
    leak = "not a clean test, as 3 of these photos are near copies of photos that it was trained on"
    assert (result["images_nearly_trained_on"], "images_trained_on" in result) == (3, False)
    assert (result["near_copies"], result["intervals"]["miou"]) == ([["0", "1", "2"], ["3", "4", "5"]], None)
    assert leak in result["protocol"] and "the 6 photos are 2 group(s)" in format_result(result)
    (tmp_path / "eval.json").write_text(json.dumps(result | {"step": 10, "overrides": {}}))
    assert leak in model_card(RunRecord.read(run), 10, tmp_path)

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "another machine"))
    assert "near copies, as 6 of its photos were not at hand" in score(segmenter, tmp_path / "frames")["protocol"]


@pytest.mark.parametrize(("official_val", "is_official"), [(5, True), (9, False)])
def test_a_photo_in_both_official_splits_is_stated_with_no_advice(run, tmp_path, caplog, official_val, is_official):
    record, root = RunRecord.read(run), helpers.write_data_set(tmp_path)
    shutil.copy(root / "images/train/0.png", root / "images/val/0.png")
    data = prepare(settings_for(record, root))
    data = dataclasses.replace(data, name="coco_stuff", official_counts={"train": 6, "val": official_val})
    record = dataclasses.replace(record, trained_on=TrainedOn(joined(one.photo for one in data.identities("train"))))
    leaks = find_leaks(record, data, "val")
    assert (leaks.trained_on, leaks.avoidable) == (1, not is_official)
    assert (leaks.parts == ["the official train split also holds 1 of these photos"]) == is_official
    announce_leaks(record, data, "val")
    assert ("Take them out" in caplog.text) != is_official
