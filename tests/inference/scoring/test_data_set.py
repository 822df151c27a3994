"""What a result holds, against a recount from the raw files."""

import dataclasses
import json
import types
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from sklearn import metrics

from tests import helpers
from zegot_jax import load_config
from zegot_jax.data.preparation import source_of
from zegot_jax.inference.scoring.protocol import papers_row
from zegot_jax.reports.results import format_result, others_scores
from zegot_jax.runs.configs.recipes import PULLED, describe_recipe
from zegot_jax.runs.configs.settings import data_settings
from zegot_jax.runs.records.history import WarmStartSource
from zegot_jax.runs.records.record import RunRecord


def test_the_counts_equal_a_recount(run, segmenter, config):
    result, root = json.loads((run / "eval.json").read_text()), Path(config.data.root)
    files, pairs = sorted(root.glob("images/val/*")), {}
    for file, found in zip(files, segmenter.predict(files), strict=True):
        truth = np.asarray(Image.open(root / "masks/val" / file.name))
        pairs[file.stem] = np.stack([truth[truth != 255], found.labels[truth != 255]])
    truth, labels = np.hstack(list(pairs.values()))
    confusion = metrics.confusion_matrix(truth, labels)
    assert result["confusion"] == confusion.tolist()
    for key, score in (("precision", metrics.precision_score), ("recall", metrics.recall_score)):
        expected = 100 * score(truth, labels, average=None, zero_division=np.nan)
        np.testing.assert_allclose(np.array(list(result[key].values()), float), expected)
    for name, (own, found) in pairs.items():
        rows = [(k, ((own == k) & (found == k)).sum(), (own == k).sum(), (found == k).sum()) for k in range(5)]
        assert result["per_photo"][name] == ", ".join(" ".join(map(str, row)) for row in rows if any(row[1:]))

    wrong = confusion[1] * (np.arange(5) != 1)
    low, high = result["intervals"]["per_class"]["sky"]
    photos = sum((own == 1).any() for own, _ in pairs.values())
    assert low < result["per_class"]["sky"] < high
    assert (
        f"sky {result['per_class']['sky']:.2f} unseen [{low:.1f}, {high:.1f}] "
        f"{result['precision']['sky']:.2f} {result['recall']['sky']:.2f} {photos} "
        f"{helpers.CLASSES[wrong.argmax()]} ({wrong.max() / confusion[1].sum():.1%})"
    ) in " ".join(format_result(result).split())
    marked = format_result(result | {"not_scored": ["sky"], "per_class": result["per_class"] | {"cat": None}})
    assert ("sky not scored unseen" in " ".join(marked.split()), "cat absent" in " ".join(marked.split())) == (
        True,
        True,
    )


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("voc", {}, "default recipe"),
        ("voc:literal", {}, "literal recipe"),
        ("voc", PULLED, "pulled-weights recipe"),
        ("voc:literal", {"model.logit_scale": 3}, "literal recipe with model.logit_scale=3"),
        ("coco_stuff", {"loss.text_drift": 2}, "default recipe with loss.text_drift=2"),
    ],
)
def test_a_recipe_is_named_by_its_values(name, changes, words):
    assert describe_recipe(helpers.configured(name, changes)) == words


def row_for(name="voc", changes=None, split="val", photos=1449, leaked=False, **fields):
    config = helpers.configured(name, changes or {})
    classes = source_of(config.data.name).class_list(data_settings(config))
    record = dataclasses.replace(RunRecord(config, classes, "", {}, {}, ()), **fields)
    counts = {"train": 10582, "val": 1449}
    data = types.SimpleNamespace(
        name=config.data.name, classes=classes, official_counts=counts, splits={"train": range(1464)}
    )
    return papers_row(record, data, split, photos, False, leaked)


def test_the_papers_row_is_credited_and_says_what_differs():
    (text,) = others_scores({"miou_seen": 1, "miou_unseen": 2, "hiou": 3} | row_for("voc:literal", {"batch_size": 8}))
    assert "seen mIoU unseen mIoU hIoU yours 1.00 2.00 3.00 the paper's 91.9 90.9 91.4" in " ".join(text.split())
    assert "Table 2 of Kim, Oh and Ye" in text
    assert text.endswith("this code.\nYours differs from it in 1,464 of the 10,582 train photos, batch_size=8.")
    assert [row_for(name)["paper"]["hiou"] for name in ("context", "coco_stuff")] == [59.5, 46.5]
    assert row_for("voc21") == {}


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"photos": 60}, "60 of the 1,449"),
        ({"split": "train"}, "train split"),
        ({"changes": {"training.setting": "inductive"}}, "inductive"),
        ({"changes": {"data.unseen": "cat"}}, "unseen classes are others"),
        ({"name": "context", "changes": {"data.background": False}}, "59 classes"),
        ({"changes": {"model.guide": "dinov2"}}, "guide"),
        ({"warm_starts": (WarmStartSource(),)}, "other weights"),
        ({"leaked": True}, "trained on photos"),
        ({"step": 2000}, "to the end"),
    ],
)
def test_it_is_left_out_on_other_terms(options, reason):
    (text,) = others_scores(row_for(**options))
    assert (reason in text, "91.4" in text, ";" in text) == (True, False, False)


@pytest.mark.parametrize("name", ["voc", "context", "coco_stuff", "ade20k", "cityscapes", "voc_otseg"])
def test_a_benchmark_is_scored_several_times_on_a_part_that_is_small_beside_its_training(name):
    config = load_config(name)
    assert config.total_steps // config.eval_every >= 5
    # A photo has up to three windows, and a training crop costs more than a window.
    assert 0 < 3 * config.eval_photos / (config.eval_every * config.batch_size) < 0.02
    assert not config.training.held_out
